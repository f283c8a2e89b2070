"""The synchronizer as a host sees it."""

from itertools import pairwise

import attrs
import numpy as np
import pytest

from pairlock import (
    ClockRow,
    Dropped,
    InputError,
    Locked,
    NoLockError,
    Pairs,
    Settings,
    State,
    StateChanged,
    Synchronizer,
    Work,
)
from pairlock.simulation import Blockage, Step
from pairlock.sync.replay import replay
from pairlock.sync.states import TRANSITIONS
from tests.support.tracked_links import MS, NARROW, NS, US, Outcome, S, blocks, follow, link


@pytest.fixture(scope="module")
def steady():
    return link(4)


@pytest.fixture(scope="module")
def interrupted():
    blocked = (Blockage(at_ps=1500 * MS, duration_ps=S),)
    return link(6, blocked=blocked, clock={"steps": (Step(at_ps=4 * S, offset_ps=40 * US),)})


def feed_between(synchronizer, recording, start_ps, stop_ps, sides="ab"):
    for side in sides:
        times_ps = getattr(recording, f"times_{side}_ps")
        first, last = times_ps.searchsorted((start_ps, stop_ps))
        synchronizer.feed(side, times_ps[first:last], first_index=first, complete_ps=stop_ps)


def finished(synchronizer):
    synchronizer.finish("a")
    synchronizer.finish("b")
    return list(synchronizer.drain())


def test_a_stream_fed_whole_and_in_10_000_pieces_gives_the_same_results(interrupted):
    whole, cut = follow(interrupted, pieces=1), follow(interrupted, pieces=10_000)
    assert len(whole.all(Locked)) == 3 and whole.recall > 0.99
    assert whole.all(ClockRow) == cut.all(ClockRow)
    for name in ("index_a", "index_b", "residual_ps"):
        assert np.array_equal(whole.column(name), cut.column(name))


def test_states_follow_the_table(interrupted):
    changes = follow(interrupted).all(StateChanged)
    states = [State.COARSE_OFFSET, *(change.state for change in changes)]
    assert set(states) == set(State)
    assert all(after in TRANSITIONS[before] for before, after in pairwise(states))
    assert all(before.t_a_ps <= after.t_a_ps for before, after in pairwise(changes))


def test_a_backlog_that_queues_for_10_s_of_searching_is_paired_in_order():
    recording, synchronizer, results, waiting = link(12), Synchronizer(NARROW), [], []
    for start_ps in range(0, 13 * S, 100 * MS):
        feed_between(synchronizer, recording, start_ps, start_ps + 100 * MS)
        for result in synchronizer.poll():
            (waiting if isinstance(result, Work) else results).append(result)
        assert len(waiting) <= 1
        if waiting and start_ps > 10 * S:
            waiting.pop().run()
    assert not waiting
    outcome = Outcome(recording, synchronizer, results + finished(synchronizer))
    assert outcome.recall > 0.995 and np.all(np.diff(outcome.column("index_a")) > 0)


@pytest.mark.parametrize("lag_ps", [100 * MS, S])
def test_results_come_within_the_lag_and_the_causal_model_is_honest(lag_ps):
    recording, synchronizer = link(8), Synchronizer(attrs.evolve(NARROW, lag_ps=lag_ps))
    newest_row_ps, misses = 0, []
    for now_ps in range(20 * MS, 8 * S, 20 * MS):
        feed_between(synchronizer, recording, now_ps - 20 * MS, now_ps)
        rows = [result.t_a_ps for result in synchronizer.drain() if isinstance(result, ClockRow)]
        newest_row_ps = max(rows, default=newest_row_ps)
        if now_ps > S:
            assert now_ps - newest_row_ps <= lag_ps + 60 * MS  # a row interval and a block
            model = synchronizer.model
            misses.append(
                (model.offset_at(now_ps) - recording.truth.offset_ps(now_ps)) / model.sigma_ps(now_ps)
            )
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.4


def test_holdover_comes_within_the_lag(interrupted):
    synchronizer = Synchronizer(NARROW)
    feed_between(synchronizer, interrupted, 0, 2400 * MS)
    list(synchronizer.drain())
    statistics = synchronizer.statistics()
    assert (statistics.state, statistics.reason, statistics.pairs_per_s) == (
        State.HOLDOVER,
        "the pairs vanished",
        0,
    )
    assert statistics.singles_a_per_s == pytest.approx(20e3, rel=0.05)


def test_corrected_time_never_runs_backwards_while_the_frequency_changes():
    recording, synchronizer = link(4, clock={"wander": 3e-8}), Synchronizer(NARROW)
    with pytest.raises(NoLockError):
        synchronizer.correct("b", [0])
    plain, corrected = [], []
    for now_ps in range(100 * MS, 4 * S, 100 * MS):
        feed_between(synchronizer, recording, now_ps - 100 * MS, now_ps)
        list(synchronizer.drain())
        if synchronizer.model:
            times_ps = np.array([now_ps, now_ps + 100 * MS - 1])
            plain += synchronizer.model.b_to_a(times_ps).tolist()
            corrected += synchronizer.correct("b", times_ps).tolist()
    assert np.diff(plain).min() < 0 <= np.diff(corrected).min()
    assert np.abs(np.subtract(corrected, plain)).max() < 30 * NS


@pytest.mark.parametrize(
    ("side", "late_ps"), [("a", 600 * MS), ("b", 600 * MS), ("a", 300 * S), ("b", 300 * S)]
)
def test_one_side_starts_late(side, late_ps):
    recording = link(late_ps / S + 3, pairs=500, singles=1000, clock={"frequency": 1e-7})
    sources = {name: blocks(getattr(recording, f"times_{name}_ps"), 1000) for name in "ab"}
    sources[side] = (block for block in sources[side] if block.complete_ps > late_ps)
    synchronizer = Synchronizer(NARROW)
    outcome = Outcome(recording, synchronizer, list(replay(synchronizer, sources["a"], sources["b"])))
    assert outcome.is_true.sum() > 0.95 * 3 * 500 and outcome.is_true.mean() > 0.99


def test_a_missing_piece_of_one_stream_keeps_the_indices_right(steady):
    sources = blocks(steady.times_a_ps, 8), list(blocks(steady.times_b_ps, 8))
    del sources[1][3]
    synchronizer = Synchronizer(NARROW)
    outcome = Outcome(steady, synchronizer, list(replay(synchronizer, *sources)))
    assert outcome.recall == pytest.approx(7 / 8, abs=0.015) and outcome.is_true.mean() > 0.99


def test_a_host_that_never_polls_loses_the_oldest_data_and_is_told():
    recording, synchronizer = link(10), Synchronizer(attrs.evolve(NARROW, buffer_ps=2 * S))
    for start_ps in range(0, 11 * S, 100 * MS):
        feed_between(
            synchronizer,
            recording,
            start_ps,
            min(start_ps + 100 * MS, 10 * S + MS),
            "ab" * (start_ps <= 10 * S),
        )
    outcome = Outcome(recording, synchronizer, finished(synchronizer))
    for dropped, side in zip(outcome.all(Dropped), "ab", strict=True):
        kept_ps = getattr(recording, f"times_{side}_ps")[dropped.count :]
        assert (dropped.side, dropped.first_index) == (side, 0) and 1.9 * S < np.ptp(kept_ps) < 2.3 * S
        assert outcome.column(f"index_{side}").min() >= dropped.count
    assert outcome.recall == pytest.approx(0.21, abs=0.02)


def test_a_silent_side_leaves_the_other_bounded_and_the_lock_comes_back():
    recording, synchronizer = link(12), Synchronizer(attrs.evolve(NARROW, buffer_events=50_000))
    results = []
    for start_ps in range(0, 12 * S, 100 * MS):
        feed_between(
            synchronizer, recording, start_ps, start_ps + 100 * MS, "a" if 2 * S < start_ps < 9 * S else "ab"
        )
        for result in synchronizer.drain():
            results.append(result)
            if isinstance(result, Pairs):
                assert result.index_a.min() >= synchronizer.settled_index("a")
                assert result.index_b.min() >= synchronizer.settled_index("b")
        fed = recording.times_a_ps.searchsorted(start_ps)
        assert fed - synchronizer.settled_index("a") < 56_000
    outcome = Outcome(recording, synchronizer, results + finished(synchronizer))
    assert sum(each.count for each in outcome.all(Dropped)) == synchronizer.statistics().dropped_a > 0
    assert outcome.recall == pytest.approx(5.1 / 12, abs=0.02)


def test_a_jump_beyond_the_search_is_found_once_the_host_says_where():
    recording = link(6, clock={"steps": (Step(at_ps=2 * S, offset_ps=30 * S),)})
    synchronizer = Synchronizer(NARROW)
    feed_between(synchronizer, recording, 0, 3 * S, "a")
    feed_between(synchronizer, recording, 0, 33 * S, "b")
    results = list(synchronizer.drain())
    assert synchronizer.state is State.HOLDOVER
    synchronizer.expect_offset(30 * S, 100 * US)
    feed_between(synchronizer, recording, 3 * S, 7 * S, "a")
    feed_between(synchronizer, recording, 33 * S, 37 * S, "b")
    assert Outcome(recording, synchronizer, results + finished(synchronizer)).recall > 0.99


def test_a_warm_start_locks_where_a_cold_one_does_not_look():
    recording = link(2, clock={"offset_ps": 3600 * S})
    saved = follow(recording, attrs.evolve(NARROW, offset_ps=3600 * S)).synchronizer.model
    assert follow(recording, warm_start=saved).recall > 0.99
    assert not follow(recording).all(Locked)


def test_a_stale_warm_start_does_no_harm(steady):
    stale = attrs.evolve(
        follow(steady).synchronizer.model, t_ref_ps=9000 * S, offset_ps=-500 * S, frequency=1e-4
    )
    assert follow(steady, warm_start=stale).recall > 0.99


def test_one_pair_a_second_is_followed_with_the_default_lag_and_buffer():
    clock = {"frequency": 1e-9, "wander": 1e-12}
    recording = link(240, pairs=1.0, singles=1500, clock=clock)
    outcome = follow(recording, Settings(max_offset_ps=MS, max_frequency=2e-9, threads=1), pieces=500)
    assert len(outcome.all(Locked)) == 1 and not outcome.losses_ps and not outcome.all(Dropped)
    assert outcome.recall > 0.95 and outcome.error_over_sigma < 2


def test_the_end_of_one_side_ends_the_run(steady):
    synchronizer = Synchronizer(NARROW)
    feed_between(synchronizer, steady, 0, 2 * S, "a")
    synchronizer.finish("a")
    feed_between(synchronizer, steady, 0, 3 * S, "b")
    outcome = Outcome(steady, synchronizer, list(synchronizer.drain()))
    assert synchronizer.done and outcome.recall == pytest.approx(0.5, abs=0.02)


def test_a_side_without_events_is_named():
    synchronizer = Synchronizer()
    synchronizer.feed("a", [1, 2, 3])
    assert finished(synchronizer) == [] and synchronizer.done
    assert "no events came from B" in synchronizer.refusal().reason


def test_the_host_may_reuse_its_array(steady):
    synchronizer = Synchronizer(NARROW)
    for side in "ab":
        times_ps = getattr(steady, f"times_{side}_ps").copy()
        synchronizer.feed(side, times_ps)
        times_ps[:] = 0
    assert Outcome(steady, synchronizer, finished(synchronizer)).recall > 0.99


@pytest.mark.parametrize(
    ("side", "times", "keys", "cause"),
    [
        ("alice", [200], {}, "must be 'a' or 'b'"),
        ("a", [2e18], {}, "load the times as int64"),
        ("a", np.linspace(200, 201, 100), {}, "must be in picoseconds"),
        ("a", [200, np.nan], {}, "is nan"),
        ("a", [[200, 300], [400, 500]], {}, "one flat array"),
        ("a", [[200], [300, 400]], {}, "one flat array"),
        ("a", [400, 99, 300], {}, "goes back in time"),
        ("a", [2**63 - 1], {}, "106 days"),
        ("a", [99], {}, "goes back in time"),
        ("a", np.array([2**63], np.uint64), {}, "106 days"),
        ("a", [200], {"first_index": 1}, "next free index is 2"),
        ("a", [200], {"complete_ps": 250.0}, "integer picoseconds"),
    ],
)
def test_a_bad_block_is_refused_and_changes_nothing(side, times, keys, cause):
    synchronizer = Synchronizer()
    synchronizer.feed("a", [50, 100])
    with pytest.raises(InputError, match=cause):
        synchronizer.feed(side, times, **keys)
    synchronizer.feed("a", [100], first_index=2)
    assert synchronizer.statistics().events_a == 3
    synchronizer.finish("a")
    with pytest.raises(InputError, match="after finish"):
        synchronizer.feed("a", [])


@pytest.mark.parametrize(
    "keys",
    [
        {"max_offset_ps": 0.5},
        {"max_frequency": 250},
        {"max_frequency": float("nan")},
        {"method": "fast"},
        {"window_ps": 0},
        {"threads": True},
        {"buffer_ps": S},
    ],
)
def test_a_bad_setting_is_named(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        Settings(**keys)
