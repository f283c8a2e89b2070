"""What each way of searching a window would cost and how faint a link it would find, and the best of them.

Costs are rough CPU times. They only order and pace the passes: no result depends on the machine.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.sync.search import joint, long_record, paper, sparse, stacked
from pairlock.sync.search.candidate import glance_ps
from pairlock.sync.search.clicks import Span
from pairlock.sync.search.confirm import MAX_FALSE_ALARM
from pairlock.sync.search.grid import Grid, grids
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.sparse import SparseGrid
from pairlock.sync.search.stacked import StackedGrid
from pairlock.sync.search.statistics import PAPER_THRESHOLD, largest_excess, pairs_needed

USUAL_WIDTH_PS = 2500.0
"""The window that holds most of an ordinary peak, with its detectors' cables."""
SPARSE_FOLLOW_UP = 3
"""A cell of the sparse search is checked on this many times the data that it was found in."""

_S_PER_PASS = 2e-3
_S_PER_CLICK = 4e-9
_S_PER_BIN = 14e-9
_S_PER_FFT_SAMPLE = 3.5e-9
_S_PER_ROW_LAG, _S_PER_ROW_LAG_LEVEL = 2e-9, 0.35e-9
_S_PER_DELAY = 3.5e-9
_S_PER_LOOKUP = 35e-9
_S_PER_COINCIDENCE = 40e-9
_S_PER_GLANCE = 2e-3
_S_PER_STACKED_SAMPLE, _S_PER_ROW_SAMPLE, _S_PER_LAID_CLICK = 8e-9, 22e-9, 22e-9
_CACHED_SAMPLES = 2**19  # A transform of this size costs twice as much a sample as a short one.
_FOLLOW_UP_SHARE = 0.2
_FINELY_PLANNED_S = 0.1

_EFFICIENCIES = {Grid: joint.EFFICIENCY, StackedGrid: stacked.EFFICIENCY, SparseGrid: sparse.EFFICIENCY}
_NINE_IN_TEN = 1.3  # Standard deviations by which a peak must beat a threshold to pass it that often.
_IN_WINDOW = 0.85  # The share of a peak that its best window holds.
_LOG_REFINEMENTS = 20.0  # About what the confirmation allows for sliding windows, bends, widths and repeats.
_CRYSTAL_WANDER = 1e-9
_NARROWEST_BIN_PS = 50.0


@attrs.frozen(slots=False)
class Workload:
    """A window as far as planning needs to know it."""

    span: Span
    region_for: Callable[[Span], SearchRegion]
    a_per_s: float
    b_per_s: float
    long_span: Span | None = None
    """What the long record holds, where that is more."""

    @cached_property
    def region(self) -> SearchRegion:
        return self.region_for(self.span)

    def accidentals(self, length_ps: float, width_ps: float) -> float:
        return self.a_per_s * self.b_per_s * length_ps * width_ps / PS_PER_S**2

    def clicks_cost_s(self, length_ps: float, region: SearchRegion, a_times: int = 1) -> float:
        clicks = a_times * self.a_per_s * length_ps + self.b_per_s * (length_ps + 2 * region.max_offset_ps)
        return clicks / PS_PER_S * _S_PER_CLICK

    def look_cost_s(self, length_ps: float, reach_ps: float) -> float:
        length_ps = min(length_ps, self.span.length_ps)
        lookups = min(self.a_per_s, self.b_per_s) * length_ps / PS_PER_S
        listed = self.accidentals(length_ps, 2 * reach_ps)
        return _S_PER_GLANCE + lookups * _S_PER_LOOKUP + listed * _S_PER_COINCIDENCE

    def smear_ps(self, length_ps: float) -> float:
        """How far the clocks may wander from a straight line. Those known to be close are steady too."""
        wander = min(_CRYSTAL_WANDER, self.region.max_frequency / 1000)
        return wander * math.pow(length_ps / PS_PER_S, 1.5) / 4 * PS_PER_S

    def confirmable_per_s(self, width_ps: float) -> float:
        """The counting limit: the faintest link that the window could confirm, however it was found."""
        region, length_ps = self.region, self.span.length_ps
        paths = (1 + 2 * region.max_offset_ps / width_ps) * (
            1 + region.max_frequency * length_ps / 2 / width_ps
        )
        log_trials = math.log(paths / MAX_FALSE_ALARM) + _LOG_REFINEMENTS
        return (
            _pairs_to_show(self.accidentals(length_ps, width_ps), log_trials)
            / _IN_WINDOW
            / self.span.length_s
        )


def _pairs_to_show(accidentals: float, log_trials: float) -> float:
    # A tail is some ten times smaller than Chernoff's bound on it.
    excess = largest_excess(accidentals, log_trials - 2.5)
    return excess + _NINE_IN_TEN * math.sqrt(accidentals + excess)


@attrs.frozen
class PaperPlan:
    """One correlation of the first quarter of the window."""

    load: Workload

    @property
    def bin_ps(self) -> float:
        return (self.load.span.length_ps / 4 + 2 * self.load.region.max_offset_ps) / paper.MAX_BINS

    @property
    def cost_s(self) -> float:
        load = self.load
        return (
            _S_PER_PASS
            + 4 * paper.MAX_BINS * _S_PER_BIN
            + load.clicks_cost_s(load.span.length_ps / 4, load.region)
        )

    def weakest_per_s(self, width_ps: float) -> float:
        load = self.load
        bins = min(load.span.length_ps / 4 / self.bin_ps, 1 / max(load.region.max_frequency, 1e-12))
        found = pairs_needed(PAPER_THRESHOLD + _NINE_IN_TEN, bins, load.a_per_s, load.b_per_s) / 0.75
        return max(found, load.confirmable_per_s(width_ps))


@attrs.frozen
class GridPlan:
    """A joint or a sparse search, and the glances at its highest cells."""

    load: Workload
    grid: Grid | StackedGrid | SparseGrid
    search_cost_s: float

    @property
    def cost_s(self) -> float:
        return self.search_cost_s * (1 + _FOLLOW_UP_SHARE) + _S_PER_GLANCE

    @property
    def efficiency(self) -> float:
        return _EFFICIENCIES[type(self.grid)]

    @property
    def glances(self) -> float:
        load, grid = self.load, self.grid
        length_ps: float = SPARSE_FOLLOW_UP * grid.span.length_ps
        if not isinstance(grid, SparseGrid):
            pairs_per_s = pairs_needed(PAPER_THRESHOLD, grid.bins, load.a_per_s, load.b_per_s)
            length_ps = glance_ps(load.a_per_s, load.b_per_s, pairs_per_s, grid.bin_ps)
        return max(1.0, _FOLLOW_UP_SHARE * self.search_cost_s / load.look_cost_s(length_ps, 2 * grid.bin_ps))

    def found_per_s(self, width_ps: float) -> float:
        """The faintest link whose cell would be among those that get a glance."""
        load, grid = self.load, self.grid
        spread_ps = math.hypot(width_ps, load.smear_ps(grid.span.length_ps)) / _IN_WINDOW**2
        window_ps = math.hypot(grid.bin_ps / self.efficiency**2, spread_ps)
        accidentals = load.accidentals(grid.span.length_ps, window_ps)
        return _pairs_to_show(accidentals, math.log(grid.cells / self.glances)) / grid.span.length_s

    def weakest_per_s(self, width_ps: float) -> float:
        return max(self.found_per_s(width_ps), self.load.confirmable_per_s(width_ps))


Plan = PaperPlan | GridPlan


def _lines_cost_s(rows: int, lags: int) -> float:
    return rows * lags * (_S_PER_ROW_LAG + math.log2(rows) * _S_PER_ROW_LAG_LEVEL)


def joint_plans(load: Workload, budget_s: float) -> Iterator[GridPlan]:
    """Those within the budget, and the cheapest for each length of data even if it is not."""
    # A bright stream costs more to read than to correlate, so a part of it may do better than the whole.
    is_bright = load.clicks_cost_s(load.span.length_ps, load.region) > budget_s / 4
    spans = [load.span.centred(load.span.length_ps / part) for part in ((1, 4, 16) if is_bright else (1,))]
    for span in [*spans, load.long_span] if load.long_span else spans:
        region = load.region_for(span)
        for number, grid in enumerate(grids(span, region)):
            samples = (grid.bands + 1) * grid.bins + grid.lags
            cost_s = _S_PER_PASS + samples * _S_PER_BIN + grid.fft_samples * _S_PER_FFT_SAMPLE
            cost_s += grid.bands * _lines_cost_s(grid.rows, grid.lags + grid.rows)
            plan = GridPlan(load, grid, cost_s + load.clicks_cost_s(span.length_ps, region, grid.bands))
            if (number and plan.cost_s > budget_s) or (
                span is load.long_span and grid.bin_ps < long_record.MIN_BIN_PS
            ):
                break
            yield plan


def stacked_plans(load: Workload, budget_s: float) -> Iterator[GridPlan]:
    # More data means wider bins and so fewer lags, but more clicks to lay.
    for span in (load.span.centred(load.span.length_ps / part) for part in (1, 2, 4, 16)):
        for grid in stacked.stacked_grids(span, load.region_for(span)):
            clicks = (load.a_per_s + load.b_per_s * grid.fft_samples / grid.bins) * span.length_s
            cost_s = _S_PER_PASS + clicks * _S_PER_LAID_CLICK + _lines_cost_s(grid.rows, grid.lags)
            samples = grid.fft_samples * (1 + (grid.fft_size / _CACHED_SAMPLES) ** 2)
            cost_s += samples * (_S_PER_STACKED_SAMPLE + _S_PER_ROW_SAMPLE / grid.blocks)
            if (plan := GridPlan(load, grid, cost_s)).cost_s > budget_s:
                break
            yield plan


def sparse_plans(load: Workload, budget_s: float) -> Iterator[GridPlan]:
    # Planning itself takes time, which a small budget does not repay.
    for halvings in range(0, 18, 1 if budget_s > _FINELY_PLANNED_S else 3):
        span = load.span.centred(load.span.length_ps / 2 ** (halvings / 2))
        region = load.region_for(span)
        delays = load.accidentals(span.length_ps, 2 * region.max_offset_ps)
        if delays * _S_PER_DELAY > budget_s:
            continue
        for rows, bin_ps in _sparse_shapes(region.max_frequency * span.length_ps):
            while load.accidentals(span.length_ps / rows, bin_ps) > sparse.MAX_MEAN_COUNT:
                rows *= 2
            if rows > sparse.MAX_ROWS:
                continue
            grid = SparseGrid(span, region, rows, bin_ps, load.a_per_s, load.b_per_s)
            if grid.starts < 16 or grid.clicks > sparse.MAX_CLICKS:
                break
            lags = grid.lags + grid.parts * rows
            cost_s = (
                grid.parts * (_S_PER_PASS + grid.starts * 2 * _S_PER_LOOKUP)
                + grid.clicks * 2 * _S_PER_CLICK
                + lags * grid.starts * grid.partners_per_bin * _S_PER_DELAY
                + _lines_cost_s(rows, lags)
            )
            if (plan := GridPlan(load, grid, cost_s)).cost_s <= budget_s:
                yield plan
            elif _lines_cost_s(rows, lags) > budget_s:
                break


def _sparse_shapes(parting_ps: float) -> Iterator[tuple[int, float]]:
    """(rows, bin) with ever narrower bins, for clocks that may part by this much along the data."""
    bin_ps = 2.0**19
    while bin_ps >= max(parting_ps / 1.5, _NARROWEST_BIN_PS):
        yield 2, bin_ps
        bin_ps /= 2
    rows = 2
    while rows <= sparse.MAX_ROWS and parting_ps / rows >= _NARROWEST_BIN_PS:
        yield rows, parting_ps / rows
        rows *= 2


def best_plan(plans: list[GridPlan], budget_s: float, width_ps: float) -> GridPlan | None:
    """The one within the budget that finds the faintest link, and no dearer one than that needs."""
    within = [plan for plan in plans if plan.cost_s <= budget_s]
    if not within:
        return None
    # To find what could not be confirmed is no gain.
    enough_per_s = within[0].load.confirmable_per_s(width_ps) / 1.5

    def demerit(plan: GridPlan) -> float:
        # The width is a guess, so of plans that do about as well, the one that forgives a wider peak wins.
        usual, wider = (max(plan.found_per_s(times * width_ps), enough_per_s) for times in (1, 4))
        return math.pow(usual, 0.75) * math.pow(wider, 0.25) * math.pow(plan.cost_s, 0.05)

    return min(within, key=demerit)


def all_plans(load: Workload, budget_s: float) -> list[GridPlan]:
    if budget_s < 2 * (_S_PER_PASS + _S_PER_GLANCE):
        return []
    return [*joint_plans(load, budget_s), *stacked_plans(load, budget_s), *sparse_plans(load, budget_s)]
