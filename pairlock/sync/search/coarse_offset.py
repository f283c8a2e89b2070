"""The coarse-offset state: passes over a window that look for a peak which stands out.

A pass is a generator. It pauses with its progress after each bounded piece of work, and with each candidate,
which the later states then decide.
"""

import math
from collections.abc import Iterator

import attrs

from pairlock.common.units import PS_PER_S, format_duration
from pairlock.sync.search import joint, paper, sparse, stacked
from pairlock.sync.search.candidate import Candidate, RoughPath, SearchNotes
from pairlock.sync.search.clicks import ClickStream, SearchWindow, Span
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.grid import Grid
from pairlock.sync.search.lines import Cell
from pairlock.sync.search.outcome import SearchPass, SearchRegion
from pairlock.sync.search.plans import SPARSE_FOLLOW_UP, GridPlan, PaperPlan, Plan
from pairlock.sync.search.ridge import MAX_DRIFT_PER_S, Ridge, affordable_ps
from pairlock.sync.search.statistics import gaussian_equivalent, pairs_needed, significance_needed
from pairlock.sync.search.threads import SearchThreads

Steps = Iterator[SearchPass | Candidate]

_CANDIDATES_PER_SWEEP = 3
_PLAIN_MARGIN = 1.5
_MIN_REACH_PS, _MAX_REACH_PS = 1_000_000, 100_000_000
_NEARBY_COINCIDENCES = 200_000
_NEARBY_CLICKS = 200_000


@attrs.frozen
class CoarseSearch:
    """Makes the passes over one window."""

    window: SearchWindow
    notes: SearchNotes
    threads: SearchThreads
    long: tuple[ClickStream, ClickStream] | None = None
    """Both sides' long records, for a plan that reaches back beyond the window."""

    def steps(self, plan: Plan, width_ps: float) -> Steps:
        """`width_ps` is the peak for which the pass states its sensitivity."""
        return (
            self._paper_pass(plan, width_ps)
            if isinstance(plan, PaperPlan)
            else self._grid_pass(plan, width_ps)
        )

    def _paper_pass(self, plan: PaperPlan, width_ps: float) -> Steps:
        """One correlation over the whole offset range."""
        window, region = self.window, plan.load.region
        first, centre = paper.two_windows(window.span)[0], _centre(region, window.span)
        peak = paper.offset_in(window, centre, first, region.max_offset_ps, plan.bin_ps, paper.MAX_BINS)
        if peak.stands_out:
            bins = first.length_ps / peak.bin_ps
            pairs_per_s = pairs_needed(peak.significance, bins, window.a.per_s, window.b.per_s)
            rough = RoughPath(centre.moved(first, peak.offset_ps), peak.bin_ps, region.max_frequency)
            candidate = self._candidate(
                region, attrs.evolve(rough, pairs_per_s=pairs_per_s), peak.significance
            )
            yield attrs.evolve(candidate, correlation=peak)
        description = f"one correlation of {format_duration(first.length_ps, 2)}"
        begun = _progress(description, window.span, region, plan.weakest_per_s(width_ps), paper.MAX_BINS)
        yield attrs.evolve(begun, share_done=1.0, best_significance=peak.significance)

    def _grid_pass(self, plan: GridPlan, width_ps: float) -> Steps:
        """The joint or the sparse search, and a glance at its highest cells."""
        grid, notes = plan.grid, self.notes
        if isinstance(grid, Grid):
            is_long = grid.span is plan.load.long_span
            streams = self.long if is_long and self.long else (self.window.a, self.window.b)
            name, sweeps = "joint", joint.sweeps(*streams, grid, self.threads)
        elif isinstance(grid, stacked.StackedGrid):
            name, sweeps = "joint", stacked.sweeps(self.window.a, self.window.b, grid, self.threads)
        else:
            name, sweeps = "sparse", sparse.sweeps(self.window, grid, self.threads)
        length, width = format_duration(grid.span.length_ps, 2), format_duration(grid.bin_ps, 2)
        description = f"{name} search of {length} in {width} bins"
        progress = _progress(description, grid.span, grid.region, plan.weakest_per_s(width_ps), grid.cells)
        # The true tooth of a comb is its highest, so no cell below a rejected tooth is worth the time.
        highest_tooth = 0.0
        mean = plan.load.accidentals(grid.span.length_ps, grid.bin_ps) / plan.efficiency
        share_glanced = 0.0
        for sweep in sweeps:
            quota = math.ceil(plan.glances * (sweep.share_done - share_glanced))
            share_glanced = sweep.share_done if sweep.cells else share_glanced
            cells = [
                Cell(gaussian_equivalent(cell.significance, mean), cell.path) for cell in sweep.cells[:quota]
            ]
            highest = max([progress.best_significance, *(cell.significance for cell in cells)])
            # A glance at a comb always finds a tooth, and so tells nothing.
            least = max(highest_tooth, progress.noise_significance if notes.tooth else 0)
            cells = [cell for cell in cells if cell.significance > least]
            for cell, candidate in self._followed_up(
                plan, cells, progress.noise_significance + _PLAIN_MARGIN
            ):
                if cell.significance > highest_tooth:
                    teeth = notes.teeth_rejected
                    yield candidate
                    highest_tooth = cell.significance if notes.teeth_rejected > teeth else highest_tooth
            progress = attrs.evolve(progress, share_done=sweep.share_done, best_significance=highest)
            yield progress

    def nearby_pass(self, region: SearchRegion) -> Steps:
        """Single coincidences around a model's prediction, along parabolas too, in the newest data."""
        window, whole = self.window, self.window.span
        reach_ps = max(region.max_offset_ps, _MIN_REACH_PS)
        by_clicks_ps = _NEARBY_CLICKS / min(window.a.per_s, window.b.per_s) * PS_PER_S
        length_ps = min(affordable_ps(window, reach_ps, _NEARBY_COINCIDENCES), by_clicks_ps)
        if reach_ps > _MAX_REACH_PS or length_ps < min(by_clicks_ps, whole.length_ps) / 64:
            return
        span = whole.part(whole.stop_ps, length_ps)
        rough = RoughPath(
            _centre(region, span), reach_ps, region.max_frequency + MAX_DRIFT_PER_S * span.length_s / 4
        )
        if ridge := rough.look(window, span):
            searched = attrs.evolve(region, max_offset_ps=reach_ps, max_frequency=rough.max_frequency)
            reason = f"a peak near the model's, at {format_duration(ridge.path.offset_ps, 6)}"
            yield attrs.evolve(self._candidate(searched, rough, 0), reason=reason, ridge=ridge)

    def _followed_up(
        self, plan: GridPlan, cells: list[Cell], plain: float
    ) -> Iterator[tuple[Cell, Candidate]]:
        """A cell too high to be noise is a candidate as it is. Any other must first show in finer bins."""
        region = plan.grid.region
        if cells and (best := cells[0]).significance > plain:
            yield best, self._candidate(region, self._rough(plan, best, slack=2), best.significance)
            cells = cells[1:]
        ridges = self.threads.map(lambda cell: self._glance(plan, cell), cells)
        sharp = [(cell, ridge) for cell, ridge in zip(cells, ridges, strict=True) if ridge]
        for cell, ridge in sorted(sharp, key=lambda found: -found[1].surprise)[:_CANDIDATES_PER_SWEEP]:
            yield (
                cell,
                attrs.evolve(
                    self._candidate(region, self._rough(plan, cell), cell.significance), ridge=ridge
                ),
            )

    def _glance(self, plan: GridPlan, cell: Cell) -> Ridge | None:
        window, grid, rough = self.window, plan.grid, self._rough(plan, cell)
        if not isinstance(grid, sparse.SparseGrid):
            ridge = rough.look(window, next(rough.places(window)))
        else:
            ridge = rough.look(
                window, window.span.part(grid.span.middle_ps, SPARSE_FOLLOW_UP * grid.span.length_ps)
            )
        # Where the cell's bin was no wider than the ridge, its few counts stand out just for being chosen.
        is_chosen = ridge and ridge.width_ps > grid.bin_ps / 8 and ridge.surprise < math.log(grid.cells) + 6
        return None if is_chosen else ridge

    def _rough(self, plan: GridPlan, cell: Cell, slack: float = 1) -> RoughPath:
        grid, window, bin_ps = plan.grid, self.window, plan.grid.bin_ps
        significance, bins = max(cell.significance, 1) / plan.efficiency, grid.span.length_ps / bin_ps
        return RoughPath(
            cell.path,
            # A bin may be narrower than the peak.
            max_offset_ps=slack * max(1.25 * bin_ps, min(8 * bin_ps, 100_000)),
            max_frequency=3 * slack * bin_ps / grid.span.length_ps,
            # A path that bent by more than this would have left its cell.
            max_drift_per_s=min(MAX_DRIFT_PER_S, 12 * bin_ps / PS_PER_S / grid.span.length_s**2),
            pairs_per_s=pairs_needed(significance, bins, window.a.per_s, window.b.per_s),
        )

    def _candidate(self, region: SearchRegion, rough: RoughPath, significance: float) -> Candidate:
        reason = f"a peak of {significance:.1f} sigma at {format_duration(rough.path.offset_ps, 6)}"
        return Candidate(reason=reason, window=self.window, region=region, notes=self.notes, rough=rough)


def _centre(region: SearchRegion, span: Span) -> Path:
    return Path(region.t_ref_ps, region.offset_ps, region.frequency).at(span.middle_ps)


def _progress(
    description: str, span: Span, region: SearchRegion, weakest_per_s: float, cells: int
) -> SearchPass:
    return SearchPass(
        description=description,
        data_ps=span.length_ps,
        weakest_pairs_per_s=weakest_per_s,
        share_done=0.0,
        best_significance=0.0,
        noise_significance=significance_needed(1 / cells),
        offset_ps=region.offset_ps,
        max_offset_ps=region.max_offset_ps,
        max_frequency=region.max_frequency,
    )
