"""The frequency state: find how a candidate's peak moves along the data."""

from collections.abc import Callable

import attrs

from pairlock.common.units import format_ratio
from pairlock.sync.search import paper
from pairlock.sync.search.candidate import CANCELLED, Candidate, Rejected


def find_frequency(candidate: Candidate, cancelled: Callable[[], bool]) -> Candidate | Rejected:
    if cancelled():
        return CANCELLED
    if candidate.correlation:
        return _from_a_later_window(candidate, candidate.correlation)
    # A cell of the joint or the sparse search has a rough slope. Single coincidences give the true one.
    window, ridge = candidate.window, candidate.ridge
    for span in () if ridge else candidate.rough.places(window):
        if cancelled():
            return CANCELLED
        if ridge := candidate.rough.look(window, span):
            break
    if ridge is None:
        return Rejected("the peak is not there in finer bins")
    reason = f"it moves by {format_ratio(ridge.path.frequency, 5)} along the data"
    return attrs.evolve(candidate, reason=reason, ridge=ridge)


def _from_a_later_window(candidate: Candidate, early: paper.CorrelationPeak) -> Candidate | Rejected:
    window, path = candidate.window, candidate.rough.path
    first, second = paper.two_windows(window.span)
    reach_ps = candidate.region.max_frequency * window.span.length_ps + 4 * early.bin_ps
    bins = 1 << int(2 * (second.length_ps + 2 * reach_ps) / early.bin_ps).bit_length()
    late = paper.offset_in(window, path, second, reach_ps, early.bin_ps / 2, bins)
    if not late.stands_out or abs(late.offset_ps) > reach_ps:
        return Rejected("the peak is not there in a later window")
    path = paper.through(path, first, attrs.evolve(early, offset_ps=0), second, late)
    return attrs.evolve(
        candidate,
        reason=f"two windows give a frequency of {format_ratio(path.frequency, 5)}",
        rough=attrs.evolve(candidate.rough, path=path),
        correlation=max(early, late, key=lambda peak: peak.bin_ps),
    )
