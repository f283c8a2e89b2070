import attrs
import numpy as np
import pytest

from pairlock.simulation import Pulses
from pairlock.sync.search import confirm
from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.confirm import Trials
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.ridge import Box, Ridge, best_ridge
from tests.sync.search.links import MS, SECOND, link, planner_on, run, window_of

US = 10**6
STILL = {"offset_ps": 0, "frequency": 0, "wander": 0}
REGION = SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=20 * US, max_frequency=2e-5)


def window_with(rng, a_ps, b_ps, singles=1000):
    sides = (
        np.sort(np.r_[own_ps, rng.integers(0, SECOND, singles)]).astype(np.int64) for own_ps in (a_ps, b_ps)
    )
    return SearchWindow(Span(0, SECOND), *(ClickTimes([times_ps]) for times_ps in sides))


def weigh_at_zero(window, trials=None, width_ps=2000):
    return confirm.weigh(window, Ridge(Path(0, 0), window.span, width_ps), trials or Trials(REGION))


def test_the_best_of_many_paths_in_noise_is_allowed_for():
    alone, stated = [], []
    for seed in range(30):
        window = window_of(link(0.05, 0, singles=200e3, seed=seed, clock=STILL))
        ridge = best_ridge(window, Path(0, 0), window.span, Box(20 * US, 2e5, 0), widest_ps=100_000)
        evidence = confirm.weigh(window, ridge, Trials(REGION), give_up_above=0)
        alone.append(evidence.probability / evidence.trials)
        stated.append(evidence.probability)
    assert np.median(alone) < 1e-3 and min(stated) > 1


def test_a_fixed_path_in_noise_is_judged_fairly():
    chances = []
    for seed in range(150):
        window = window_of(link(0.02, 0, singles=200e3, seed=seed, clock=STILL))
        evidence = confirm.weigh(window, Ridge(Path(0, 0), window.span, 100_000), Trials(REGION), 0)
        chances.append(evidence.probability / evidence.trials)
    assert 5 <= np.sum(np.array(chances) < 0.1) <= 24


def test_the_probability_grows_with_the_limits_the_looks_and_the_searches():
    rng = np.random.default_rng(1)
    pairs_ps = rng.integers(0, SECOND, 8)
    window, region = window_with(rng, pairs_ps, pairs_ps), attrs.evolve(REGION, max_offset_ps=100 * MS)
    first = weigh_at_zero(window, Trials(region)).probability
    for trials, factor in [
        (Trials(attrs.evolve(region, max_offset_ps=1000 * MS)), 10),
        (Trials(attrs.evolve(region, max_frequency=2e-4)), 10),
        (Trials(region, looks=9), 45),
        (Trials(region, searches=6), 6),
    ]:
        assert weigh_at_zero(window, trials).probability / first == pytest.approx(factor, rel=0.02)


def test_a_lock_states_a_probability_over_all_that_its_search_has_tried():
    recorded = link(0.45, 50, singles=1e3)

    def probability(looks=0, **options):
        planner, a, b = planner_on(recorded, **options)
        planner._notes.looks = looks
        return run(planner, a, b)[0].false_alarm_probability

    plain = probability()
    wider = SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=500 * MS, max_frequency=250e-6)
    assert probability(chances=7) / plain == pytest.approx(7)
    assert probability(looks=1000) / plain > 1e4
    assert 1e-300 < plain < probability(region=wider) <= 1e-9


def test_every_window_and_every_test_counts_as_a_look():
    planner, a, b = planner_on(link(0.45, 50, singles=1e3))
    planner.next_attempt(a, b)
    windows = planner._notes.looks
    assert run(planner, a, b)[0] and 0 < windows < planner._notes.looks


def test_a_dozen_pairs_are_enough_in_the_dark():
    rng = np.random.default_rng(2)
    pairs_ps = rng.integers(0, SECOND, 12)
    assert weigh_at_zero(window_with(rng, pairs_ps, pairs_ps)).probability < 1e-9


@pytest.mark.parametrize("burst_ps", [US, 500 * US])
def test_one_burst_on_both_sides_counts_for_little(burst_ps):
    rng = np.random.default_rng(3)
    flash_ps = SECOND // 2 + rng.integers(0, burst_ps, 30)
    assert weigh_at_zero(window_with(rng, flash_ps, flash_ps)).probability > 1


def test_a_window_on_a_broad_hump_is_judged_against_the_hump():
    rng = np.random.default_rng(4)
    flashes_ps = rng.integers(0, SECOND, 3000)
    window = window_with(rng, flashes_ps, flashes_ps + rng.normal(0, 40_000, 3000))
    evidence = weigh_at_zero(window)
    assert evidence.count > 100 * evidence.background and evidence.probability > 1


def test_a_lucky_tooth_of_a_comb_too_thin_to_show_is_not_confirmed():
    rng = np.random.default_rng(5)
    period_ps = 10 * US
    lucky_ps, *others_ps = (
        rng.choice(SECOND // period_ps, count, replace=False) * period_ps for count in (9, 150, 150)
    )
    evidence = weigh_at_zero(
        window_with(rng, *(np.r_[lucky_ps, each_ps] for each_ps in others_ps), singles=700)
    )
    assert evidence.against_background < 1e-9 < evidence.probability


def test_a_short_train_of_pulses_is_a_comb_and_not_a_link_with_many_peaks():
    rng = np.random.default_rng(6)
    pulses_ps = (rng.integers(0, SECOND, 1000)[:, None] + np.arange(200) * 12_500).ravel()
    window = window_with(rng, *(pulses_ps[rng.random(pulses_ps.size) < 0.03] for _ in "ab"))
    evidence = weigh_at_zero(window)
    assert evidence.is_comb and evidence.probability > 1e-3


@pytest.mark.parametrize("step_ps", [81, 156.25, 2000])
def test_the_taggers_step_makes_no_comb(step_ps):
    window = window_of(link(0.1, 0, singles=400e3, both={"resolution_ps": step_ps}, clock=STILL))
    assert window.step_ps == pytest.approx(step_ps, rel=0.01)
    evidence = confirm.weigh(window, Ridge(Path(0, 0), window.span, step_ps / 3), Trials(REGION))
    assert not evidence.is_comb and evidence.probability > 1


def test_a_sharp_pump_is_no_step():
    window = window_of(
        link(0.1, 0, singles=400e3, both={"jitter_ps": 15}, light={"pulses": Pulses(period_ps=1000)})
    )
    assert window.step_ps == 1


def test_dense_accidentals_make_no_tooth_at_the_edge_of_the_reach():
    window = window_of(link(0.004, 1e6, singles=20e6, clock=STILL))
    evidence = weigh_at_zero(window, width_ps=1500)
    assert not evidence.is_comb and evidence.probability <= confirm.MAX_FALSE_ALARM
