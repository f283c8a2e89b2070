"""How well the tracker follows links of every kind, against their truth."""

import attrs
import numpy as np
import pytest

from pairlock import ClockRow, Locked, Pairs, State
from pairlock.simulation import Beacon, Blockage, Fading, Hum, Pulses, SatellitePass, Step, TemperatureSwing
from tests.support.tracked_links import MS, NARROW, NS, US, S, follow, link, paths, smoother_limit_ps


@pytest.mark.parametrize(
    ("seconds", "pairs", "singles", "jitter_ps", "wander"),
    [
        (20, 5000, 20e3, 300, 1e-9),
        (5, 15_000, 40e3, 300, 1e-8),
        (4, 5000, 20e3, 300, 1e-7),
        (4, 2000, 10e3, 6, 1e-9),
        (30, 1500, 10e3, 45, 1e-10),
        (150, 5, 200, 300, 1e-10),
        (1.5, 500e3, 1e6, 300, 1e-8),
    ],
)
def test_the_error_is_near_the_ideal_smoothers_and_the_sigma_is_honest(
    seconds, pairs, singles, jitter_ps, wander
):
    recording = link(seconds, pairs=pairs, singles=singles, jitter_ps=jitter_ps, clock={"wander": wander})
    outcome = follow(recording, attrs.evolve(NARROW, lag_ps=S if pairs > 100 else 10 * S))
    assert outcome.rms_ps < 1.3 * smoother_limit_ps(pairs, jitter_ps, wander)
    assert 0.75 < outcome.error_over_sigma < 1.25
    assert outcome.recall > 0.99 and not outcome.losses_ps
    assert len(outcome.rows) >= 20 * seconds


def test_atomic_clocks_are_smoothed_over_a_long_lag_from_the_first_row():
    settings = attrs.evolve(NARROW, lag_ps=20 * S)
    outcomes = [
        follow(link(40, pairs=1280, singles=3000, clock={"wander": 1e-12}, seed=seed), settings)
        for seed in range(4)
    ]
    # So short a run is mostly edges, where the ideal smoother is worse than its limit too.
    assert np.mean([outcome.rms_ps for outcome in outcomes]) < 1.6 * smoother_limit_ps(1280, 300, 1e-12)
    assert max(outcome.error_over_sigma for outcome in outcomes) < 1.5


def test_a_wide_peak_among_more_accidentals_than_pairs():
    outcome = follow(link(8, singles=100e3, jitter_ps=60_000, clock={"wander": 1e-8}))
    assert outcome.recall > 0.96 and 0.6 < outcome.error_over_sigma < 1.4 and not outcome.losses_ps
    assert outcome.rows[-1].peak_fwhm_ps == pytest.approx(200 * NS, rel=0.1)


def test_rates_width_and_window_are_measured():
    outcome = follow(link(3, pairs=5000, singles=200e3))
    row, statistics = outcome.rows[-20], outcome.synchronizer.statistics()
    assert row.pairs_per_s == pytest.approx(5000, rel=0.05)
    assert row.singles_b_per_s == pytest.approx(200e3, rel=0.01)
    assert row.peak_fwhm_ps == pytest.approx(1000, rel=0.04)
    assert row.window_ps == pytest.approx(6 * 424, rel=0.05)
    assert row.accidentals_per_s == pytest.approx((~outcome.is_true).sum() / 3, rel=0.2)
    assert statistics.pairs == outcome.is_true.size
    assert abs(statistics.peak.delay_ps[statistics.peak.counts.argmax()]) < 200


@pytest.mark.parametrize(("window_ps", "recall"), [(848, 0.683), (20_000, 1.0)])
def test_a_fixed_window_is_kept(window_ps, recall):
    outcome = follow(link(3), attrs.evolve(NARROW, window_ps=window_ps))
    assert 0.9 * window_ps / 2 < np.abs(outcome.column("residual_ps")).max() <= window_ps / 2
    assert outcome.recall == pytest.approx(recall, abs=0.02)


def test_no_event_is_in_two_pairs_in_a_crowded_window():
    outcome = follow(link(1.5, pairs=20e3, singles=300e3), attrs.evolve(NARROW, window_ps=5 * US))
    assert np.all(np.diff(outcome.column("index_a")) > 0)
    assert np.unique(outcome.column("index_b")).size == outcome.is_true.size
    assert outcome.recall > 0.99


@pytest.mark.parametrize(
    "faults",
    [
        {"satellite": SatellitePass(closest_at_ps=4 * S), "path_delay_ps": 0},
        {"clock": {"temperature": TemperatureSwing(amplitude=5e-7, period_ps=7 * S)}},
        {"fading": Fading(depth_db=20, time_ps=10 * MS)},
        {"blocked": (Blockage(at_ps=3 * S, duration_ps=3 * S, transmission=0.05),)},
        {"blocked": (Blockage(at_ps=3 * S, duration_ps=150 * MS),)},
        {"dead_time_ps": 50 * NS, "afterpulse_probability": 0.1},
        {"resolution_ps": 2000},
        {"resolution_ps": 2000, "clock": {"frequency": 1e-9, "wander": 1e-11}},
    ],
    ids=[
        "satellite",
        "temperature",
        "fading",
        "dimmed",
        "blink",
        "afterpulses",
        "coarse ticks",
        "ticks in step",
    ],
)
def test_one_lock_lasts_through(faults):
    outcome = follow(link(8, **faults), attrs.evolve(NARROW, max_offset_ps=2 * MS))
    assert not outcome.losses_ps
    assert outcome.recall > 0.99 and 0.6 < outcome.error_over_sigma < 1.4


@pytest.mark.parametrize(
    ("clock", "rms_ps"),
    [({"hum": (Hum(amplitude_ps=300, period_ps=20 * MS),)}, 35), ({"white_noise": 2e-9}, 55)],
    ids=["hum", "white frequency noise"],
)
def test_a_shaken_or_rough_clock_is_followed_closely_in_few_steps(clock, rms_ps):
    outcome = follow(link(4, pairs=5000, singles=50e3, jitter_ps=90, clock=clock))
    assert outcome.rms_ps < rms_ps and 0.6 < outcome.error_over_sigma < 1.4
    assert outcome.recall > 0.99 and not outcome.losses_ps
    assert len(outcome.all(Pairs)) < 4 * 30  # a block for each step


@pytest.mark.parametrize("pairs", [1, 4])
def test_a_few_pairs_a_second_need_no_settings_but_the_limits(pairs):
    seconds, dark = 200 // pairs, Blockage(at_ps=160 // pairs * S, duration_ps=100 * S)
    clock = {"frequency": 1e-9, "wander": 1e-12}
    recording = link(seconds, pairs=pairs, singles=2000, clock=clock, blocked=(dark,))
    outcome = follow(recording, attrs.evolve(NARROW, max_frequency=2e-9), pieces=10 * seconds)
    assert outcome.recall > 0.97 and outcome.is_true.mean() > 0.9
    assert outcome.rms_ps < 150 and outcome.error_over_sigma < 1.5
    assert outcome.losses_ps == [pytest.approx(dark.at_ps, abs=6 * S / pairs)]
    assert np.median([row.pairs_per_s for row in outcome.rows]) == pytest.approx(pairs, rel=0.25)


def test_a_split_peak_is_followed_as_closely_as_a_whole_one():
    outcome = follow(link(8, jitter_ps=60, detector_delays_ps=(0, -6800, 60, -850)))
    assert outcome.errors_ps.std() < 1.5 * smoother_limit_ps(2000, 60, 1e-9)
    assert outcome.recall > 0.99
    assert outcome.rows[-1].window_ps < 2000  # the valleys are left out


@pytest.mark.parametrize("step_ps", [0, 50 * NS, -100 * US])
def test_pairs_vanish_for_5_s_and_return(step_ps):
    clock = {"steps": (Step(at_ps=4 * S, offset_ps=step_ps),)}
    outcome = follow(link(9, singles=50e3, blocked=(Blockage(at_ps=2 * S, duration_ps=5 * S),), clock=clock))
    assert outcome.losses_ps == [pytest.approx(2 * S, abs=20 * MS)]
    assert outcome.synchronizer.state is State.TRACK
    assert outcome.recall > 0.995 and outcome.error_over_sigma < 1.3
    for times_ps in (outcome.column("t_a_ps"), outcome.row_times_ps):
        assert not np.any((times_ps > 2 * S + 20 * MS) & (times_ps < 7 * S - 20 * MS))

    true_ps = outcome.recording.times_a_ps[outcome.recording.index_a]
    assert np.isin(true_ps[true_ps.searchsorted(4 * S) + np.array([-1, 0])], outcome.column("t_a_ps")).all()

    rows = outcome.all(ClockRow)
    assert np.all(np.diff([row.t_a_ps for row in rows]) > 0)
    coasted = [row for row in rows if row.state is State.HOLDOVER and row.t_a_ps < 4 * S]
    assert len(coasted) >= 9 and coasted[-1].sigma_ps > 10 * coasted[0].sigma_ps
    for row in coasted:
        assert abs(row.offset_ps - outcome.recording.truth.offset_ps(row.t_a_ps)) < 4 * row.sigma_ps


@pytest.mark.parametrize(
    ("step_ps", "faults"),
    [
        (150 * US, {}),
        (1500, {}),
        (1800, {"jitter_ps": 100, "detector_delays_ps": (900, 2700, 0, 4000)}),
        (3700, {"jitter_ps": 100, "paths": paths(-3700, 0, 3700, shares=(1, 2, 1))}),
        (100 * NS, {"singles": 80e3, "pairs": 600, "light": {"pulses": Pulses(period_ps=100 * NS)}}),
    ],
    ids=["far", "within the gate", "near to other peaks", "onto the next time bin", "onto the next tooth"],
)
def test_rows_are_right_on_both_sides_of_a_clock_step(step_ps, faults):
    at_ps = 2100 * MS
    outcome = follow(link(4, clock={"steps": (Step(at_ps=at_ps, offset_ps=step_ps),)}, **faults))
    clear = np.abs(outcome.row_times_ps - at_ps) > 70 * MS
    allowed_ps = np.array([max(4 * row.sigma_ps, 150) for row in outcome.rows])
    assert clear.sum() > 90 and np.all((np.abs(outcome.errors_ps) < allowed_ps)[clear])
    assert outcome.recall > 0.98


def test_a_beacon_that_goes_on_without_pairs_is_no_lock():
    beacon = {"beacon": Beacon(period_ps=100 * US)}
    with_pairs, without = link(2.6, light=beacon), link(2.6, pairs=0, light=beacon)
    join = {
        name: np.r_[lit[lit < 2 * S], dark[dark >= 2 * S]]
        for name in ("times_a_ps", "times_b_ps")
        for lit, dark in [(getattr(with_pairs, name), getattr(without, name))]
    }
    outcome = follow(attrs.evolve(with_pairs, **join))
    assert outcome.losses_ps == [pytest.approx(2 * S, abs=100 * MS)]
    assert len(outcome.all(Locked)) == 1 and outcome.synchronizer.state is State.HOLDOVER


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_new_lock_claims_no_row_before_its_first_pair(seed):
    # The step comes just after a row, which on so sparse a link lies after the old lock's last pair.
    clock = {"steps": (Step(at_ps=5 * S + 2 * MS, offset_ps=50 * NS),)}
    outcome = follow(link(10, pairs=80, singles=2000, clock=clock, seed=seed))
    assert len(outcome.losses_ps) == 1
    assert abs(outcome.errors_ps).max() < NS


@pytest.mark.parametrize("seed", [38, 72, 118])
def test_a_stray_near_the_start_costs_none_of_the_first_pairs(seed):
    # With these seeds, one of the first ten pairs falls just outside the window.
    recording = link(0.7, seed=seed)
    assert follow(recording).column("index_a")[0] == recording.index_a[0]
