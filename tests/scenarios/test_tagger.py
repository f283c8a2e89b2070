import attrs
import numpy as np
import pytest

from pairlock.scenarios import Faults, RandomSourceFaults, SourceAbsent, SourceLate, SourceReset
from pairlock.scenarios.tagger import Tagger
from pairlock.scenarios.timeline import draw_timeline
from pairlock.scenarios.virtual_time import now_ps, run_virtually
from pairlock.simulation import PulsePerSecond, Simulation, simulate
from pairlock.timetags.block import EventBlock
from pairlock.timetags.model.reports import CounterRestarted, TaggerAbsent, TaggerBack
from tests.scenarios.samples import MS, S, quick

_LIGHT = quick(6).experiment
LIGHT = attrs.evolve(
    _LIGHT, start_ps=100 * S, alice=attrs.evolve(_LIGHT.alice, pps=PulsePerSecond(jitter_ps=0))
)
TRUE_TIMES_PS = simulate(LIGHT).times_a_ps


def delivered(*faults):
    tagger = Tagger(attrs.evolve(quick(), experiment=LIGHT), "alice", Simulation(LIGHT), faults)

    async def read():
        return [(now_ps(), item) async for item in tagger.open()]

    return tagger, run_virtually(read, 1)


def blocks_of(items):
    return [item for _, item in items if isinstance(item, EventBlock)]


def test_a_late_tagger_is_late_by_a_varying_time_and_loses_nothing():
    _, items = delivered(
        SourceLate(at_ps=0, node="alice", by_ps=2 * S, varies_by_ps=S, every_ps=4 * S),
        SourceLate(at_ps=0, node="bob", by_ps=9 * S),
    )
    delays_ps = [at_ps - (block.complete_ps - 100 * S) for at_ps, block in items]
    assert (min(delays_ps), max(delays_ps)) == pytest.approx((2 * S, 3 * S), abs=MS)
    assert np.array_equal(np.concatenate([block.times_ps for block in blocks_of(items)]), TRUE_TIMES_PS)


def test_an_absent_tagger_says_so_and_does_not_count_what_it_missed():
    tagger, items = delivered(*(SourceAbsent(at_ps=at, node="alice", duration_ps=S) for at in (0, 3 * S)))
    reports = [(round(at_ps / S), type(item)) for at_ps, item in items if not isinstance(item, EventBlock)]
    assert reports == [(0, TaggerAbsent), (1, TaggerBack), (3, TaggerAbsent), (4, TaggerBack)]
    blocks = blocks_of(items)
    indices = np.concatenate([block.first_index + np.arange(block.times_ps.size) for block in blocks])
    assert np.array_equal(indices, np.arange(indices.size))
    assert indices.size == pytest.approx(4.1 * 5000, rel=0.03)
    times_ps = np.concatenate([block.times_ps for block in blocks])
    assert np.array_equal(TRUE_TIMES_PS[tagger.numbering.true_indices(indices)], times_ps)


def test_a_reset_takes_clicks_and_markers_back_and_the_indices_count_on():
    tagger, items = delivered(SourceReset(at_ps=2500 * MS, node="alice", to_ps=7))
    (place,) = (n for n, (_, item) in enumerate(items) if isinstance(item, CounterRestarted))
    after = blocks_of(items[place:])
    assert tagger.set_backs_ps == {0, 102_500 * MS - 7}
    times_ps = np.concatenate([block.times_ps for block in after])
    assert np.array_equal(times_ps + 102_500 * MS - 7, TRUE_TIMES_PS[after[0].first_index :])
    assert list(np.concatenate([block.markers_ps for block in after])) == [
        n * S + S // 2 + 7 for n in range(3)
    ]


def test_random_faults_of_the_taggers_are_of_every_kind_and_keep_their_limits():
    script = RandomSourceFaults(at_ps=S, duration_ps=200 * S, longest_ps=3 * S)
    _, *drawn = draw_timeline(Faults(random_source=(script,)), np.random.default_rng(1))
    assert {(type(fault), fault.node) for fault in drawn} == {
        (kind, node) for kind in (SourceLate, SourceAbsent, SourceReset) for node in ("alice", "bob")
    }
    assert drawn[0].at_ps == S
    assert max(fault.until_ps for fault in drawn) <= 201 * S
    assert max(each.by_ps + each.varies_by_ps for each in drawn if isinstance(each, SourceLate)) <= 3 * S
