"""What passes from one state of the search to the next."""

import math
from collections.abc import Iterator

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.sync.search.clicks import SearchWindow, Span
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.outcome import Peak, SearchRegion
from pairlock.sync.search.paper import CorrelationPeak
from pairlock.sync.search.ridge import MAX_DRIFT_PER_S, Box, Ridge, affordable_ps, best_ridge, largest_bend_ps

MAX_ROUGH_WIDTH_PS = 30_000_000
"""Anything wider is the swell of fading light, or the edge of the data."""

_GLANCE_PAIRS = 60
_CHEAP = 15_000  # So many clicks or coincidences cost little more than none.


@attrs.frozen
class RoughPath:
    """A clock relation, with how far the truth may be from it."""

    path: Path
    max_offset_ps: float
    max_frequency: float
    max_drift_per_s: float = MAX_DRIFT_PER_S
    pairs_per_s: float = math.inf
    """If it is real. This sets how little data the first look needs."""

    def box(self, span: Span) -> Box:
        aside_ps = abs(span.middle_ps - self.path.t_ref_ps)
        aside_s = aside_ps / PS_PER_S
        return Box(
            self.max_offset_ps + aside_ps * (self.max_frequency + self.max_drift_per_s * aside_s / 2) / 2,
            (self.max_frequency + self.max_drift_per_s * aside_s) * span.length_ps / 2,
            largest_bend_ps(span, self.max_drift_per_s),
        )

    def look(self, window: SearchWindow, span: Span) -> Ridge | None:
        ridge = best_ridge(window, self.path, span, self.box(span), MAX_ROUGH_WIDTH_PS)
        return ridge if ridge.stands_out else None

    def places(self, window: SearchWindow) -> Iterator[Span]:
        """Where to look, cheapest first. A true peak grows as its bins shrink, so a short stretch shows it.

        Later ones lie elsewhere and are longer, for light that comes and goes, or a wide peak.
        """
        whole = window.span
        longest_ps = min(whole.length_ps, affordable_ps(window, self.box(whole).reach_ps))
        length_ps = min(
            longest_ps, glance_ps(window.a.per_s, window.b.per_s, self.pairs_per_s, self.max_offset_ps)
        )
        while True:
            for share in (0.5, 0.9, 0.1) if length_ps < whole.length_ps / 2 else (0.5,):
                yield whole.part(whole.start_ps + int(share * whole.length_ps), length_ps)
            if length_ps >= longest_ps:
                return
            length_ps = min(4 * length_ps, longest_ps)


def glance_ps(a_per_s: float, b_per_s: float, pairs_per_s: float, reach_ps: float) -> float:
    """Enough data for the pairs to show, also above the accidentals of a peak that is 20 ns wide."""
    needed_s = _GLANCE_PAIRS * max(1, 2 * a_per_s * b_per_s * 20e-9 / pairs_per_s) / pairs_per_s
    cheap_s = _CHEAP / max(a_per_s * b_per_s * 2 * reach_ps / PS_PER_S, min(a_per_s, b_per_s), 1e-9)
    return max(needed_s, cheap_s) * PS_PER_S


@attrs.frozen
class NearMiss:
    """A peak that chance is unlikely to have made, but not unlikely enough."""

    ridge: Ridge
    probability: float
    data_needed_ps: float


@attrs.define
class SearchNotes:
    """What the states of one search have learnt short of a lock. One of them at a time writes to it."""

    looks: int = 0
    """Windows searched and ridges tested. Each is one more chance of a false alarm."""
    searches: int = 1
    teeth_rejected: int = 0
    tooth: Ridge | None = None
    period_ps: float | None = None
    too_wide_ps: float | None = None
    near_miss: NearMiss | None = None
    rejected: Peak | None = None


@attrs.frozen(kw_only=True, eq=False)
class Candidate:
    """A peak on its way to a lock."""

    reason: str
    """What the last state found."""
    window: SearchWindow
    region: SearchRegion
    """Where it could have turned up."""
    notes: SearchNotes
    rough: RoughPath
    correlation: CorrelationPeak | None = None
    """The peak of the paper's method, until that has been followed down to single coincidences."""
    ridge: Ridge | None = None


@attrs.frozen
class Rejected:
    reason: str


CANCELLED = Rejected("the search was cancelled")
