import numpy as np
import pytest

from pairlock.simulation import Beacon, Blockage, Fading, Pulses
from pairlock.sync.search import plans, stacked
from pairlock.sync.search.clicks import Span
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.stacked import StackedGrid
from pairlock.sync.search.statistics import significance_needed
from pairlock.sync.search.threads import SearchCancelled, SearchThreads
from tests.sync.search.links import MS, SECOND, link, window_of

REGION = SearchRegion(t_ref_ps=0, offset_ps=7 * MS, max_offset_ps=2 * MS, frequency=1e-4, max_frequency=8e-6)


def best_cell(window, rows=16, row_bins=125_000, threads=1):
    grid = StackedGrid(window.span, REGION.at(window.span.middle_ps), rows, row_bins)
    found = stacked.sweeps(window.a, window.b, grid, SearchThreads(threads))
    return max(cell for sweep in found for cell in sweep.cells), grid


def test_a_cell_lies_on_the_true_path_with_the_stated_share_of_the_ideal_significance():
    shares = []
    for seed, place in enumerate(np.linspace(-0.97, 0.97, 10)):
        clock = {"frequency": 1e-4 + place * 8e-6, "offset_ps": 7 * MS + int(place * 2 * MS), "wander": 0}
        recorded = link(1, 1000, clock=clock, seed=seed)
        cell, grid = best_cell(window_of(recorded), threads=1 + seed % 3)
        assert abs(cell.path.offset_ps - recorded.truth.offset_ps(cell.path.t_ref_ps)) < 0.6 * grid.bin_ps
        assert abs(cell.path.frequency - clock["frequency"]) < 2 * grid.bin_ps / SECOND
        shares.append(cell.significance / (recorded.index_a.size / 50e3 * np.sqrt(grid.bins)))
    assert stacked.EFFICIENCY <= np.mean(shares) < 1


@pytest.mark.parametrize(
    "light",
    [
        {},
        {"both": {"fading": Fading(depth_db=10, time_ps=5 * MS)}},
        {"both": {"blocked": (Blockage(at_ps=200 * MS, duration_ps=300 * MS),), "dark_per_s": 0}},
    ],
    ids=["steady", "fading", "blocked"],
)
def test_noise_stays_at_the_level_that_chance_gives(light):
    cell, grid = best_cell(window_of(link(1, 0, clock={"frequency": 1e-4, "offset_ps": 7 * MS}, **light)))
    assert abs(cell.significance - significance_needed(1 / grid.cells)) < 1.5


@pytest.mark.parametrize(
    "light", [{"pulses": Pulses(period_ps=10**7)}, {"beacon": Beacon(period_ps=10**8, probability=0.3)}]
)
def test_a_comb_is_lowered_below_the_pairs(light):
    recorded = link(1, 1000, clock={"frequency": 1.03e-4, "offset_ps": 7 * MS}, light=light)
    cell, grid = best_cell(window_of(recorded))
    assert abs(cell.path.offset_ps - recorded.truth.offset_ps(cell.path.t_ref_ps)) < grid.bin_ps


def test_a_long_pass_pauses_and_can_be_cancelled(monkeypatch):
    monkeypatch.setattr(stacked, "_BINS_A_PIECE", 200_000)
    window, threads = window_of(link(0.3, 0)), SearchThreads(1)
    found = stacked.sweeps(window.a, window.b, StackedGrid(window.span, REGION, 8, 100_000), threads)
    assert next(found).share_done == 0.25
    threads.cancelled = lambda: True
    with pytest.raises(SearchCancelled):
        next(found)


def test_it_is_chosen_for_bright_singles_within_narrow_limits():
    region = SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=20 * MS, max_frequency=1e-7)
    load = plans.Workload(Span(0, 30 * SECOND), lambda _: region, 3e5, 3e5)
    assert isinstance(plans.best_plan(plans.all_plans(load, 2), 2, plans.USUAL_WIDTH_PS).grid, StackedGrid)
