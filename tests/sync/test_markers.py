"""Marker pulses: how they are paired, and what the search makes of them."""

import attrs
import numpy as np
import pytest

from pairlock import Locked, Searched, Settings, Synchronizer
from pairlock.simulation import PulsePerSecond
from pairlock.sync.markers import Markers
from pairlock.sync.search.outcome import SearchRegion
from tests.support.tracked_links import MS, NS, US, Outcome, S, link

OFFSET_PS, FREQUENCY = 312 * MS + 77, 183e-6
REGION = SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=S // 2, max_frequency=250e-6)
TRAIN_PS = 3 * S // 10 + S * np.arange(20)


def markers(a_ps, b_ps):
    """Both are given on A's clock."""
    rng, both = np.random.default_rng(1), Markers()
    both.add("a", a_ps + rng.normal(0, 20 * NS, a_ps.size).astype(np.int64))
    both.add("b", b_ps + OFFSET_PS + (b_ps * FREQUENCY + rng.normal(0, 20 * NS, b_ps.size)).astype(np.int64))
    return both


IRREGULAR_PS = np.sort(np.random.default_rng(2).integers(0, 20 * S, 40))
FAULTS = {
    "clean": (TRAIN_PS, TRAIN_PS),
    "missed": (np.delete(TRAIN_PS, [3, 4]), np.delete(TRAIN_PS, [0, 9, 19])),
    "doubled once": (np.append(TRAIN_PS, TRAIN_PS[0] + US), np.append(TRAIN_PS, TRAIN_PS[5] + 400 * MS)),
    "doubled always": (TRAIN_PS, np.append(TRAIN_PS, TRAIN_PS + 3 * US)),
    "spurious before a missed one": (TRAIN_PS, np.append(np.delete(TRAIN_PS, 10), TRAIN_PS[10] - 5 * MS)),
    "irregular": (IRREGULAR_PS, np.delete(IRREGULAR_PS, [0, 7])),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_pulses_give_the_clocks_line(fault):
    found = markers(*FAULTS[fault]).matches(REGION, 0, 20 * S, 24)
    best = max(found, key=lambda match: match.pulses)
    assert len(found) <= 2
    assert abs(best.offset_at(0) - OFFSET_PS) < 100 * NS
    assert abs(best.frequency - FREQUENCY) < best.max_frequency_error < 3e-8


def test_a_regular_train_matches_once_for_each_whole_second():
    found = markers(TRAIN_PS, TRAIN_PS).matches(attrs.evolve(REGION, max_offset_ps=2 * S), 0, 20 * S, 24)
    assert [round((match.offset_ps - OFFSET_PS) / S) for match in found] == [0, -1, 1, -2]


def test_fast_markers_give_the_frequency_although_they_slip_by_whole_periods():
    train_ps = MS * np.arange(20_000)
    found = markers(train_ps, train_ps).matches(REGION, 0, 20 * S, 24)
    assert len(found) == 24 and abs(found[0].frequency - FREQUENCY) < found[0].max_frequency_error < 3e-8


def run(recording, settings, sides="ab"):
    synchronizer, results = Synchronizer(settings), []
    for side in sides:
        synchronizer.feed_markers(side, getattr(recording, f"markers_{side}_ps"))
    for side in "ab":
        synchronizer.feed(side, getattr(recording, f"times_{side}_ps"))
        synchronizer.finish(side)
    for result in synchronizer.drain():
        results.append(result)
        if isinstance(result, Locked):
            break
    return Outcome(recording, synchronizer, results)


def marked(seconds, *, offset_ps, pps=None, **changes):
    clock = {"offset_ps": offset_ps, "frequency": FREQUENCY, "wander": 1e-11}
    recording = link(seconds, clock=clock, pps=PulsePerSecond(**(pps or {})), **changes)
    pulses_ps = np.arange(0, seconds * S, (pps or {}).get("period_ps", S))
    return attrs.evolve(recording, markers_a_ps=pulses_ps + max(-offset_ps, 0))


def error_ps(outcome):
    [locked] = outcome.all(Locked)
    return abs(locked.lock.offset_ps - outcome.recording.truth.offset_ps(locked.lock.t_ref_ps))


@pytest.mark.parametrize("offset_ps", [OFFSET_PS, 2 * S + OFFSET_PS])
def test_they_centre_a_search_whose_limit_is_far_narrower_than_the_offset(offset_ps):
    faults = {"missed": (1,), "doubled": (2,)}
    recording = marked(6, offset_ps=offset_ps, pps=faults, pairs=100, singles=5000, path_delay_ps=400 * US)
    assert error_ps(run(recording, Settings(max_offset_ps=MS, threads=1))) < 500


def test_they_narrow_the_frequency():
    recording = marked(5, offset_ps=OFFSET_PS, pairs=30, singles=30_000)
    outcome = run(recording, Settings(threads=1))
    assert min(searched.rung.max_frequency for searched in outcome.all(Searched)) < 2e-7
    assert error_ps(outcome) < 500


@pytest.mark.parametrize("pps", [{"error_ps": 8 * MS}, {"error_ps": 200 * MS}, {"period_ps": 10 * MS}])
def test_the_search_widens_if_they_mislead_or_cannot_be_told_apart(pps):
    assert error_ps(run(marked(3, offset_ps=OFFSET_PS, pps=pps), Settings(threads=1))) < 500


def test_markers_on_one_side_alone_are_named_in_the_refusal():
    outcome = run(marked(2, offset_ps=0, pairs=0, singles=500), Settings(max_offset_ps=MS), sides="b")
    assert "Only B has marker pulses" in outcome.synchronizer.refusal().reason
