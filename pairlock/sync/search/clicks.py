"""The data that one pass of the search looks at."""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S

_BLOCK_CLICKS = 2**18
_STEP_SAMPLE = 2**14
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class ClickStream(Protocol):
    """As much of one side's clicks as a correlation needs."""

    first_ps: int
    last_ps: int

    @property
    def per_s(self) -> float: ...

    def blocks(self, start_ps: int, stop_ps: int) -> Iterator[Ints]: ...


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

    @cached_property
    def step_ps(self) -> float:
        """The tagger's step, as far as the times show it: 1 if they show none."""
        stop_ps = self.first_ps + int(_STEP_SAMPLE * PS_PER_S / max(self.per_s, 1.0))
        return _common_step_ps(np.diff(self.between(self.first_ps, stop_ps)[: 2 * _STEP_SAMPLE]))

    def between(self, start_ps: int, stop_ps: int) -> Ints:
        pieces = self.pieces(start_ps, stop_ps)
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, np.int64), *pieces])

    def pieces(self, start_ps: int, stop_ps: int) -> list[Ints]:
        """The same times as views, none of them empty."""
        pieces = self._pieces[bisect_left(self._last_ps, start_ps) : bisect_left(self._last_ps, stop_ps) + 1]
        if pieces:
            pieces[0] = pieces[0][pieces[0].searchsorted(start_ps) :]
            pieces[-1] = pieces[-1][: pieces[-1].searchsorted(stop_ps)]
        return [piece for piece in pieces if piece.size]

    def blocks(self, start_ps: int, stop_ps: int) -> Iterator[Ints]:
        """The same times in views of bounded size, so that work on a bright stream stays small."""
        for piece in self.pieces(start_ps, stop_ps):
            for first in range(0, piece.size, _BLOCK_CLICKS):
                yield piece[first : first + _BLOCK_CLICKS]


def _common_step_ps(gaps_ps: Ints) -> float:
    """Gaps are whole steps, and so are the small differences between them, but for a file's rounding.

    A pump's period does not pass for a step: clicks scatter around its pulses, and some lie between them.
    """
    if gaps_ps.size < 16:
        return 1.0
    if (exact_ps := int(np.gcd.reduce(gaps_ps[:256]))) > 1:
        return float(exact_ps)
    apart_ps = np.diff(np.sort(gaps_ps))
    for rounding_ps in (2, 9):
        clear_ps = apart_ps[apart_ps > rounding_ps].astype(np.float64)
        if not clear_ps.size or clear_ps.min() < 4 * rounding_ps:
            continue
        step_ps = float(clear_ps[clear_ps <= clear_ps.min() + 2 * rounding_ps].mean())
        steps = clear_ps[clear_ps < 8.5 * step_ps] / step_ps
        whole = np.maximum(np.rint(steps), 1)
        on_step = np.abs(steps - whole) * step_ps <= rounding_ps + whole / 2
        if steps.size >= 16 and on_step.mean() > 0.95:
            return step_ps * float(steps.sum() / whole.sum())
    return 1.0


def dither_ps(times_ps: Ints, step_ps: float) -> Ints:
    """What to add to these times to spread them evenly over a step. The same time always gets the same.

    Two taggers on one reference put all their delays on a lattice, which would look like a comb.
    """
    mixed = times_ps.astype(np.uint64) * _GOLDEN
    mixed = (mixed ^ (mixed >> np.uint64(29))) * _GOLDEN
    return np.asarray(np.rint(mixed.view(np.int64) * (step_ps / 2**64)), np.int64)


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
        length = max(2, int(min(length_ps, self.length_ps)))
        start_ps = min(max(middle_ps - length // 2, self.start_ps), self.stop_ps - length)
        return Span(start_ps, start_ps + length)

    def centred(self, length_ps: float) -> "Span":
        return self.part(self.middle_ps, length_ps)


@attrs.frozen
class SearchWindow:
    """A's clicks in a span, and all of B's that could belong to them."""

    span: Span
    a: ClickTimes
    b: ClickTimes

    @property
    def step_ps(self) -> float:
        return max(self.a.step_ps, self.b.step_ps)

    def accidentals(self, length_ps: float, width_ps: float) -> float:
        """How many chance coincidences a window of this width collects in this much data."""
        return self.a.per_s * self.b.per_s * length_ps * width_ps / PS_PER_S**2
