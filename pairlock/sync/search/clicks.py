"""The data that one rung of the search looks at."""

from bisect import bisect_left

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S


class ClickTimes:
    """Sorted times held in the buffer's own pieces, so that a long window costs no copy."""

    def __init__(self, pieces: list[Ints]) -> None:
        self._pieces = [piece for piece in pieces if piece.size]
        self._last_ps = [int(piece[-1]) for piece in self._pieces]
        self.count = sum(piece.size for piece in self._pieces)
        self.first_ps = int(self._pieces[0][0]) if self.count else 0
        self.last_ps = self._last_ps[-1] if self.count else 0

    @property
    def per_s(self) -> float:
        return (self.count - 1) * PS_PER_S / max(self.last_ps - self.first_ps, 1) if self.count else 0.0

    def earliest(self, count: int) -> Ints:
        """About this many clicks from the start."""
        return self.between(self.first_ps, self.first_ps + int(count * PS_PER_S / max(self.per_s, 1.0)))

    def between(self, start_ps: int, stop_ps: int) -> Ints:
        pieces = self._pieces[bisect_left(self._last_ps, start_ps) : bisect_left(self._last_ps, stop_ps) + 1]
        if not pieces:
            return np.empty(0, np.int64)
        pieces[0] = pieces[0][np.searchsorted(pieces[0], start_ps) :]
        pieces[-1] = pieces[-1][: np.searchsorted(pieces[-1], stop_ps)]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


@attrs.frozen
class Span:
    """A stretch of A's clock."""

    start_ps: int
    stop_ps: int

    @property
    def length_ps(self) -> int:
        return self.stop_ps - self.start_ps

    @property
    def length_s(self) -> float:
        return self.length_ps / PS_PER_S

    @property
    def middle_ps(self) -> int:
        return self.start_ps + self.length_ps // 2

    def part(self, middle_ps: int, length_ps: float) -> "Span":
        """A stretch of this length, as near to `middle_ps` as fits inside."""
        length = max(2, min(int(length_ps), self.length_ps))
        start_ps = min(max(middle_ps - length // 2, self.start_ps), self.stop_ps - length)
        return Span(start_ps, start_ps + length)


@attrs.frozen
class SearchWindow:
    """A's clicks in a span, and all of B's that could belong to them."""

    span: Span
    a: ClickTimes
    b: ClickTimes

    def accidentals(self, length_ps: float, width_ps: float) -> float:
        """How many chance coincidences a window of this width collects in this much data."""
        return self.a.per_s * self.b.per_s * length_ps * width_ps / PS_PER_S**2
