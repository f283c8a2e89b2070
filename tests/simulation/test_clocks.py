from fractions import Fraction

import numpy as np
import pytest

from pairlock.simulation import (
    Clock,
    Experiment,
    Hum,
    SatellitePass,
    Simulation,
    Site,
    Step,
    TemperatureSwing,
    simulate,
)

S, MS, NS = 10**12, 10**9, 10**3
DAY = 86400 * S


def with_bob(duration_ps=1000 * S, seed=0, **bob):
    return Simulation(Experiment(duration_ps=duration_ps, bob=Site(**bob)), seed)


@pytest.mark.parametrize("offset_ps", [120 * MS, -120 * MS])
@pytest.mark.parametrize("frequency", [1e-4, -1e-4])
def test_signs_follow_the_convention(offset_ps, frequency):
    recording = simulate(Experiment.simple(0.5, offset_ps=offset_ps, frequency=frequency, jitter_ps=0))
    t_a_ps, t_b_ps = recording.times_a_ps[recording.index_a], recording.times_b_ps[recording.index_b]
    t_ref_ps = max(0, -offset_ps)
    assert np.abs(t_b_ps - t_a_ps - offset_ps - frequency * (t_a_ps - t_ref_ps)).max() <= 0.5
    assert recording.truth.frequency(t_ref_ps) == pytest.approx(frequency, abs=1e-11)


def test_readings_are_exact_to_the_picosecond_after_ninety_days():
    simulation = with_bob(100 * DAY, clock=Clock(offset_ps=7, frequency=2.5e-4))
    for t_ps in range(90 * DAY, 90 * DAY + 5):
        assert abs(simulation.reading_ps("b", t_ps) - (7 + t_ps * (1 + Fraction(2.5e-4)))) < 1


def test_pairs_lie_on_the_truth_when_both_clocks_misbehave_for_days():
    clock = Clock(frequency=-2e-4, drift_per_s=1e-10, wander=1e-9)
    alice = Site(jitter_ps=0, clock=clock, path_delay_ps=MS)
    bob = Site(jitter_ps=0, clock=Clock(offset_ps=3600 * S, frequency=1e-4, wander=1e-8))
    simulation = Simulation(Experiment(duration_ps=4 * DAY, alice=alice, bob=bob), 3)
    a, b = (next(simulation.blocks(side, from_ps=3 * DAY)) for side in "ab")
    t_a_ps, t_b_ps = a.times_ps[a.pair_ids >= 0], b.times_ps[b.pair_ids >= 0]
    assert t_a_ps.size > 4000
    assert np.abs(t_b_ps - t_a_ps - simulation.offset_ps(t_a_ps)).max() <= 1


def test_drift_and_path_delay():
    simulation = with_bob(path_delay_ps=5000 * NS, clock=Clock(drift_per_s=1e-8))
    assert simulation.offset_ps(0) == 5000 * NS
    assert simulation.frequency(100 * S) == pytest.approx(1e-6, rel=1e-4)


@pytest.mark.parametrize("tau_s", [0.25, 1, 16, 100])
def test_wander_has_the_allan_deviation_of_a_random_walk(tau_s):
    simulation = with_bob(DAY, clock=Clock(wander=1e-8))
    phase_s = simulation.offset_ps(np.arange(600) * round(tau_s * S)) / S
    allan_deviation = np.sqrt(np.mean(np.diff(phase_s, 2) ** 2) / 2) / tau_s
    assert allan_deviation == pytest.approx(1e-8 * tau_s**0.5, rel=0.12)


def test_wander_does_not_depend_on_the_order_of_asking():
    forwards, backwards = (with_bob(DAY, clock=Clock(wander=1e-8)) for _ in range(2))
    instants_ps = [S, 40 * S, 3000 * S, 80_000 * S]
    assert (
        list(map(forwards.offset_ps, instants_ps)) == list(map(backwards.offset_ps, instants_ps[::-1]))[::-1]
    )


def test_a_temperature_swing_is_a_sine_in_frequency():
    simulation = with_bob(clock=Clock(temperature=TemperatureSwing(amplitude=2e-6, period_ps=400 * S)))
    frequencies = [simulation.frequency(t_s * S) for t_s in (100, 200, 300)]
    assert frequencies == pytest.approx([2e-6, 0, -2e-6], abs=1e-10)


def test_a_satellite_sweeps_through_its_doppler_shift():
    simulation = with_bob(satellite=SatellitePass(closest_at_ps=500 * S))
    assert simulation.offset_ps(500 * S) == pytest.approx(500 / 299_792.458 * S, abs=1)
    frequencies = [simulation.frequency(t_s * S) for t_s in (1, 500, 999)]
    assert frequencies == pytest.approx([-25.1e-6, 0, 25.1e-6], abs=0.1e-6)


@pytest.mark.parametrize("jump_ps", [50 * NS, -200 * MS])
def test_a_step_moves_the_offset_and_the_stream_stays_in_order(jump_ps):
    bob = Site(clock=Clock(steps=(Step(at_ps=900 * MS, offset_ps=jump_ps),)))
    recording = simulate(Experiment(duration_ps=2 * S, bob=bob))
    assert [recording.truth.offset_ps(t_ps) for t_ps in (899 * MS, 901 * MS)] == [0, jump_ps]
    assert np.diff(recording.times_b_ps).min() >= 0
    assert recording.times_b_ps.size == pytest.approx(50_000 * (2 + min(jump_ps, 0) / S), rel=0.02)


@pytest.mark.parametrize("tau_s", [0.01, 1, 100])
def test_white_frequency_noise_averages_down(tau_s):
    simulation = with_bob(DAY, clock=Clock(white_noise=1e-9))
    phase_s = simulation.offset_ps(np.arange(300) * round(tau_s * S)) / S
    allan_deviation = np.sqrt(np.mean(np.diff(phase_s, 2) ** 2) / 2) / tau_s
    assert allan_deviation == pytest.approx(1e-9 / tau_s**0.5, rel=0.15)


def test_hum_is_a_sine_in_phase():
    simulation = with_bob(clock=Clock(hum=(Hum(amplitude_ps=800),)))
    assert [simulation.offset_ps(t_ms * MS) for t_ms in (1005, 1010, 1015)] == [800, 0, -800]
