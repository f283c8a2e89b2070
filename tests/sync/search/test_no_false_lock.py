import numpy as np
import pytest

from pairlock import find
from pairlock.simulation import Beacon, Fading, Pulses
from pairlock.sync.search import confirm
from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.ridge import Ridge
from tests.sync.search.links import MS, SECOND, find_on, link

TRIALS = confirm.Trials(SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=10 * MS, max_frequency=0))
SMALL = {"offset_ps": -22 * MS, "max_offset_ps": 3 * MS}


def poisson_ps(rng, per_s, seconds=0.5):
    return np.sort(rng.integers(0, int(seconds * SECOND), int(per_s * seconds)))


def test_a_refusal_says_what_was_searched_what_would_have_shown_and_what_helps():
    refusal = find_on(link(0.45, 0, singles=20e3), **SMALL)
    assert not refusal.locked and refusal.period_ps is None
    for words in ("within 3 ms of -22 ms", "250 ppm", "would have seen", "less background"):
        assert words in refusal.reason
    at_that_rate = [
        link(0.45, refusal.weakest_pairs_per_s * 1.2, singles=20e3, seed=seed) for seed in range(4)
    ]
    assert sum(find_on(recorded, **SMALL).locked for recorded in at_that_rate) >= 3


@pytest.mark.parametrize(
    ("light", "period_ps", "named"),
    [
        ({"pulses": Pulses(period_ps=12_500)}, 12_500, "12.5 ns"),
        ({"pulses": Pulses(period_ps=10_000_000)}, 10_000_000, "10 us"),
        ({"beacon": Beacon(period_ps=100_000_000, probability=0.9)}, 100_000_000, "100 us"),
        ({"beacon": Beacon(period_ps=MS, probability=1.0)}, MS, "1 ms"),
    ],
)
def test_a_comb_without_pairs_is_refused_and_its_period_named(light, period_ps, named):
    refusal = find_on(link(0.4, 0, singles=12e3, light=light), **SMALL)
    assert not refusal.locked
    assert refusal.period_ps == pytest.approx(period_ps, rel=2e-3) and f"every {named}" in refusal.reason


def test_fading_and_afterpulses_on_both_sides_give_no_lock():
    both = {"fading": Fading(depth_db=15, time_ps=MS), "dead_time_ps": 50_000, "afterpulse_probability": 0.2}
    assert not find_on(link(0.4, 0, singles=40e3, both=both), **SMALL).locked


def test_bursts_that_happen_to_line_up_give_no_lock():
    rng = np.random.default_rng(3)
    burst_ps = np.arange(200) * 3000
    sides = [
        np.concatenate([poisson_ps(rng, 10e3), at + burst_ps, 2 * at + burst_ps])
        for at in (200 * MS, 200 * MS + 10**7)
    ]
    assert not find(*sides, max_offset_ps=3 * MS).locked


def test_light_that_flickers_together_is_not_taken_for_pairs():
    rng = np.random.default_rng(4)
    flashes_ps = poisson_ps(rng, 20e3)
    sides = [flashes_ps + rng.normal(0, 200_000, flashes_ps.size).astype(np.int64) for _ in "ab"]
    refusal = find(*sides, max_offset_ps=MS)
    assert not refusal.locked and "too slowly to be pairs" in refusal.reason


@pytest.mark.parametrize("wander_ps", [0, 3000])
@pytest.mark.parametrize("teeth_away", [0, 7])
def test_no_tooth_of_a_slow_beacon_is_confirmed_even_if_its_period_wanders(wander_ps, teeth_away):
    rng = np.random.default_rng(5)
    pulses_ps = np.cumsum(MS + np.rint(wander_ps * np.sin(np.arange(2000) / 300)).astype(np.int64) // 20)
    sides = [
        np.sort(np.concatenate([poisson_ps(rng, 20e3, 2), pulses_ps + rng.integers(-400, 400, 2000)]))
        for _ in "ab"
    ]
    window = SearchWindow(Span(0, 2 * SECOND), *(ClickTimes([times]) for times in sides))
    evidence = confirm.weigh(window, Ridge(Path(0, teeth_away * MS), window.span, 4000), TRIALS)
    assert evidence.against_background < 1e-100
    assert evidence.probability > 0.01 and evidence.period_ps == pytest.approx(MS, rel=1e-4)
