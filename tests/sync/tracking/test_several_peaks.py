"""Links with several peaks, followed by a whole synchronizer."""

import attrs
import numpy as np
import pytest

from pairlock import Locked, Pairs
from pairlock.simulation import Blockage, OpticalPath, PhaseScan, Pulses, Ringing, TwoSources
from tests.support.tracked_links import MS, NARROW, NS, US, S, follow, link, paths, smoother_limit_ps

WIDE = attrs.evolve(NARROW, max_offset_ps=3 * MS)


def current_ps(outcome):
    return [peak.delay_ps for peak in outcome.synchronizer.statistics().peaks]


def assert_whole(outcome, *, reference_ps=0, recall=0.99):
    assert not outcome.losses_ps and not outcome.has_a_click_twice
    assert outcome.recall > recall and outcome.is_true.mean() > 0.95
    assert np.mean(np.abs(outcome.label_errors_ps) > 400) < 0.003
    misses = (outcome.errors_ps - reference_ps) / [row.sigma_ps for row in outcome.rows]
    assert 0.45 < np.sqrt(np.mean(misses**2)) < 1.5


def test_all_peaks_time_the_clock_and_are_delivered_with_their_delays():
    delays_ps = (-2 * MS, -4000, 0, 4000, 2 * MS)
    outcome = follow(link(5, pairs=5000, paths=paths(*delays_ps, shares=(2, 2, 3, 2, 2))), WIDE)
    assert_whole(outcome)
    assert outcome.errors_ps.std() < 1.3 * smoother_limit_ps(5000, 300, 1e-9)
    assert np.all(np.diff(outcome.column("index_a")) > 0)
    assert np.unique(outcome.column("peak_ps")).size <= 7  # the labels are steady

    offsets_ps = np.interp(
        outcome.column("t_a_ps"), outcome.row_times_ps, [r.offset_ps for r in outcome.rows]
    )
    parts_ps = offsets_ps + outcome.column("peak_ps") + outcome.column("residual_ps")
    assert np.median(np.abs(outcome.column("t_b_ps") - outcome.column("t_a_ps") - parts_ps)) < 4

    peaks = outcome.synchronizer.statistics().peaks
    assert [peak.delay_ps for peak in peaks] == pytest.approx(np.array(delays_ps) * (1 + 1.5e-6), abs=90)
    assert [peak.pairs_per_s * 11 / 5000 for peak in peaks] == pytest.approx([2, 2, 3, 2, 2], rel=0.2)
    assert all(abs(peak.histogram.delay_ps[peak.histogram.counts.argmax()]) < 400 for peak in peaks)


def test_the_results_do_not_depend_on_how_the_streams_are_cut():
    late = OpticalPath(delay_ps=MS, opens_at_ps=1500 * MS)
    recording = link(3, paths=(*paths(0, -MS, shares=(2, 1)), late))
    whole, cut = (follow(recording, WIDE, pieces=pieces) for pieces in (1, 1500))
    assert whole.rows == cut.rows
    for name in ("index_a", "index_b", "peak_ps"):
        assert np.array_equal(whole.column(name), cut.column(name))


def test_no_click_is_in_two_pairs_when_wide_windows_of_far_peaks_are_crowded():
    recording = link(1.5, pairs=20e3, singles=300e3, paths=paths(0, -1500 * US, shares=(2, 1)))
    outcome = follow(recording, attrs.evolve(WIDE, window_ps=2 * US))
    assert not outcome.has_a_click_twice and outcome.recall > 0.98


def test_a_scanned_phase_does_not_move_the_offset():
    middle = OpticalPath(share=2, scan=PhaseScan(period_ps=3 * S))
    assert_whole(follow(link(7, pairs=4000, paths=(*paths(-3000, 3000), middle))))


def test_the_offset_stays_with_a_peak_that_has_gone_and_its_accidentals_are_not_delivered():
    first = OpticalPath(share=3, closes_at_ps=2 * S)
    outcome = follow(link(6, singles=100e3, paths=(first, *paths(50 * NS))))
    assert_whole(outcome)
    assert current_ps(outcome) == pytest.approx([50 * NS], abs=100)
    assert np.all(outcome.column("peak_ps")[outcome.column("t_a_ps") > 3 * S] > 0)


@pytest.mark.parametrize("delay_ps", [40 * NS, -1700 * US])
def test_a_peak_that_comes_later_is_taken_up(delay_ps):
    outcome = follow(link(12, paths=(*paths(0), OpticalPath(delay_ps=delay_ps, opens_at_ps=2 * S))), WIDE)
    assert len(outcome.all(Locked)[0].peaks) == 1
    assert_whole(outcome, recall=0.95)
    assert current_ps(outcome) == pytest.approx(sorted([0, delay_ps * (1 + 1.5e-6)]), abs=100)


def test_pairs_that_move_to_a_new_peak_are_not_lost():
    moving = (
        OpticalPath(delay_ps=9 * NS, closes_at_ps=2 * S),
        OpticalPath(delay_ps=700 * US, opens_at_ps=2 * S),
    )
    assert_whole(follow(link(4, pairs=4000, paths=(*paths(0, shares=[2]), *moving))))


def test_peaks_that_merge_into_the_reference_leave_one():
    spools = [
        OpticalPath(delay_ps=delay_ps, closes_at_ps=2 * S) for delay_ps in (980 * NS, 1011 * NS, 2 * US)
    ]
    outcome = follow(link(4, paths=(*paths(0), *spools)))
    assert_whole(outcome)
    assert current_ps(outcome) == [0]


def test_time_bins_one_period_of_the_pump_apart():
    site = {"dark_per_s": 0, "singles_per_s": 150e3}
    light, bins = {"pulses": Pulses(period_ps=10 * NS)}, paths(-10 * NS, 0, 10 * NS, shares=(1, 2, 1))
    outcome = follow(link(3, pairs=16e3, jitter_ps=100, light=light, alice=site, paths=bins, **site))
    assert_whole(outcome)
    assert outcome.rows[-10].pairs_per_s == pytest.approx(16e3, rel=0.05)


def test_after_an_outage_the_offset_is_that_of_the_same_peak():
    before, after = OpticalPath(share=4, closes_at_ps=2 * S), OpticalPath(share=0.4, opens_at_ps=2 * S)
    blocked = (Blockage(at_ps=1500 * MS, duration_ps=S),)
    outcome = follow(link(4, pairs=4000, paths=(before, after, *paths(80 * NS)), blocked=blocked))
    assert len(outcome.losses_ps) == 1 and np.abs(outcome.errors_ps).max() < 300 and outcome.recall > 0.99


def test_a_double_click_gives_no_pairs():
    outcome = follow(link(3, alice={"ringing": Ringing(delay_ps=16_400)}))
    assert_whole(outcome)
    (warning,) = outcome.synchronizer.statistics().warnings
    assert current_ps(outcome) == [0] and "A clicks twice" in warning


@pytest.mark.parametrize("drift", [1e-12, 1e-10, 2e-9])
def test_two_way_follows_peaks_that_drift_apart(drift):
    recording = link(10, light={"two_way": TwoSources(path_delay_ps=245 * US, drift=drift)})
    outcome = follow(recording, attrs.evolve(WIDE, two_way=True))
    assert outcome.recall > 0.99 and not outcome.losses_ps
    clock, sigma_clock, path, sigma_path = np.array([attrs.astuple(row.two_way) for row in outcome.rows]).T
    times_ps = outcome.row_times_ps
    clock_error, path_error = (
        clock - recording.truth.offset_ps(times_ps),
        path - recording.truth.path_delay_ps(times_ps),
    )
    assert np.sqrt(np.mean(clock_error**2)) < 1.5 * smoother_limit_ps(2000, 300, 1e-9)
    assert 0.6 < np.sqrt(np.mean((clock_error / sigma_clock) ** 2)) < 1.4
    assert np.sqrt(np.mean((path_error / sigma_path) ** 2)) < 1.8 and np.median(sigma_path) < 30


def test_drifting_peaks_are_followed_without_two_way_too():
    outcome = follow(link(8, light={"two_way": TwoSources(path_delay_ps=245 * US, drift=4e-10)}), WIDE)
    assert outcome.recall > 0.99 and not outcome.losses_ps and outcome.rows[-1].two_way is None
    assert np.mean(np.abs(outcome.label_errors_ps) > 400) < 0.003


def test_two_way_on_one_peak_gives_pairs_and_a_warning_but_no_figures():
    outcome = follow(link(1.5), attrs.evolve(NARROW, two_way=True))
    assert outcome.all(Pairs) and all(row.two_way is None for row in outcome.rows)
    (warning,) = outcome.synchronizer.statistics().warnings
    assert "needs two peaks" in warning
