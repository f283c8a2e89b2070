"""Where a live link is searched, when its taggers are late and its hints disagree."""

import attrs
import pytest

from pairlock import Locked, Settings, State, Synchronizer
from pairlock.simulation import Blockage, Step
from tests.support.tracked_links import MS, NARROW, Outcome, S, follow, link

APART_PS = 55_000 * S
LATENESS_PS = 10 * S
TICK_PS = 200 * MS
LIMITS = Settings(max_offset_ps=100 * MS, max_frequency=3e-6, threads=1)


def run_live(recording, settings, late_ps, *, warm_start=None, first_poll_ps=0, lateness_ps=LATENESS_PS):
    """A tagger hands over what it saw `late_ps(side, now)` ago, which the pings take for the present."""
    synchronizer = Synchronizer(settings, warm_start=warm_start, live=True)
    results, fed, locked_at_ps = [], {"a": 0, "b": 0}, []
    for now_ps in range(TICK_PS, recording.times_a_ps[-1], TICK_PS):
        readings_ps = {side: now_ps - late_ps(side, now_ps) for side in "ab"}
        readings_ps["b"] += round(float(recording.truth.offset_ps(max(readings_ps["b"], 0))))
        synchronizer.suggest_offset(readings_ps["b"] - readings_ps["a"], 50 * MS, lateness_ps)
        for side in "ab":
            times_ps = getattr(recording, f"times_{side}_ps")
            if (stop := times_ps.searchsorted(readings_ps[side])) > fed[side]:
                synchronizer.feed(side, times_ps[fed[side] : stop])
                fed[side] = stop
        for result in synchronizer.drain() if now_ps >= first_poll_ps else ():
            results.append(result)
            locked_at_ps += [now_ps] * isinstance(result, Locked)
    for side in "ab":
        synchronizer.feed(side, getattr(recording, f"times_{side}_ps")[fed[side] :])
        synchronizer.finish(side)
    return Outcome(recording, synchronizer, [*results, *synchronizer.drain()]), locked_at_ps


def late(side, seconds, swing_s=0.0):
    return lambda asked, now_ps: round((seconds + swing_s * (now_ps // S % 3) / 2) * S) * (asked == side)


@pytest.fixture(scope="module")
def apart():
    return link(16, singles=10_000, clock={"offset_ps": APART_PS})


@pytest.mark.parametrize(
    ("side", "seconds", "swing_s"), [("a", 0, 0), ("a", 2, 0), ("b", 0.9, 0), ("b", 9.9, 0), ("a", 6, 0.8)]
)
def test_a_late_tagger_locks_by_itself_and_loses_nothing(apart, side, seconds, swing_s):
    outcome, [locked_at_ps] = run_live(apart, LIMITS, late(side, seconds, swing_s))
    assert outcome.recall > 0.99 and locked_at_ps < (seconds + swing_s + 5) * S


def test_a_driver_that_starts_with_a_backlog_locks_once_it_has_caught_up(apart):
    _, [locked_at_ps] = run_live(apart, LIMITS, lambda side, now_ps: (side == "b") * (now_ps < 4 * S) * 3 * S)
    assert locked_at_ps <= 6 * S


def test_the_pings_override_neither_the_given_offset_nor_a_saved_model(apart):
    hinted = attrs.evolve(NARROW, offset_ps=APART_PS)
    saved = follow(apart, hinted).synchronizer.model
    # The pings are wrong by more than any search around them allows for.
    for settings, warm_start in ((hinted, None), (NARROW, saved)):
        outcome, [locked_at_ps] = run_live(apart, settings, late("b", 13), warm_start=warm_start)
        assert outcome.recall > 0.99 and locked_at_ps < 15 * S


def test_after_an_outage_the_last_model_is_tried_whatever_the_pings_say():
    recording = link(12, singles=10_000, blocked=(Blockage(at_ps=3 * S, duration_ps=3 * S),))
    outcome, locked_at_ps = run_live(recording, NARROW, lambda side, now_ps: (side == "b") * now_ps // 5)
    assert outcome.recall > 0.99 and len(locked_at_ps) == 2 and locked_at_ps[1] < 10 * S


def test_a_counter_that_jumps_is_found_again_by_the_pings():
    recording = link(8, singles=10_000, clock={"steps": (Step(at_ps=3 * S, offset_ps=40 * S),)})
    outcome, locked_at_ps = run_live(recording, LIMITS, late("a", 0))
    assert outcome.recall > 0.98 and len(locked_at_ps) == 2


def test_a_search_that_is_behind_takes_the_newest_data_first_and_then_pairs_the_backlog():
    recording = link(20, singles=10_000, blocked=(Blockage(at_ps=0, duration_ps=8 * S),))
    outcome, _ = run_live(recording, NARROW, late("a", 0), first_poll_ps=19 * S, lateness_ps=0)
    [locked] = outcome.all(Locked)
    assert locked.lock.stop_ps > 17 * S and outcome.recall > 0.99


def test_taking_the_newest_data_first_loses_no_earlier_light():
    blocked = (
        Blockage(at_ps=0, duration_ps=2 * S),
        Blockage(at_ps=5 * S, duration_ps=3 * S),
        Blockage(at_ps=10 * S, duration_ps=4 * S),
    )
    outcome, _ = run_live(
        link(20, singles=10_000, blocked=blocked), NARROW, late("a", 0), first_poll_ps=19 * S
    )
    assert outcome.recall > 0.98 and outcome.synchronizer.state is State.TRACK
