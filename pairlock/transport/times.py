"""Clicks into `Times` messages and back."""

from collections.abc import Iterator

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.units import MAX_TIME_PS
from pairlock.transport import elias_fano
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.messages import Times
from pairlock.transport.settings import MAX_RESOLUTION_PS

# Where a block ends hints at the delay of its last click's detector. A cut on a coarse grid does not.
_GRID_PS = 10**9
_MAX_MESSAGE_BITS = 8 * 64_000
_WITHHELD_BITS = 16
_MAX_INDEX = 2**62


class TimesPacker:
    """Sees no detectors, so it cannot send any."""

    def __init__(self, resolution_ps: int) -> None:
        self._resolution_ps = resolution_ps
        self._grid_ps = -(-_GRID_PS // resolution_ps) * resolution_ps
        self._first_index = 0
        self._held_ps = self._withheld = np.empty(0, np.int64)
        self._complete_ps = -MAX_TIME_PS

    def pack(self, times_ps: Ints, first_index: int, complete_ps: int, withheld: Ints) -> Iterator[Times]:
        if first_index != self._first_index + self._held_ps.size:
            yield from self.flush()
            self._first_index = first_index
        self._held_ps = np.concatenate([self._held_ps, times_ps])
        self._withheld = np.concatenate([self._withheld, withheld])
        cut_ps = complete_ps - complete_ps % self._grid_ps
        if cut_ps > self._complete_ps:
            yield from self._emit(int(np.searchsorted(self._held_ps, cut_ps)), cut_ps)

    def flush(self) -> Iterator[Times]:
        if self._held_ps.size:
            yield from self._emit(self._held_ps.size, self._complete_ps)

    def _emit(self, count: int, complete_ps: int) -> Iterator[Times]:
        ticks = (self._held_ps[:count] + self._resolution_ps // 2) // self._resolution_ps
        self._held_ps = self._held_ps[count:]
        yield from self._split(ticks, complete_ps)

    def _split(self, ticks: Ints, complete_ps: int) -> Iterator[Times]:
        withheld_count = int(np.searchsorted(self._withheld, self._first_index + ticks.size))
        mean_gap = int(ticks[-1] - ticks[0]) // ticks.size if ticks.size else 0
        most_bits = ticks.size * (mean_gap.bit_length() + 2) + withheld_count * _WITHHELD_BITS
        if ticks.size > elias_fano.MAX_VALUES or most_bits > _MAX_MESSAGE_BITS:
            yield from self._split(ticks[: ticks.size // 2], self._complete_ps)
            yield from self._split(ticks[ticks.size // 2 :], complete_ps)
            return
        last_ps = int(ticks[-1]) * self._resolution_ps if ticks.size else complete_ps
        self._complete_ps = max(self._complete_ps, complete_ps, last_ps)
        message = Times(
            first_index=self._first_index,
            complete_ps=self._complete_ps,
            resolution_ps=self._resolution_ps,
            withheld=self._withheld[:withheld_count],
            ticks=ticks,
        )
        self._first_index += ticks.size
        self._withheld = self._withheld[withheld_count:]
        yield message


class TimesUnpacker:
    """Trusts nothing that the peer says."""

    def __init__(self) -> None:
        self.next_index: int | None = None
        self._complete_ps = -MAX_TIME_PS

    def unpack(self, message: Times) -> Ints:
        ticks, resolution_ps, first_index = message.ticks, message.resolution_ps, message.first_index
        if not 1 <= resolution_ps <= MAX_RESOLUTION_PS:
            raise PeerProtocolError(f"its times have a resolution of {resolution_ps} ps")
        if not (self.next_index or 0) <= first_index < _MAX_INDEX:
            raise PeerProtocolError(f"a block starts at index {first_index}, which is out of range")
        stop_index = first_index + ticks.size
        if message.withheld.size > ticks.size or np.any(
            (message.withheld < first_index) | (message.withheld >= stop_index)
        ):
            raise PeerProtocolError("a withheld index is out of range")
        ends_ps = [int(tick) * resolution_ps for tick in (*ticks[:1], *ticks[-1:])]
        course_ps = [self._complete_ps, *ends_ps, message.complete_ps]
        if course_ps != sorted(course_ps):
            raise PeerProtocolError("its times run backwards")
        self.next_index, self._complete_ps = stop_index, message.complete_ps
        return ticks * resolution_ps
