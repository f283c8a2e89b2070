"""Links with several peaks, markers and a range table, each against the truth that comes with it."""

import numpy as np
import pytest

from pairlock.common.errors import InputError
from pairlock.simulation import (
    Clock,
    Experiment,
    Light,
    OpticalPath,
    PhaseScan,
    PulsePerSecond,
    Pulses,
    Ringing,
    SatellitePass,
    Simulation,
    Site,
    TwoSources,
    simulate,
)
from tests.simulation.test_light import poisson, record, residuals_ps

S, MS, US, NS = 10**12, 10**9, 10**6, 10**3
FAST = Clock(offset_ps=3 * MS, frequency=1e-4)


def paths(*delays_ps):
    return tuple(OpticalPath(delay_ps=delay_ps) for delay_ps in delays_ps)


def test_an_interferometer_at_each_site_gives_three_peaks():
    site = Site(paths=paths(0, 5 * NS))
    recording = record(2, alice=site, bob=site)
    delays_ps, counts = np.unique(recording.peak_ps, return_counts=True)
    assert list(delays_ps) == [-5 * NS, 0, 5 * NS]
    assert list(counts) == [poisson(2500), poisson(5000), poisson(2500)]
    assert (residuals_ps(recording) - recording.peak_ps).std() == pytest.approx(424, rel=0.03)
    stated = [(peak.delay_ps, peak.pairs_per_s) for peak in recording.truth.peaks(S)]
    assert stated == [(-5 * NS, 1250), (0, 2500), (5 * NS, 1250)]
    assert recording.times_a_ps.size == poisson(100_000)


def test_a_far_peak_is_stated_in_the_clock_of_b_and_streams_as_it_records():
    alice = Site(jitter_ps=0, paths=paths(0, 30 * MS), clock=Clock(frequency=-3e-4))
    recording = record(3, alice=alice, bob=Site(jitter_ps=0, paths=paths(0, -MS), clock=FAST))
    assert np.abs(residuals_ps(recording) - recording.peak_ps).max() <= 2
    delays_ps = [peak.delay_ps for peak in recording.truth.peaks(S)]
    assert delays_ps == pytest.approx([-31.0031 * MS, -30.003 * MS, -1.0001 * MS, 0], abs=1)
    pieces = list(recording.truth.true_pairs())
    order = np.argsort(np.concatenate([piece.index_a for piece in pieces]))
    assert np.array_equal(np.concatenate([piece.peak_ps for piece in pieces])[order], recording.peak_ps)


def test_a_stream_that_starts_late_has_the_photons_that_were_under_way():
    experiment = Experiment(duration_ps=S, bob=Site(singles_per_s=3e6, paths=paths(0, 90 * MS)))
    block = next(Simulation(experiment).blocks("b", from_ps=500 * MS, block_ps=10 * MS))
    assert block.times_ps.size == poisson(30_000)


def test_shares_follow_a_scan_and_paths_come_and_go():
    scanned = OpticalPath(scan=PhaseScan(period_ps=2 * S, turns=-0.25))
    visitor = OpticalPath(delay_ps=US, opens_at_ps=S, closes_at_ps=2 * S)
    recording = record(3, bob=Site(paths=(scanned, OpticalPath(delay_ps=20 * NS), visitor)))
    seconds = recording.times_a_ps[recording.index_a] / S
    assert set(seconds[recording.peak_ps == US].astype(int)) == {1}
    assert np.mean(recording.peak_ps[np.abs(seconds - 0.5) < 0.1] == 0) == pytest.approx(2 / 3, abs=0.06)
    assert np.mean(recording.peak_ps[np.abs(seconds - 1.5) < 0.1] == 0) < 0.03
    assert [len(recording.truth.peaks(t_ps)) for t_ps in (S // 2, 6 * S // 5, 5 * S // 2)] == [2, 3, 2]


def test_no_light_arrives_while_every_path_is_closed():
    recording = record(2, bob=Site(paths=(OpticalPath(closes_at_ps=S),)))
    assert recording.times_b_ps.max() < S + US
    assert recording.truth.peaks(3 * S // 2) == ()


def test_lone_photons_take_the_paths_too():
    light = Light(pairs_per_s=0, pulses=Pulses(period_ps=50 * NS))
    times_ps = record(light=light, bob=Site(paths=paths(5 * NS, 25 * NS))).times_b_ps
    assert list(np.bincount(times_ps % (50 * NS) // (10 * NS))) == [poisson(25_000), 0, poisson(25_000)]


@pytest.mark.parametrize("asymmetry_ps", [0, 4 * NS])
def test_two_sources_give_peaks_either_side_of_the_clocks_offset(asymmetry_ps):
    two_way = TwoSources(path_delay_ps=50 * US, drift=1e-8, share_from_alice=0.7, asymmetry_ps=asymmetry_ps)
    recording = record(
        2, light=Light(two_way=two_way), alice=Site(jitter_ps=0), bob=Site(jitter_ps=0, clock=FAST)
    )
    t_a_ps, residual_ps = recording.times_a_ps[recording.index_a], residuals_ps(recording)
    path_ps = (50 * US + 1e-8 * t_a_ps) * 1.0001
    assert np.abs(np.abs(residual_ps - asymmetry_ps / 2) - path_ps).max() <= 3
    assert np.abs(recording.truth.path_delay_ps(t_a_ps) - path_ps).max() <= 2
    assert np.abs(residual_ps - recording.peak_ps).max() <= 2
    assert np.sum(residual_ps > 0) == poisson(7000)
    assert [peak.pairs_per_s for peak in recording.truth.peaks(S)] == pytest.approx([1500, 3500])


def test_a_ringing_input_clicks_again_within_the_dead_time():
    ringing = Ringing(delay_ps=8 * NS, probability=0.5, detectors=(2,))
    recording = record(2, bob=Site(dead_time_ps=50 * NS, ringing=ringing))
    for detector, doubled in ((1, 0), (2, 12_500)):
        gaps_ps = np.diff(recording.times_b_ps[recording.detectors_b == detector])
        assert np.sum(gaps_ps == 8 * NS) == poisson(doubled)
    assert np.abs(residuals_ps(recording)).max() < 3 * NS


def test_markers_tell_true_time_without_the_path_and_are_not_clicks():
    pps = PulsePerSecond(error_ps=MS, jitter_ps=0, missed=(2,), doubled=(3,))
    bob = Site(pps=pps, path_delay_ps=5 * MS, clock=FAST)
    recording = record(4.5, alice=Site(pps=PulsePerSecond(error_ps=US)), bob=bob)
    true_ps = np.array([S, 3 * S, 3 * S + US, 4 * S]) + MS
    assert list(recording.markers_b_ps) == pytest.approx(list(3 * MS + true_ps * 1.0001), abs=1)
    errors_ps = recording.markers_a_ps - np.arange(5) * S - US
    assert 2 * NS < np.abs(errors_ps).max() < 100 * NS
    assert np.array_equal(recording.times_a_ps, record(4.5).times_a_ps)


def test_a_range_table_explains_a_pass_but_for_its_stated_error():
    def unexplained_ps(late_ps):
        alice = Site(satellite=SatellitePass(closest_at_ps=0, closest_km=900), clock=Clock(offset_ps=7 * S))
        bob = Site(satellite=SatellitePass(closest_at_ps=200 * S, predicted_late_ps=late_ps))
        simulation = Simulation(Experiment(duration_ps=20 * S, alice=alice, bob=bob))
        times_s, ranges_km = simulation.range_table()
        assert times_s[0] < 7 < 27.1 < times_s[-1]
        return simulation.offset_ps(np.rint(times_s * S).astype(int)) + 7 * S - ranges_km / 299_792.458 * S

    assert np.abs(unexplained_ps(0)).max() <= 2
    assert unexplained_ps(10 * MS) == pytest.approx(-240 * NS, rel=0.02)


def test_a_tagger_may_step_by_a_fraction_of_a_picosecond():
    times_ps = simulate(Experiment(duration_ps=S // 10, alice=Site(resolution_ps=156.25))).times_a_ps
    assert set(times_ps % 625) == {0, 156, 313, 469}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: OpticalPath(opens_at_ps=S, closes_at_ps=S), "must be after"),
        (lambda: Experiment(alice=Site(paths=paths(*range(33))), bob=Site(paths=paths(*range(32)))), "1024"),
        (lambda: Ringing(delay_ps=NS, detectors=(5,)), "from 1 to 4"),
        (lambda: PulsePerSecond(doubled_after_ps=S), "half of the period"),
        (lambda: Experiment(light=Light(two_way=TwoSources(path_delay_ps=US, drift=-1e-6))), "outside 0"),
        (lambda: Simulation(Experiment()).path_delay_ps(np.array([0])), "one source"),
    ],
)
def test_an_impossible_link_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
