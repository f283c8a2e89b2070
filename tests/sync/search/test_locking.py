import itertools

import numpy as np
import pytest

from pairlock import Locked, Settings, Synchronizer, find
from pairlock.simulation import Beacon, Blockage, Fading, Pulses
from tests.sync.search.links import MS, NARROW, SECOND, assert_right, find_on, link


@pytest.mark.parametrize(("offset_ms", "ppm"), list(itertools.product([-450, 120], [-249, 200])))
def test_every_sign_over_the_default_range_and_swapped(offset_ms, ppm):
    recorded = link(1, 10e3, clock={"offset_ps": offset_ms * MS, "frequency": ppm * 1e-6})
    lock = find(recorded.times_a_ps, recorded.times_b_ps)
    assert_right(lock, recorded)
    assert lock.data_ps <= SECOND and lock.pairs_per_s == pytest.approx(10e3, rel=0.1)

    swapped = find(recorded.times_b_ps, recorded.times_a_ps)
    t_a_ps, t_b_ps = recorded.times_a_ps[recorded.index_a], recorded.times_b_ps[recorded.index_b]
    left_ps = t_a_ps - t_b_ps - swapped.offset_ps - swapped.frequency * (t_b_ps - swapped.t_ref_ps)
    assert abs(np.median(left_ps)) < 500


def test_an_offset_under_one_bin_with_no_frequency_difference():
    recorded = link(1, 5000, clock={"offset_ps": 1234, "frequency": 0, "wander": 0})
    assert_right(find_on(recorded), recorded, offset_ps=50, frequency=1e-9)


def test_a_link_far_beyond_the_papers_limit():
    recorded = link(4, 700, singles=100e3)
    assert_right(find_on(recorded), recorded)


@pytest.mark.parametrize(("fwhm_ps", "pairs_per_s"), [(20, 2000), (1000, 2000), (200_000, 4000)])
def test_narrow_and_wide_peaks(fwhm_ps, pairs_per_s):
    sigma_ps = fwhm_ps / 2.355
    recorded = link(2, pairs_per_s, both={"jitter_ps": round(sigma_ps / 2**0.5)})
    lock = find_on(recorded)
    assert_right(lock, recorded, offset_ps=sigma_ps / 2 + 20, frequency=1e-8 + sigma_ps * 2e-12)
    assert lock.peak_sigma_ps == pytest.approx(sigma_ps, rel=0.3)


@pytest.mark.parametrize("clock", [{"wander": 3e-8}, {"drift_per_s": 5e-7}])
def test_clocks_that_move_within_the_window(clock):
    recorded = link(4, 600, clock=clock)
    assert_right(find_on(recorded), recorded, offset_ps=1000, frequency=3e-8)


def test_the_stated_uncertainties_are_honest():
    pulls = []
    for seed in range(12):
        recorded = link(0.7, 3000, singles=20e3, seed=seed)
        lock = find_on(recorded)
        offset_error_ps = lock.offset_ps - recorded.truth.offset_ps(lock.t_ref_ps)
        frequency_error = lock.frequency - recorded.truth.frequency(lock.t_ref_ps)
        pulls.append((offset_error_ps / lock.sigma_offset_ps, frequency_error / lock.sigma_frequency))
    rms = np.sqrt(np.mean(np.square(pulls), axis=0))
    assert np.all((rms > 0.5) & (rms < 2))


def test_few_pairs_in_little_background():
    recorded = link(20, 12, singles=500, clock={"wander": 1e-10})
    assert_right(find_on(recorded), recorded)


def test_fading_dead_time_and_afterpulses():
    detectors = {"dead_time_ps": 50_000, "afterpulse_probability": 0.05}
    recorded = link(3, 4000, both=detectors, bob={"fading": Fading(depth_db=20, time_ps=10 * MS)})
    assert_right(find_on(recorded), recorded)


def test_light_that_comes_late_is_fitted_where_it_is():
    blocked = {"blocked": (Blockage(at_ps=0, duration_ps=2600 * MS),), "dark_per_s": 30e3}
    recorded = link(4, 8000, bob=blocked)
    lock = find_on(recorded)
    assert_right(lock, recorded)
    assert lock.t_ref_ps > 2650 * MS and lock.pairs_per_s == pytest.approx(8000, rel=0.2)


@pytest.mark.parametrize("frequency", [0, 165e-6])
def test_taggers_with_coarse_steps(frequency):
    clock = {"frequency": frequency, "wander": 0, "offset_ps": 7 * MS + 1000}
    recorded = link(1, 5000, both={"resolution_ps": 2000}, clock=clock)
    lock = find_on(recorded)
    assert_right(lock, recorded, offset_ps=1000)
    assert lock.period_ps is None and lock.pairs_per_s == pytest.approx(5000, rel=0.1)


@pytest.mark.parametrize(
    ("light", "period_ps"),
    [
        ({"pulses": Pulses(period_ps=12_500)}, 12_500),
        ({"pulses": Pulses(period_ps=1_000_000)}, 1_000_000),
        ({"beacon": Beacon(period_ps=100_000_000, probability=0.9)}, 100_000_000),
        ({"beacon": Beacon(period_ps=MS, probability=1.0)}, MS),
    ],
)
def test_the_true_tooth_of_a_comb(light, period_ps):
    recorded = link(2, 3000, singles=100e3, light=light)
    lock = find_on(recorded)
    assert_right(lock, recorded)
    assert lock.period_ps == pytest.approx(period_ps, abs=200)
    assert lock.pairs_per_s == pytest.approx(3000, rel=0.2)


def test_the_lock_does_not_depend_on_how_the_data_arrives():
    recorded = link(3, 800)

    def lock_with(pieces):
        synchronizer = Synchronizer(Settings(**NARROW))
        sides = (np.array_split(times, pieces) for times in (recorded.times_a_ps, recorded.times_b_ps))
        for a_ps, b_ps in zip(*sides, strict=True):
            synchronizer.feed("a", a_ps)
            synchronizer.feed("b", b_ps)
            for result in synchronizer.drain():
                if isinstance(result, Locked):
                    return result.lock
        raise AssertionError("no lock")

    assert lock_with(1) == lock_with(997)
