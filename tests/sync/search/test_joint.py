import numpy as np
import pytest

from pairlock.sync.search import joint, tree
from pairlock.sync.search.grid import Grid, grids
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.statistics import significance_needed
from pairlock.sync.search.threads import SearchCancelled, SearchThreads
from tests.sync.search.links import MS, link, window_of

REGION = SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=30 * MS, max_frequency=250e-6)


def cells(window, grid, threads=1):
    return sorted(
        (
            cell
            for sweep in joint.sweeps(window.a, window.b, grid, SearchThreads(threads))
            for cell in sweep.cells
        ),
        reverse=True,
    )


@pytest.mark.parametrize("count", [2, 16, 64, 256])
@pytest.mark.parametrize("slope", [-0.97, -0.2, 0.0, 0.61])
def test_the_tree_finds_a_line_where_it_is(count, slope):
    middle = np.arange(count)[:, None] - (count - 1) / 2
    crossing = 400.3 + slope * middle + tree.row_delays_bins(count)[:, None]
    rows = np.rint(16 * np.sinc(np.arange(800) - crossing)).astype(np.int8)
    sums = np.concatenate([piece.copy() for _, piece in tree.Tree(*rows.shape).line_sums(rows)])
    lag, found_slope = tree.line(count, *map(int, np.unravel_index(sums.argmax(), sums.shape)))
    assert sums.shape[0] == 2 * count
    assert abs(lag - 400.3) <= 0.35 and abs(found_slope - slope) <= 1.5 / count
    # Slope 0 is the worst case: it falls between two of the tree's slopes at every level.
    assert sums.max() > (0.8 if slope else 0.75) * 16 * count * tree.INTERPOLATION_GAIN


def test_a_cell_keeps_the_stated_share_of_the_ideal_significance():
    shares = []
    for seed, frequency in enumerate(np.linspace(-240e-6, 240e-6, 12)):
        clock = {"frequency": frequency, "offset_ps": 1_234_567 * seed}
        window = window_of(link(1, 3000, clock=clock, seed=seed))
        grid = Grid(window.span, REGION, 128, 4000)
        shares.append(cells(window, grid)[0].significance / (3000 / 50e3 * np.sqrt(grid.bins)))
    assert joint.EFFICIENCY <= np.mean(shares) < 1


@pytest.mark.parametrize(("rows", "row_bins"), [(8, 4000), (16, 12_000), (4, 60_000)])
def test_every_layout_gives_the_true_path_with_any_number_of_threads(rows, row_bins):
    recorded = link(0.6, 5000, clock={"frequency": -231e-6})
    window = window_of(recorded)
    grid = Grid(window.span, REGION, rows, row_bins)
    best = cells(window, grid)[0]
    assert abs(best.path.offset_ps - recorded.truth.offset_ps(best.path.t_ref_ps)) < 0.6 * grid.bin_ps
    assert abs(best.path.frequency + 231e-6) < 2 * grid.bin_ps / window.span.length_ps
    assert cells(window, grid, threads=3)[0].path == best.path


@pytest.mark.parametrize(("singles", "row_bins"), [(50e3, 4000), (3e3, 4000), (50e3, 2**17)])
def test_noise_stays_at_the_level_that_chance_gives(singles, row_bins):
    window = window_of(link(1, 0, singles=singles))
    region = SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=5 * MS, max_frequency=1 / row_bins)
    grid = Grid(window.span, region, 32, row_bins)
    assert abs(cells(window, grid)[0].significance - significance_needed(1 / grid.cells)) < 1.5


def test_grids_get_finer_and_cover_the_whole_frequency_range():
    finer = list(grids(window_of(link(1, 0, singles=1e3)).span, REGION))
    assert [grid.bins for grid in finer] == sorted({grid.bins for grid in finer})
    for grid in finer:
        assert max(grid.band_frequencies) + 1 / grid.row_bins >= 250e-6 * (1 - 1e-9)


def test_a_search_stops_when_it_is_cancelled():
    window, threads = window_of(link(0.3, 0)), SearchThreads(2)
    threads.cancelled = lambda: True
    with pytest.raises(SearchCancelled):
        next(joint.sweeps(window.a, window.b, Grid(window.span, REGION, 16, 4000), threads))
