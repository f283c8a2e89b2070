"""A rough copy of clicks that have left the buffer, at two bytes each.

Over wide limits the joint search costs less the longer its data is, and its bins are then microseconds wide.
"""

from collections import deque
from collections.abc import Iterable, Iterator

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer

MAX_CLICKS = 32_000_000
MIN_BIN_PS = 2**20
"""The narrowest bins for which the copy is as good as the times."""

_DROPPED_BITS = 16
_PAGE_BITS = _DROPPED_BITS + 16


@attrs.frozen(eq=False)
class _Piece:
    """The pages of 4 ms that hold clicks, how many each holds, and every click's place in its page."""

    first_ps: int
    last_ps: int
    pages: Ints
    counts: Ints
    places: NDArray[np.uint16]

    @classmethod
    def of(cls, times_ps: Ints) -> "_Piece":
        pages = times_ps >> _PAGE_BITS
        starts = np.flatnonzero(np.diff(pages, prepend=pages[0] - 1))
        places = (times_ps >> _DROPPED_BITS).astype(np.uint16)
        counts = np.diff(starts, append=pages.size)
        return cls(int(times_ps[0]), int(times_ps[-1]), pages[starts], counts, places)

    def times_ps(self) -> Ints:
        within_ps = self.places.astype(np.int64) << _DROPPED_BITS
        return np.asarray(np.repeat(self.pages << _PAGE_BITS, self.counts) + within_ps)


class RoughTimes:
    """A record as it was at one moment, which any thread may read."""

    def __init__(self, pieces: Iterable[_Piece]) -> None:
        self._pieces = list(pieces)
        self.first_ps, self.last_ps = self._pieces[0].first_ps, self._pieces[-1].last_ps
        count = sum(piece.places.size for piece in self._pieces)
        self.per_s = count * PS_PER_S / max(self.last_ps - self.first_ps, 1)

    def blocks(self, start_ps: int, stop_ps: int) -> Iterator[Ints]:
        for piece in self._pieces:
            if piece.last_ps >= start_ps and piece.first_ps < stop_ps:
                times_ps = piece.times_ps()
                begin, end = times_ps.searchsorted((start_ps, stop_ps)).tolist()
                if end > begin:
                    yield times_ps[begin:end]


class LongRecord:
    """One side's last `span_ps`, or its last `MAX_CLICKS`."""

    def __init__(self, span_ps: int) -> None:
        self._span_ps = span_ps
        self._pieces: deque[_Piece] = deque()
        self._clicks = 0
        self._copied_ps: int | None = None

    def extend(self, buffer: EventBuffer, stop_ps: int) -> None:
        if buffer.first_ps is None or buffer.complete_ps is None:
            return
        start_ps = buffer.first_ps if self._copied_ps is None else self._copied_ps
        self._copied_ps = max(start_ps, min(stop_ps, buffer.complete_ps))
        for times_ps in buffer.pieces(start_ps, self._copied_ps):
            self._pieces.append(_Piece.of(times_ps))
            self._clicks += times_ps.size
        while self._pieces and (
            self._clicks > MAX_CLICKS or self._pieces[0].last_ps < self._copied_ps - self._span_ps
        ):
            self._clicks -= self._pieces.popleft().places.size

    def snapshot(self) -> RoughTimes | None:
        return RoughTimes(self._pieces) if self._pieces else None
