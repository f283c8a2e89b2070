"""The refine state: narrow a candidate's bins down to the peak's own width."""

from collections.abc import Callable

import attrs

from pairlock.common.units import PS_PER_S, format_duration
from pairlock.sync.search import paper
from pairlock.sync.search.candidate import CANCELLED, MAX_ROUGH_WIDTH_PS, Candidate, Rejected, RoughPath
from pairlock.sync.search.ridge import Ridge, affordable_ps, narrowed, one_peak

MAX_WIDTH_PS = 1_500_000


def refine(candidate: Candidate, cancelled: Callable[[], bool]) -> Candidate | Rejected:
    if candidate.correlation and not cancelled():
        candidate = _by_the_paper(candidate, candidate.correlation, cancelled)
    if cancelled():
        return CANCELLED
    if candidate.ridge is None:
        return Rejected("the peak did not sharpen in finer bins")
    ridge = narrowed(candidate.window, candidate.ridge, MAX_ROUGH_WIDTH_PS)
    if ridge.width_ps > MAX_WIDTH_PS:
        ridge = one_peak(candidate.window, ridge)
    width, length = format_duration(ridge.width_ps, 2), format_duration(ridge.span.length_ps, 2)
    if ridge.width_ps > MAX_WIDTH_PS:
        return Rejected(f"the peak stays {width} wide, which is too wide for pairs")
    return attrs.evolve(candidate, reason=f"the peak sharpens to {width} in {length} of data", ridge=ridge)


def _by_the_paper(
    candidate: Candidate, peak: paper.CorrelationPeak, cancelled: Callable[[], bool]
) -> Candidate:
    """Correlate in ever narrower bins, then pair single clicks and fit a line."""
    window, whole, pairs_per_s = candidate.window, candidate.window.span, candidate.rough.pairs_per_s
    path, bin_ps = paper.iterate(window, candidate.rough.path, *paper.two_windows(whole), peak)
    rough = RoughPath(path, 2 * bin_ps, 4 * bin_ps / whole.length_ps, pairs_per_s=pairs_per_s)
    span = whole.centred(min(affordable_ps(window, bin_ps, 1e5), 1e4 / pairs_per_s * PS_PER_S))
    ridge: Ridge | None = None
    if fitted := paper.sparse_fit(window, path, span, bin_ps):
        reach_ps = max(8 * fitted[1], bin_ps / 16)
        line = RoughPath(fitted[0], reach_ps, reach_ps / span.length_ps, pairs_per_s=pairs_per_s)
        ridge = line.look(window, next(line.places(window)))
    # The cleaning needs more pairs than accidentals in a bin. Past that, only a search finds the line.
    for place in rough.places(window):
        if ridge or cancelled():
            break
        ridge = rough.look(window, place)
    return attrs.evolve(candidate, rough=rough, correlation=None, ridge=ridge)
