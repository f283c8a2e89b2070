"""The three ways of searching one window. Each is a generator that pauses between bounded pieces of work."""

import math
from collections.abc import Generator, Iterator
from contextlib import contextmanager

import attrs

from pairlock.common.units import PS_PER_S, format_duration, format_ratio
from pairlock.sync.search import joint, paper
from pairlock.sync.search.clicks import SearchWindow, Span
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.confirm import Selection
from pairlock.sync.search.grid import Grid, grids
from pairlock.sync.search.inquiry import Candidate, Inquiry, describe
from pairlock.sync.search.outcome import Lock, SearchPass, SearchRegion
from pairlock.sync.search.ridge import MAX_DRIFT_PER_S, Ridge, affordable_ps
from pairlock.sync.search.statistics import PAPER_THRESHOLD, bins_needed, pairs_needed, significance_needed
from pairlock.sync.states import State

Steps = Generator[SearchPass, None, Lock | None]

_GLANCES_PER_S = 50  # Of the search's own cost: following up then takes about a fifth of the time.
_PURSUITS = 3
_PLAIN_MARGIN = 1.5
_NINE_IN_TEN = 1.3  # Standard deviations by which a peak must beat a threshold to pass it that often.
_FEWEST_PAIRS = 100  # What the confirmation needs, however dark the background.
_MIN_REACH_PS = 1_000_000


def _centre(region: SearchRegion, span: Span) -> Path:
    return Path(region.t_ref_ps, region.offset_ps, region.frequency).at(span.middle_ps)


def _weakest(window: SearchWindow, significance: float, bins: float) -> float:
    by_noise = pairs_needed(significance + _NINE_IN_TEN, bins, window.a.per_s, window.b.per_s)
    return max(by_noise, _FEWEST_PAIRS / window.span.length_s)


def _settle(inquiry: Inquiry, window: SearchWindow, candidate: Candidate, ridge: Ridge | None) -> Lock | None:
    """The last stage of a search that has announced itself."""
    if ridge is None:
        inquiry.enter(State.COARSE_OFFSET, "the peak did not sharpen in finer bins")
        return None
    inquiry.enter(State.FINE_FIT, describe(ridge))
    lock = inquiry.pursue(window, candidate, ridge)
    if lock is None:
        inquiry.enter(State.COARSE_OFFSET, "the peak was not confirmed on the clicks held out from the fit")
    return lock


def _announce(inquiry: Inquiry, path: Path, found: str) -> None:
    inquiry.enter(State.FREQUENCY, f"{found} at {format_duration(path.offset_ps, 6)}")
    inquiry.enter(State.REFINE, f"it moves by {format_ratio(path.frequency, 5)} along the data")


def paper_rung(inquiry: Inquiry, window: SearchWindow, region: SearchRegion) -> Steps:
    """One correlation over the whole offset range, and the paper's steps from there."""
    whole = window.span
    first, second = (whole.part(end_ps, whole.length_ps / 4) for end_ps in (whole.start_ps, whole.stop_ps))
    reach_ps = region.max_offset_ps
    bin_ps = (first.length_ps + 2 * reach_ps) / paper.MAX_BINS
    centre = _centre(region, whole)
    early = paper.offset_in(window, centre, first, reach_ps, bin_ps, paper.MAX_BINS)
    usable_bins = min(first.length_ps / bin_ps, 1 / max(region.max_frequency, 1e-12))
    rung = SearchPass(
        description=f"one correlation of {format_duration(first.length_ps, 2)}",
        data_ps=whole.length_ps,
        weakest_pairs_per_s=_weakest(window, PAPER_THRESHOLD, usable_bins) / 0.75,
        share_done=1.0,
        best_significance=early.significance,
        noise_significance=significance_needed(1 / paper.MAX_BINS),
    )
    lock = _paper_steps(inquiry, window, region, first, second, early) if early.stands_out else None
    if lock is None:
        yield rung
    return lock


def _paper_steps(
    inquiry: Inquiry,
    window: SearchWindow,
    region: SearchRegion,
    first: Span,
    second: Span,
    early: paper.CorrelationPeak,
) -> Lock | None:
    path = _centre(region, window.span).moved(first, early.offset_ps)
    found = f"a peak of {early.significance:.1f} sigma at {format_duration(path.offset_ps, 6)}"
    inquiry.enter(State.FREQUENCY, found)
    reach_ps = region.max_frequency * window.span.length_ps + 4 * early.bin_ps
    bins = 1 << int(2 * (second.length_ps + 2 * reach_ps) / early.bin_ps).bit_length()
    late = paper.offset_in(window, path, second, reach_ps, early.bin_ps / 2, bins)
    if not late.stands_out or abs(late.offset_ps) > reach_ps:
        inquiry.enter(State.COARSE_OFFSET, "the peak is not there in a later window")
        return None
    path = paper.through(path, first, attrs.evolve(early, offset_ps=0), second, late)
    inquiry.enter(State.REFINE, f"two windows give a frequency of {format_ratio(path.frequency, 5)}")
    path, bin_ps = paper.iterate(window, path, first, second, max(early, late, key=lambda peak: peak.bin_ps))
    inquiry.threads.checkpoint()

    whole = window.span
    pairs_per_s = pairs_needed(
        early.significance, first.length_ps / early.bin_ps, window.a.per_s, window.b.per_s
    )
    selection = Selection(bin_ps, whole.length_ps, paper.MAX_BINS**2)
    rough = Candidate(path, 2 * bin_ps, 4 * bin_ps / whole.length_ps, MAX_DRIFT_PER_S, pairs_per_s, selection)
    span = whole.part(whole.middle_ps, min(affordable_ps(window, bin_ps, 1e5), 2e4 / pairs_per_s * PS_PER_S))
    ridge = None
    if fitted := paper.sparse_fit(window, path, span, bin_ps):
        reach_ps = max(8 * fitted[1], bin_ps / 16)
        line = Candidate(fitted[0], reach_ps, reach_ps / span.length_ps, pairs_per_s=pairs_per_s)
        ridge = inquiry.glance(window, line)
    # The cleaning needs more pairs than accidentals in a bin. Past that, only a search finds the line.
    return _settle(inquiry, window, rough, ridge or inquiry.scrutinize(window, rough))


def useful_grids(window: SearchWindow, region: SearchRegion) -> Iterator[Grid]:
    """Ever finer grids, until one shows plainly the fewest pairs that could be confirmed."""
    enough_bins = 2 * bins_needed(_FEWEST_PAIRS / window.span.length_s, window.a.per_s, window.b.per_s)
    for grid in grids(window.span, region):
        yield grid
        if grid.bins * joint.EFFICIENCY**2 >= enough_bins:
            return


def joint_rung(inquiry: Inquiry, window: SearchWindow, grid: Grid) -> Steps:
    """Every offset at every frequency, with the highest cells followed up."""
    glances = max(3.0, grid.cost_s * _GLANCES_PER_S)
    threshold = significance_needed(glances / grid.cells)
    length, width = format_duration(grid.span.length_ps, 2), format_duration(grid.bin_ps, 2)
    rung = SearchPass(
        description=f"joint search of {length} in {width} bins",
        data_ps=grid.span.length_ps,
        weakest_pairs_per_s=_weakest(window, threshold, grid.bins * joint.EFFICIENCY**2),
        share_done=0.0,
        best_significance=0.0,
        noise_significance=significance_needed(1 / grid.cells),
    )
    follow_up = _FollowUp(inquiry, window, grid, rung.noise_significance + _PLAIN_MARGIN)
    for sweep in joint.sweeps(window, grid, inquiry.threads):
        if lock := follow_up.of(sweep.cells[: math.ceil(glances * (sweep.share_done - rung.share_done))]):
            return lock
        highest = max(rung.best_significance, sweep.cells[0].significance)
        rung = attrs.evolve(rung, share_done=sweep.share_done, best_significance=highest)
        yield rung
    return None


@attrs.define
class _FollowUp:
    """Takes the highest cells of one joint search to finer bins."""

    inquiry: Inquiry
    window: SearchWindow
    grid: Grid
    plain_significance: float
    """From here on, a cell is too high to be noise."""
    highest_tooth: float = 0.0
    """The true tooth of a comb is its highest, so no cell below a rejected tooth is worth the time."""

    def of(self, cells: list[joint.Cell]) -> Lock | None:
        inquiry, window, best = self.inquiry, self.window, cells[0]
        if best.significance > max(self.plain_significance, self.highest_tooth):
            _announce(inquiry, best.path, f"a peak of {best.significance:.1f} sigma")
            wide = self._candidate(best, slack=2)
            with self._noting_teeth(best):
                if lock := _settle(inquiry, window, wide, inquiry.scrutinize(window, wide)):
                    return lock
        cells = [cell for cell in cells if cell.significance > self.highest_tooth]
        ridges = inquiry.threads.map(lambda cell: inquiry.glance(window, self._candidate(cell)), cells)
        sharp = [(cell, ridge) for cell, ridge in zip(cells, ridges, strict=True) if ridge]
        for cell, ridge in sorted(sharp, key=lambda found: -found[1].surprise)[:_PURSUITS]:
            with self._noting_teeth(cell):
                lock = inquiry.pursue(window, self._candidate(cell), ridge)
            # Most of these are noise, so the states hear only of one that holds.
            if lock:
                _announce(inquiry, cell.path, f"a peak of {cell.significance:.1f} sigma")
                inquiry.enter(State.FINE_FIT, describe(ridge))
                return lock
        return None

    @contextmanager
    def _noting_teeth(self, cell: joint.Cell) -> Iterator[None]:
        before = self.inquiry.teeth_rejected
        yield
        if self.inquiry.teeth_rejected > before:
            self.highest_tooth = max(self.highest_tooth, cell.significance)

    def _candidate(self, cell: joint.Cell, slack: float = 1) -> Candidate:
        grid, window = self.grid, self.window
        significance = max(cell.significance, 1) / joint.EFFICIENCY
        return Candidate(
            cell.path,
            max_offset_ps=1.25 * slack * grid.bin_ps,
            max_frequency=3 * slack * grid.bin_ps / grid.span.length_ps,
            # A path that bent by more than this would have left its cell.
            max_drift_per_s=min(MAX_DRIFT_PER_S, 12 * grid.bin_ps / PS_PER_S / grid.span.length_s**2),
            pairs_per_s=pairs_needed(significance, grid.bins, window.a.per_s, window.b.per_s),
            selection=Selection(grid.bin_ps, grid.span.length_ps, 4 * grid.cells),
        )


def nearby_rung(inquiry: Inquiry, window: SearchWindow, region: SearchRegion) -> Steps:
    """Single coincidences around a prediction: the most sensitive search, where the region is small."""
    span = window.span
    reach_ps = max(region.max_offset_ps, _MIN_REACH_PS)
    candidate = Candidate(_centre(region, span), reach_ps, region.max_frequency)
    affordable = affordable_ps(window, reach_ps) > span.length_ps / 64
    ridge = inquiry.scrutinize(window, candidate) if affordable else None
    if ridge and (lock := inquiry.pursue(window, candidate, ridge)):
        _announce(inquiry, ridge.path, "a peak where the model expects it,")
        inquiry.enter(State.FINE_FIT, describe(ridge))
        return lock
    yield from ()  # A generator like the others, with no progress to tell.
    return None
