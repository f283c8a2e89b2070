"""What the survey makes of a lock on one peak, against the simulator's truth."""

import math
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from scipy.stats import poisson

from pairlock import ClockModel
from pairlock.simulation import Beacon, Fading, Pulses, Ringing, Step, TwoSources
from pairlock.sync.peaks.census import MAX_PEAKS
from pairlock.sync.peaks.significance import count_needed, surprise_nats
from pairlock.sync.peaks.survey import survey
from tests.support.tracked_links import MS, NS, US, buffers, link, paths, true_lock


def surveyed(recording, *, two_way=False, previous=None, **lock):
    return survey(true_lock(recording, **lock), *buffers(recording), two_way=two_way, previous=previous)


def offset_error_ps(recording, lock):
    return lock.offset_ps - recording.truth.offset_ps(lock.t_ref_ps)


def listed_ps(recording, lock):
    """The peaks' delays, counted as the truth counts them."""
    return [offset_error_ps(recording, lock) + peak.delay_ps for peak in lock.peaks]


@pytest.mark.parametrize(
    "delays_ps",
    [(0, 2600), (0, 300 * NS, 600 * NS), (-2 * MS, 0), (0, 30 * US, 2 * MS), (0, MS, MS + 5 * NS)],
    ids=["six sigmas apart", "evenly spaced", "2 ms early", "2 ms late", "two that are far"],
)
def test_every_peak_is_listed_with_its_rate_and_width(delays_ps):
    recording = link(0.6, pairs=4000, singles=50e3, paths=paths(*delays_ps))
    lock = surveyed(recording)
    truth = recording.truth.peaks(lock.t_ref_ps)
    assert listed_ps(recording, lock) == pytest.approx([peak.delay_ps for peak in truth], abs=80)
    for peak, true in zip(lock.peaks, truth, strict=True):
        assert peak.pairs_per_s == pytest.approx(true.pairs_per_s, rel=0.13)
        assert peak.fwhm_ps == pytest.approx(1000, rel=0.12)
        assert abs(np.median(peak.histogram.delay_ps[peak.histogram.counts.argsort()[-30:]])) < 2600
    assert lock.pairs_per_s == pytest.approx(4000, rel=0.08) and not lock.warnings


@pytest.mark.parametrize(("shares", "reference_ps"), [((1, 2, 1), 0), ((1, 1, 1), -5000), ((1, 1, 3), 5000)])
@pytest.mark.parametrize("locked_on_ps", [-5000, 5000])
def test_the_offset_is_the_strongest_peaks_or_the_earliest_of_equals(shares, reference_ps, locked_on_ps):
    recording = link(0.5, pairs=4000, paths=paths(-5000, 0, 5000, shares=shares))
    lock = surveyed(recording, delay_ps=locked_on_ps)
    assert abs(offset_error_ps(recording, lock) - reference_ps) < 3 * lock.sigma_offset_ps < 120
    assert 0 in [peak.delay_ps for peak in lock.peaks]


def test_a_new_lock_keeps_to_the_peak_of_the_one_before():
    recording = link(0.5, pairs=4000, paths=paths(0, 5000, shares=(3, 1)))
    previous = ClockModel.from_lock(true_lock(recording, delay_ps=5000))
    assert offset_error_ps(recording, surveyed(recording, previous=previous)) == pytest.approx(5000, abs=80)


def test_the_clocks_are_fitted_again_on_all_the_peaks():
    recording = link(0.5, pairs=8000, paths=paths(0, 9000, shares=(1, 20)), clock={"wander": 0})
    rough = true_lock(recording, pairs_per_s=100)
    lock = survey(attrs.evolve(rough, frequency=rough.frequency + 8e-10), *buffers(recording))
    assert lock.frequency == pytest.approx(rough.frequency, abs=1.5e-10)


def test_a_lock_that_spans_several_narrow_peaks_is_resolved():
    recording = link(0.5, pairs=4000, jitter_ps=80, paths=paths(-3700, 0, 3700, shares=(1, 2, 1)))
    lock = surveyed(recording, pairs_per_s=4000, jitter_ps=1850)
    assert listed_ps(recording, lock) == pytest.approx([-3700, 0, 3700], abs=40)


def test_peaks_that_overlap_are_one_with_a_centre_and_a_width():
    recording = link(0.5, pairs=4000, paths=paths(0, 1200))
    lock = surveyed(recording)
    assert listed_ps(recording, lock) == pytest.approx([600], abs=80)
    assert lock.peak_sigma_ps == pytest.approx(math.hypot(424, 600), rel=0.1)


def test_a_far_peak_shows_among_millions_of_clicks_a_second():
    recording = link(0.04, pairs=180e3, singles=5e6, jitter_ps=60, paths=paths(0, 1500 * US, shares=(2, 1)))
    lock = surveyed(recording, pairs_per_s=100e3, seconds=0.04, jitter_ps=60)
    assert listed_ps(recording, lock) == pytest.approx([0, 1500 * US + 2250], abs=20)


@pytest.mark.parametrize("is_told", [True, False])
@pytest.mark.parametrize(
    ("light", "period_ps"),
    [
        ({"pulses": Pulses(period_ps=12_500)}, 12_500),
        ({"pulses": Pulses(period_ps=US)}, US),
        ({"beacon": Beacon(period_ps=100 * US, probability=0.3)}, 100 * US),
        ({"beacon": Beacon(period_ps=MS, probability=0.6)}, MS),
    ],
    ids=["80 MHz pump", "1 MHz pump", "10 kHz beacon", "1 kHz beacon"],
)
def test_true_peaks_are_told_from_a_comb_on_and_between_its_teeth(light, period_ps, is_told):
    delays_ps = (0, 5000, period_ps)
    site = {"dark_per_s": 0, "singles_per_s": 200e3 if period_ps < US else 30e3}
    recording = link(0.5, pairs=6000, jitter_ps=100, light=light, alice=site, paths=paths(*delays_ps), **site)
    lock = surveyed(recording, jitter_ps=100, period_ps=period_ps * (1 + 1.5e-6) if is_told else None)
    truth = recording.truth.peaks(lock.t_ref_ps)
    assert listed_ps(recording, lock) == pytest.approx([peak.delay_ps for peak in truth], abs=50)
    if is_told and "beacon" in light:
        assert [peak.pairs_per_s for peak in lock.peaks] == pytest.approx([2000] * 3, rel=0.15)


@pytest.mark.parametrize(
    "faults",
    [
        {"afterpulse_probability": 0.3, "afterpulse_decay_ps": 5 * NS, "dead_time_ps": 25 * NS},
        {"afterpulse_probability": 0.2, "afterpulse_decay_ps": 20 * NS},
        {"fading": Fading(depth_db=20, time_ps=MS)},
        {"resolution_ps": 2000, "clock": {"frequency": 0, "wander": 0}},
        {"resolution_ps": 125, "clock": {"frequency": 1e-10, "wander": 0}},
        {"resolution_ps": 78.125, "clock": {"frequency": 0, "wander": 0}},
    ],
    ids=["afterpulses", "prompt afterpulses", "fading", "coarse ticks", "fine ticks", "fractional ticks"],
)
def test_one_peak_stays_one(faults):
    recording = link(0.5, pairs=20e3, singles=60e3, **faults)
    lock = surveyed(recording)
    assert listed_ps(recording, lock) == pytest.approx([0], abs=150) and not lock.warnings


def test_a_clocks_step_within_the_locks_data_is_no_second_peak():
    stepped = link(0.5, clock={"steps": (Step(at_ps=350 * MS, offset_ps=50 * NS),)})
    assert len(survey(true_lock(link(0.5)), *buffers(stepped)).peaks) == 1


@pytest.mark.parametrize("on_the_copy", [False, True])
@pytest.mark.parametrize("side", ["A", "B"])
def test_a_double_click_leaves_the_lock_on_the_first_and_a_warning(side, on_the_copy):
    ringing = {"ringing": Ringing(delay_ps=16_400, jitter_ps=100)}
    recording = link(0.5, **({"alice": ringing} if side == "A" else ringing))
    lock = surveyed(recording, delay_ps=on_the_copy * (16_400 if side == "B" else -16_400))
    assert listed_ps(recording, lock) == pytest.approx([0], abs=60)
    (warning,) = lock.warnings
    assert warning.startswith(f"An input of {side} clicks twice") and "16.4 ns" in warning


def test_double_clicks_on_both_sides_of_a_link_with_two_peaks():
    alice, bob = ({"ringing": Ringing(delay_ps=delay_ps)} for delay_ps in (16 * NS, 23 * NS))
    recording = link(0.5, alice=alice, paths=paths(0, 100 * NS), **bob)
    lock = surveyed(recording)
    assert listed_ps(recording, lock) == pytest.approx([0, 100 * NS], abs=80) and len(lock.warnings) == 2


@pytest.mark.parametrize("count", [MAX_PEAKS, MAX_PEAKS + 6])
def test_the_limit_on_peaks_is_said_when_it_is_passed(count):
    delays_ps = [7 * NS * number + 311 * (number**2 % 5) for number in range(count)]
    lock = surveyed(
        link(0.5, pairs=15e3, singles=30e3, jitter_ps=100, paths=paths(*delays_ps)), jitter_ps=100
    )
    assert len(lock.peaks) == MAX_PEAKS
    assert [f"more than {MAX_PEAKS} peaks" in warning for warning in lock.warnings] == [True] * (count > 64)


@pytest.mark.parametrize("path_ps", [245 * US, 3 * MS])
def test_two_way_gives_the_clocks_offset_free_of_the_path(path_ps):
    recording = link(0.6, light={"two_way": TwoSources(path_delay_ps=path_ps)})
    delay_ps = recording.truth.peaks(250 * MS)[1].delay_ps
    lock = surveyed(recording, two_way=True, delay_ps=delay_ps)
    timing = lock.two_way
    error_ps = timing.clock_offset_ps - recording.truth.offset_ps(lock.t_ref_ps)
    assert abs(error_ps) < 3 * timing.sigma_clock_offset_ps < 100
    assert abs(timing.path_delay_ps - delay_ps) < 3 * timing.sigma_path_delay_ps < 60


def test_two_way_with_one_peak_says_so():
    lock = surveyed(link(0.5), two_way=True)
    assert lock.two_way is None and "needs two peaks" in lock.warnings[0]


@pytest.mark.parametrize("expected", [1e-4, 0.3, 7.0, 400.0])
def test_a_counts_surprise_is_never_overstated(expected):
    counts = np.arange(1, 900)
    exact = -poisson.logsf(counts - 1, expected)
    assert np.all(surprise_nats(counts, expected) <= exact + 1e-9)
    assert 38 <= exact[count_needed(expected, 38) - 1] < 38 + 12 + expected / 10


@pytest.mark.parametrize("period_ps", [8500, None], ids=["told", "not told"])
@pytest.mark.parametrize("seed", range(6))
def test_the_luckiest_tooth_of_a_faint_comb_is_no_peak(seed, period_ps):
    """A tooth holds about one count, far above the flat floor, and there are half a million teeth."""
    site, pump = {"dark_per_s": 0, "singles_per_s": 30e3}, {"pulses": Pulses(period_ps=8500)}
    recording = link(0.15, pairs=1700, jitter_ps=37, light=pump, alice=site, seed=seed, **site)
    lock = surveyed(recording, jitter_ps=37, seconds=0.15, pairs_per_s=1700, period_ps=period_ps)
    assert [peak.delay_ps for peak in lock.peaks] == [0]


def with_pairs_at(recording, delay_ps, count, seed):
    """The recording's buffers, with exactly so many more pairs at this delay."""
    chance = np.random.default_rng(seed)
    extra_a_ps = chance.integers(10 * MS, 490 * MS, count)
    extra_b_ps = extra_a_ps + recording.truth.offset_ps(extra_a_ps) + chance.normal(delay_ps, 100, count)
    times_a_ps = np.sort(np.r_[recording.times_a_ps, extra_a_ps])
    times_b_ps = np.sort(np.r_[recording.times_b_ps, np.rint(extra_b_ps).astype(np.int64)])
    return buffers(SimpleNamespace(times_a_ps=times_a_ps, times_b_ps=times_b_ps))


@pytest.mark.parametrize(("delay_ps", "is_listed"), [(20 * NS, True), (2 * US, False)])
def test_a_peak_close_to_a_known_one_needs_fewer_pairs(delay_ps, is_listed):
    recording = link(0.5, pairs=2000, singles=20e3, clock={"wander": 0})
    lock = survey(true_lock(recording), *with_pairs_at(recording, delay_ps, 11, seed=1))
    assert len(lock.peaks) == 1 + is_listed


@pytest.mark.parametrize("seed", [49, 290, 293])
def test_a_faint_peak_is_no_tooth_for_one_chance_coincidence(seed):
    """With these seeds an accidental lies one gap between two of the peak's pairs away from it."""
    recording = link(0.5, pairs=500, singles=3e3, clock={"wander": 0})
    assert len(survey(true_lock(recording), *with_pairs_at(recording, 20 * NS, 12, seed)).peaks) == 2
