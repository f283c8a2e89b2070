import attrs
import numpy as np
import pytest

from pairlock.sync.search import plans, sparse
from pairlock.sync.search.clicks import Span
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.sparse import SparseGrid
from pairlock.sync.search.statistics import significance_needed
from pairlock.sync.search.threads import SearchCancelled, SearchThreads
from tests.sync.search.links import MS, SECOND, assert_right, find_on, link, window_of

US = 10**6
DISCIPLINED = {"offset_ps": 3 * MS + 4321, "frequency": -1.3e-9, "wander": 1e-12}
TWO_LIMITS = {"max_offset_ps": 5 * MS, "max_frequency": 2e-9}


def grid_over(window, region, rows):
    bin_ps = region.max_frequency * window.span.length_ps / rows
    return SparseGrid(
        window.span, region.at(window.span.middle_ps), rows, bin_ps, window.a.per_s, window.b.per_s
    )


def best_cell(window, grid, threads=1):
    return max(cell for sweep in sparse.sweeps(window, grid, SearchThreads(threads)) for cell in sweep.cells)


@pytest.mark.parametrize("singles", [(20e3, 2e3), (2e3, 20e3)])
@pytest.mark.parametrize(
    ("rows", "offset_ps", "off_centre"), [(2, -480 * US, 0.9), (16, 470 * US, -0.95), (128, 0, 0.3)]
)
def test_the_highest_cell_is_on_the_true_path_from_either_side(singles, rows, offset_ps, off_centre):
    clock = {"offset_ps": 7 * MS + offset_ps, "frequency": 100e-6 + off_centre * 1e-6, "wander": 0}
    recorded = link(1, 300, singles=singles[0], bob={"singles_per_s": singles[1]}, clock=clock)
    region = SearchRegion(
        t_ref_ps=0, offset_ps=7 * MS, max_offset_ps=500 * US, frequency=100e-6, max_frequency=1e-6
    )
    window = window_of(recorded)
    grid = grid_over(window, region, rows)
    assert grid.starts_from_b == (singles[1] < singles[0])
    path = best_cell(window, grid).path.at(window.span.middle_ps)
    assert abs(path.offset_ps - recorded.truth.offset_ps(path.t_ref_ps)) < grid.bin_ps
    assert abs(path.frequency - clock["frequency"]) < 3 * grid.bin_ps / SECOND


def test_the_parts_cover_every_offset_with_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(sparse, "_PART_CELLS", 8 * 50)
    region = SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=2 * US, max_frequency=16e-8)
    window = window_of(link(0.5, 300, singles=5e3, clock={"offset_ps": 0, "frequency": 1e-7, "wander": 0}))
    for centre_ps in range(-2 * US, 2 * US + 1, 97_561):
        grid = grid_over(window, attrs.evolve(region, offset_ps=centre_ps), 8)
        path = best_cell(window, grid, threads=1 + centre_ps % 3).path
        assert grid.parts > 5 and abs(path.at(0).offset_ps) < 3 * grid.bin_ps


def test_a_cell_keeps_the_stated_share_of_the_ideal_significance():
    region, shares = SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=20 * US, max_frequency=2e-6), []
    for seed, frequency in enumerate(np.linspace(-1.9e-6, 1.9e-6, 12)):
        recorded = link(0.5, 600, clock={"frequency": frequency, "offset_ps": 123_457 * seed}, seed=seed)
        window = window_of(recorded)
        grid = grid_over(window, region, 32)
        ideal = recorded.index_a.size / np.sqrt(window.accidentals(window.span.length_ps, grid.bin_ps))
        shares.append(best_cell(window, grid).significance / ideal)
    assert sparse.EFFICIENCY <= np.mean(shares) < 1


@pytest.mark.parametrize("resolution_ps", [1, 8000])
def test_noise_stays_at_the_level_that_chance_gives(resolution_ps):
    clock = {"offset_ps": 0, "frequency": 0, "wander": 0}
    window = window_of(link(1, 0, singles=200e3, both={"resolution_ps": resolution_ps}, clock=clock))
    grid = grid_over(
        window, SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=30 * US, max_frequency=5e-8), 16
    )
    assert abs(best_cell(window, grid).significance - significance_needed(1 / grid.cells)) < 1.2


def test_it_stops_when_it_is_cancelled():
    window, threads = window_of(link(0.3, 0)), SearchThreads(1)
    grid = grid_over(window, SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=MS, max_frequency=1e-6), 4)
    answers = iter([False, False, True])
    threads.cancelled = lambda: next(answers)
    with pytest.raises(SearchCancelled):
        next(sparse.sweeps(window, grid, threads))


@pytest.mark.parametrize(
    ("singles", "limits", "kind"),
    [
        ((2e6, 100), TWO_LIMITS, SparseGrid),
        ((1e5, 1e5), {"max_offset_ps": 500 * MS, "max_frequency": 250e-6}, plans.Grid),
    ],
)
def test_the_cheaper_method_is_chosen(singles, limits, kind):
    load = plans.Workload(
        Span(0, 8 * SECOND), lambda _: SearchRegion(t_ref_ps=0, offset_ps=0, **limits), *singles
    )
    plan = plans.best_plan(plans.all_plans(load, 2), 2, plans.USUAL_WIDTH_PS)
    assert isinstance(plan.grid, kind) and plan.cost_s <= 2


@pytest.mark.parametrize(
    ("seconds", "pairs_per_s", "singles_a", "singles_b"),
    [(33, 1.2, 2e3, 2e3), (17, 4, 300e3, 100), (17, 4, 100, 300e3)],
)
def test_a_few_pairs_a_second_lock_within_narrow_limits(seconds, pairs_per_s, singles_a, singles_b):
    recorded = link(
        seconds, pairs_per_s, singles=singles_a, bob={"singles_per_s": singles_b}, clock=DISCIPLINED
    )
    lock = find_on(recorded, **TWO_LIMITS)
    assert_right(lock, recorded, offset_ps=600, frequency=2e-10)
    assert lock.pairs_per_s * (lock.stop_ps - lock.start_ps) / SECOND < 80


def test_thirty_pairs_in_all_lock_with_nothing_known_of_the_clocks():
    recorded = link(1, 30, singles=1e3)
    assert_right(find_on(recorded, max_offset_ps=500 * MS), recorded, offset_ps=600)
