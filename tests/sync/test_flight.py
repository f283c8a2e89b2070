"""A predicted range, from the table to the results."""

import attrs
import numpy as np
import pytest

from pairlock import InputError, Locked, RangeTable, Settings, State, Synchronizer
from pairlock.simulation import Blockage, SatellitePass
from pairlock.sync.flight import Flight, FlightTime
from pairlock.sync.range_table import LIGHT_KM_PER_S
from pairlock.sync.results import Pairs
from tests.support.tracked_links import MS, NARROW, NS, S, follow, link


def pass_km(seconds):
    return np.hypot(500, 7.6 * seconds)


def with_table(recording, settings=NARROW):
    time_s, range_km = recording.truth.range_table()
    return attrs.evolve(settings, range=RangeTable(time_s=time_s, range_km=range_km))


@pytest.fixture(scope="module")
def overhead():
    """The path shortens by 13 ppm, far beyond the search's limit, and the table is 50 ms late."""
    return link(5, satellite=SatellitePass(closest_at_ps=40 * S, predicted_late_ps=50 * MS))


@pytest.mark.parametrize(
    ("every_s", "decimals", "allowed_ps"), [(1, 9, 0.1), (10, 9, 1000), (1, 6, 1.5), (1, 3, 700)]
)
def test_the_curve_is_nearer_to_the_truth_than_the_tables_rounding(every_s, decimals, allowed_ps):
    rows_s, seconds = np.arange(-150, 151, every_s), np.linspace(-120, 120, 5001)
    table = RangeTable(time_s=70_000 + rows_s, range_km=pass_km(rows_s).round(decimals))
    delay_ps = FlightTime(table, 70_000 * S).delay_ps(70_000 * S + (seconds * S).astype(np.int64))
    assert np.sqrt(np.mean((delay_ps - pass_km(seconds) / LIGHT_KM_PER_S * S) ** 2)) < allowed_ps


def test_rounding_to_a_metre_does_not_shake_the_peak():
    rows_s, seconds = np.arange(-150, 151), np.arange(-120, 120, 0.25)
    table = RangeTable(time_s=rows_s, range_km=pass_km(rows_s).round(3))
    error_ps = FlightTime(table, 0).delay_ps((seconds * S).astype(np.int64))
    error_ps -= pass_km(seconds) / LIGHT_KM_PER_S * S
    # A curve through every row bends by 500 ps from one quarter of a second to the next.
    assert np.abs(np.diff(error_ps, 2)).max() < 10


def test_each_pass_of_a_table_has_its_own_curve():
    rows_s = np.arange(-20, 21)
    table = RangeTable(time_s=[*rows_s, *rows_s + 6000], range_km=[*pass_km(rows_s), *pass_km(rows_s) + 900])
    second = FlightTime(table, 5990 * S)
    expected_ps = (pass_km(-19.5) + 900) / LIGHT_KM_PER_S * S
    assert second.delay_ps(np.array([59805 * S // 10]))[0] == pytest.approx(expected_ps, abs=1)
    assert not second.covers(3000 * S) and not second.covers(0)


def test_clicks_that_arrive_in_the_same_picosecond_get_their_own_times_back():
    flight = Flight(RangeTable(time_s=[0, 10], range_km=[2000, 1000]), 0)
    t_a_ps = 5 * S + np.arange(20_000)
    arrivals_ps, indices = flight.take_out(t_a_ps, 7), 7 + np.arange(20_000)
    assert np.diff(arrivals_ps).min() == 0
    pairs = Pairs(index_a=indices, index_b=indices, t_a_ps=arrivals_ps, t_b_ps=t_a_ps, residual_ps=t_a_ps)
    assert np.array_equal(flight.put_back(pairs).t_a_ps, t_a_ps)


def test_results_include_the_path_and_keep_the_recorded_times(overhead):
    outcome, truth = follow(overhead, with_table(overhead)), overhead.truth
    [lock] = [locked.lock for locked in outcome.all(Locked)]
    assert abs(lock.offset_ps - truth.offset_ps(lock.t_ref_ps)) < 200
    assert lock.frequency == pytest.approx(truth.frequency(lock.t_ref_ps), abs=5e-9)
    assert outcome.recall > 0.99 and outcome.rms_ps < 60
    assert [row.frequency for row in outcome.rows] == pytest.approx(
        truth.frequency(outcome.row_times_ps), abs=1e-8
    )
    assert np.array_equal(outcome.column("t_a_ps"), overhead.times_a_ps[outcome.column("index_a")])

    model = outcome.synchronizer.model
    assert abs(model.offset_at(49 * S // 10) - truth.offset_ps(49 * S // 10)) < 500
    last_b_ps = overhead.times_b_ps[overhead.index_b[-200:]]
    misses_ps = outcome.synchronizer.correct("b", last_b_ps) - overhead.times_a_ps[overhead.index_a[-200:]]
    assert np.abs(misses_ps).max() < 3 * NS


def test_a_coasting_model_stays_with_the_table():
    passing = SatellitePass(closest_at_ps=40 * S)
    recording = link(
        12, satellite=passing, blocked=(Blockage(at_ps=3 * S, duration_ps=20 * S),), clock={"wander": 1e-11}
    )
    synchronizer = follow(recording, with_table(recording)).synchronizer
    assert synchronizer.state is State.HOLDOVER
    # A parabola from the time of the loss would be 500 ns off by now.
    assert abs(synchronizer.model.offset_at(12 * S) - recording.truth.offset_ps(12 * S)) < 20 * NS


def test_a_saved_model_of_the_pass_gives_a_warm_start(overhead):
    settings = with_table(overhead)
    saved = follow(overhead, settings).synchronizer.model
    elsewhere = attrs.evolve(settings, offset_ps=20 * MS)
    assert follow(overhead, elsewhere, warm_start=saved).recall > 0.99


@pytest.mark.parametrize("click_s", [0.5, 7])
def test_a_click_outside_the_table_is_refused_and_changes_nothing(click_s):
    table = RangeTable(time_s=[1, 2, 3], range_km=[500, 501, 503], name="pass.csv")
    synchronizer = Synchronizer(Settings(range=table))
    with pytest.raises(InputError, match=rf"pass.csv: A has a click at {click_s:.3f} s, outside the table"):
        synchronizer.feed("a", sorted([2 * S, round(click_s * S)]))
    synchronizer.feed("a", [S, 3 * S], first_index=0, complete_ps=9 * S)
    assert synchronizer.statistics().events_a == 2


def test_a_path_is_not_read_by_the_synchronizer_and_two_way_takes_no_table():
    with pytest.raises(InputError, match="read_range"):
        Synchronizer(Settings(range="pass.csv"))
    with pytest.raises(InputError, match="two-way"):
        Settings(range="pass.csv", two_way=True)
