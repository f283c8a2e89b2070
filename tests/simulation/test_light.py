import attrs
import numpy as np
import pytest

from pairlock.common.errors import InputError
from pairlock.simulation import Beacon, Blockage, Experiment, Fading, Light, Pulses, Site, simulate

S, MS, US, NS = 10**12, 10**9, 10**6, 10**3


def record(seconds=1.0, seed=1, **parts):
    return simulate(Experiment(duration_ps=round(seconds * S), **parts), seed)


def residuals_ps(recording):
    t_a_ps = recording.times_a_ps[recording.index_a]
    return recording.times_b_ps[recording.index_b] - t_a_ps - recording.truth.offset_ps(t_a_ps)


def poisson(mean):
    return pytest.approx(mean, abs=5 * mean**0.5)


def test_rates_and_jitter_are_as_asked():
    recording = record(
        2,
        light=Light(pairs_per_s=8000),
        alice=Site(singles_per_s=70_000, dark_per_s=20_000, jitter_ps=300),
        bob=Site(singles_per_s=30_000, jitter_ps=400),
    )
    assert recording.times_a_ps.size == poisson(140_000)
    assert recording.times_b_ps.size == poisson(60_000)
    assert recording.index_a.size == poisson(16_000)
    assert residuals_ps(recording).std() == pytest.approx(500, rel=0.03)
    assert abs(residuals_ps(recording).mean()) < 20


def test_clicks_are_a_poisson_stream_across_slices():
    times_ps = record(4, alice=Site(singles_per_s=200_000)).times_a_ps
    gaps_ps = np.diff(times_ps)
    assert gaps_ps.min() >= 0
    assert gaps_ps.std() / gaps_ps.mean() == pytest.approx(1, abs=0.01)
    counts = np.bincount(times_ps // MS)[:4000]
    assert counts.var() / counts.mean() == pytest.approx(1, abs=0.1)


def test_without_pairs_the_sides_share_nothing():
    recording = record(light=Light(pairs_per_s=0))
    assert recording.index_a.size == 0
    assert np.intersect1d(recording.times_a_ps, recording.times_b_ps).size == 0


def test_a_blocked_beam_leaves_the_dark_counts():
    bob = Site(dark_per_s=4000, blocked=(Blockage(at_ps=S, duration_ps=S),))
    recording = record(3, bob=bob)
    assert list(np.bincount(recording.times_b_ps // S)) == [poisson(50_000), poisson(4000), poisson(50_000)]
    assert np.bincount(recording.times_b_ps[recording.index_b] // S)[1] == 0
    assert recording.times_a_ps.size == poisson(150_000)


def test_fading_takes_pairs_and_singles_together():
    recording = record(4, bob=Site(singles_per_s=200_000, fading=Fading(depth_db=10, time_ps=100 * MS)))
    singles = np.bincount(recording.times_b_ps // (50 * MS))
    pairs = np.bincount(recording.times_b_ps[recording.index_b] // (50 * MS))
    assert 1000 < singles.min() < 2000 < 6000 < singles.max() < 10_300
    assert np.corrcoef(singles, pairs)[0, 1] > 0.9


def test_dead_time_holds_for_each_detector_and_across_slices():
    recording = record(alice=Site(singles_per_s=400_000, dead_time_ps=5 * US))
    for detector in (1, 2, 3, 4):
        times_ps = recording.times_a_ps[recording.detectors_a == detector]
        assert np.diff(times_ps).min() >= 5 * US
        assert times_ps.size == poisson(100_000 * np.exp(-0.5))
    assert np.diff(recording.times_a_ps).min() < NS


def test_afterpulses_follow_the_dead_time_on_the_same_detector():
    alice = Site(
        singles_per_s=10_000, dead_time_ps=US, afterpulse_probability=0.2, afterpulse_decay_ps=20 * NS
    )
    recording = record(4, alice=alice)
    gaps_ps = np.diff(recording.times_a_ps[recording.detectors_a == 2])
    assert np.sum(gaps_ps < US + 200 * NS) == poisson(2000)


def test_detector_delays_split_the_peak():
    delays_ps = (0, -6800, 60, -850)
    recording = record(2, bob=Site(detector_delays_ps=delays_ps))
    detectors = recording.detectors_b[recording.index_b]
    measured = [residuals_ps(recording)[detectors == number].mean() for number in (1, 2, 3, 4)]
    assert measured == pytest.approx(delays_ps, abs=40)


def test_times_are_multiples_of_the_resolution():
    times_ps = record(alice=Site(resolution_ps=125)).times_a_ps
    assert np.gcd.reduce(times_ps) == 125


def test_a_pulsed_pump_bunches_all_but_the_dark_counts():
    light = Light(pulses=Pulses(period_ps=12_500))
    recording = record(light=light, alice=Site(dark_per_s=10_000, jitter_ps=100))
    phase_ps = (recording.times_a_ps + 6250) % 12_500 - 6250
    assert np.sum(np.abs(phase_ps) > 625) == poisson(9000)
    assert recording.index_a.size == poisson(5000)


def test_beacon_flashes_reach_both_sides_and_are_not_pairs():
    recording = record(light=Light(pairs_per_s=0, beacon=Beacon(period_ps=100 * US, probability=0.4)))
    for times_ps in (recording.times_a_ps, recording.times_b_ps):
        assert np.sum((times_ps + 2 * NS) % (100 * US) < 4 * NS) == poisson(4000)
    assert recording.index_a.size == 0


@pytest.mark.parametrize("visibility", [1.0, 0.9, 0.0])
def test_bits_agree_by_the_visibility_in_the_same_basis_only(visibility):
    recording = record(light=Light(pairs_per_s=40_000, visibility=visibility))
    basis_a, bit_a = np.divmod(recording.detectors_a[recording.index_a] - 1, 2)
    basis_b, bit_b = np.divmod(recording.detectors_b[recording.index_b] - 1, 2)
    same = basis_a == basis_b
    assert same.mean() == pytest.approx(0.5, abs=0.01)
    assert np.mean(bit_a[same] != bit_b[same]) == pytest.approx((1 - visibility) / 2, abs=0.01)
    assert np.mean(bit_a[~same] != bit_b[~same]) == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Experiment.simple(1, pairs_per_s=2e5), "alice.singles_per_s includes the pairs"),
        (lambda: Experiment.simple(1, frequency=float("nan")), "frequency must be from"),
        (lambda: Experiment.simple(1e5, drift_per_s=1e-6), "bob.clock would stray"),
        (lambda: attrs.evolve(Experiment.simple(86400), start_ps=106 * 86400 * S), "106 days"),
        (lambda: Site(detector_delays_ps=(0, 1)), "must be 4 delays"),
        (lambda: simulate(Experiment.simple(86400)), "would not fit in memory"),
        (lambda: simulate(Experiment.simple(1), seed=-1), "must not be negative"),
    ],
)
def test_an_impossible_experiment_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
