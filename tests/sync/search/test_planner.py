import re
from types import SimpleNamespace

import numpy as np
import pytest

from pairlock import Settings, Synchronizer, Work
from pairlock.common.units import parse_duration_ps, parse_ratio
from pairlock.simulation import Blockage, Pulses
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search import budget, coarse_offset, joint
from pairlock.sync.search.candidate import CANCELLED
from pairlock.sync.search.fine_fit import fine_fit
from pairlock.sync.search.frequency import find_frequency
from pairlock.sync.search.long_record import LongRecord
from pairlock.sync.search.outcome import SearchPass, SearchRegion
from pairlock.sync.search.refine import refine
from pairlock.sync.work import never
from tests.sync.search.links import MS, NARROW, SECOND, assert_right, find_on, link, planner_on, run

BLIND = SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=500 * MS, max_frequency=250e-6)
EMPTY = SimpleNamespace(times_a_ps=np.empty(0, np.int64), times_b_ps=np.empty(0, np.int64))


@pytest.fixture
def planned(monkeypatch):
    """The plans that a planner makes, none of which is carried out."""
    plans = []
    monkeypatch.setattr(
        coarse_offset.CoarseSearch, "steps", lambda _, plan, __: plans.append(plan) or iter(())
    )
    return plans


def feed_second(a, b, second, within_ps):
    for buffer in (a, b):
        buffer.append(within_ps + second * SECOND)
        buffer.discard_before((second - 59) * SECOND)


def test_a_cancelled_search_stops_within_its_pass(monkeypatch):
    recorded, correlated = link(0.45, 0), []
    synchronizer = Synchronizer(Settings(threads=1, **NARROW))
    synchronizer.feed("a", recorded.times_a_ps)
    synchronizer.feed("b", recorded.times_b_ps)
    synchronizer.finish("a")
    synchronizer.finish("b")
    flatten, correlate = joint.flat_signal, joint._correlate_rows
    monkeypatch.setattr(joint, "flat_signal", lambda *given: (flatten(*given), work.cancel())[0])
    monkeypatch.setattr(joint, "_correlate_rows", lambda *given: correlated.append(1) or correlate(*given))
    works = 0
    while results := synchronizer.poll():
        for work in (result for result in results if isinstance(result, Work)):
            work.run()
            works += 1
    assert works > 2 and not correlated


def test_each_later_state_gives_way_when_it_is_cancelled():
    planner, a, b = planner_on(link(0.45, 8000))
    attempt = planner.next_attempt(a, b)
    attempt.run(never)
    candidate = planner.candidate_from(attempt)
    for state in (find_frequency, refine, fine_fit):
        assert state(candidate, lambda: True) is CANCELLED
        candidate = state(candidate, never)
    assert candidate.locked


@pytest.mark.parametrize("live", [False, True])
def test_a_live_search_that_is_behind_looks_at_the_newest_data_first(live):
    blocked = {"blocked": (Blockage(at_ps=0, duration_ps=6 * SECOND),), "dark_per_s": 3e3}
    recorded = link(11.5, 2000, singles=5e3, bob=blocked)
    lock, attempts = run(*planner_on(recorded, ended=False, live=live))
    assert_right(lock, recorded)
    assert (lock.start_ps > 9.9 * SECOND and len(attempts) < 6) if live else lock.stop_ps < 7.1 * SECOND


def test_once_the_deepest_pass_has_failed_the_search_plans_little(planned):
    planner, a, b = planner_on(EMPTY, ended=False, region=BLIND, live=True)
    within_ps = np.sort(np.random.default_rng(1).integers(0, SECOND, 100_000))
    planner._keeps_long_record = lambda: False
    for second in range(2 * budget.DEEPEST_RANK + 2):
        feed_second(a, b, second, within_ps)
        run(planner, a, b)
        if second == budget.DEEPEST_RANK + 1:
            assert max(plan.cost_s for plan in planned) > 40
            planned.clear()
    assert sum(plan.cost_s for plan in planned) < 0.07 * budget.DEEPEST_RANK
    newest = [plan for plan in planned if plan.load.span.length_ps == SECOND]
    assert len(newest) == budget.DEEPEST_RANK and max(plan.weakest_per_s(2500) for plan in newest) < 5000


def test_a_node_plans_at_least_as_deeply_as_a_search_of_files(planned):
    within_ps, depths = np.sort(np.random.default_rng(1).integers(0, SECOND, 20_000)), []
    for live, effort in ((False, 1.0), (True, 0.6)):
        planner, a, b = planner_on(EMPTY, ended=False, region=BLIND, live=live, effort=effort)
        for second in range(18):
            feed_second(a, b, second, within_ps)
            run(planner, a, b)
        depths.append(min(plan.weakest_per_s(2500) for plan in planned))
        planned.clear()
    of_files, of_node = depths
    assert of_node <= of_files < 150


def test_data_that_has_ended_gets_a_bounded_search(planned):
    planner, a, b = planner_on(link(6, 0, singles=20e3), region=BLIND)
    run(planner, a, b)
    assert planner.exhausted and 6 < sum(plan.cost_s for plan in planned) < 45


@pytest.mark.parametrize("period_ps", [10**6, 10**7], ids=["in the last passes", "at once"])
def test_a_search_ends_early_once_a_plain_comb_shows(period_ps):
    recorded = link(1.2, 0, singles=100e3, light={"pulses": Pulses(period_ps=period_ps)})
    planner, a, b = planner_on(recorded)
    lock, attempts = run(planner, a, b)
    assert lock is None and planner.refusal().period_ps == pytest.approx(period_ps, rel=1e-4)
    assert sum(each.cost_s for each in {attempt.of for attempt in attempts}) < max(budget.last_s(1.2)) / 2


def test_a_link_is_found_in_more_data_than_the_buffer_holds():
    recorded = link(16.2, 100, singles=20e3, clock={"wander": 1e-10})
    planner, a, b = planner_on(EMPTY, ended=False, span_ps=4 * SECOND, region=BLIND)
    planner._chooser._reached_per_s = dict.fromkeys((200, 2500, 100_000), 110)  # Spares the shorter passes.
    lock, attempts = None, []
    for second in range(17):
        for buffer, times_ps in ((a, recorded.times_a_ps), (b, recorded.times_b_ps)):
            buffer.append(times_ps[slice(*times_ps.searchsorted(np.array([second, second + 1]) * SECOND))])
            buffer.discard_before((second - 3) * SECOND)
            buffer.ended = second == 16
        lock, attempts = run(planner, a, b)
        if lock:
            break
    assert_right(lock, recorded)
    assert attempts[-1].outcome.rough.path.t_ref_ps < a.first_ps


def test_the_long_record_keeps_the_times_roughly_and_within_its_bound():
    times_ps = np.sort(np.random.default_rng(2).integers(-SECOND, 9 * SECOND, 5000)) + 2**55
    buffer, record = EventBuffer(), LongRecord(3 * SECOND)
    for piece_ps in np.array_split(times_ps, 50):
        buffer.append(piece_ps)
        record.extend(buffer, int(piece_ps[-1]) + 1)
    kept_ps = np.concatenate(list(record.snapshot().blocks(0, 2**62)))
    assert 3 * SECOND <= np.ptp(kept_ps) < 3.3 * SECOND
    assert np.abs(kept_ps - times_ps[-1 - kept_ps.size : -1]).max() < 2**16


@pytest.mark.parametrize("max_offset_ps", [0, 3600 * SECOND])
@pytest.mark.parametrize("max_frequency", [0, 0.01])
def test_the_ends_of_the_limits_can_be_searched(max_offset_ps, max_frequency):
    recorded = link(0.3, 3000, singles=5e3, clock={"offset_ps": 0, "frequency": 0, "wander": 0})
    assert_right(find_on(recorded, max_offset_ps=max_offset_ps, max_frequency=max_frequency), recorded)


def test_the_passes_say_what_they_searched():
    planner, a, b = planner_on(link(0.3, 0, singles=2e3))
    passes = [attempt.outcome for attempt in run(planner, a, b)[1] if isinstance(attempt.outcome, SearchPass)]
    assert planner.deepest.weakest_pairs_per_s == min(each.weakest_pairs_per_s for each in passes)
    assert all(each.max_frequency == 250e-6 and 50 * MS <= each.max_offset_ps < 51 * MS for each in passes)


def test_the_advice_to_narrow_a_limit_gets_the_lock_that_it_promises():
    clock = {"offset_ps": 1000, "frequency": 1e-9}
    refusal = find_on(link(0.25, 0, singles=100e3, clock=clock))
    advice = re.search(r"To see (\d+) pairs/s, record (.+?) of data.*?narrow (.+?), or", refusal.reason)
    limits = {}
    for name, value in re.findall(r"the (offset|frequency) limit to (\S+ \w+)", advice[3]):
        limits |= (
            {"max_offset_ps": parse_duration_ps(value)}
            if name == "offset"
            else {"max_frequency": parse_ratio(value)}
        )
    recorded = link(0.25, int(advice[1]), singles=100e3, clock=clock)
    assert limits and parse_duration_ps(advice[2]) > 0.25 * SECOND
    assert int(advice[1]) < 0.6 * refusal.weakest_pairs_per_s
    assert_right(find_on(recorded, **limits), recorded, frequency=2e-8)


def test_a_peak_that_falls_just_short_is_named_with_the_data_that_would_confirm_it():
    rng = np.random.default_rng(3)
    pairs_ps = np.linspace(0.02 * SECOND, 4 * SECOND, 30).astype(np.int64) + rng.integers(0, 10 * MS, 30)
    a_ps, b_ps = (
        np.sort(np.r_[pairs_ps + rng.integers(0, 999, 30), rng.integers(0, 4 * SECOND, 8000)]) for _ in "ab"
    )

    def outcome(length_ps):
        cut = SimpleNamespace(times_a_ps=a_ps[a_ps < length_ps], times_b_ps=b_ps[b_ps < length_ps] + MS)
        return find_on(cut, max_offset_ps=5 * MS, max_frequency=2e-9)

    said = re.search(
        r"pairs/s at (.+?) could be chance.*if it is real, (.+?) of data", outcome(SECOND * 0.98).reason
    )
    assert parse_duration_ps(said[1]) == pytest.approx(MS, abs=20_000)
    assert outcome(parse_duration_ps(said[2])).locked
