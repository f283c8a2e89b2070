"""One side's recent click times."""

import copy
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S

_SMALL_CHUNK = 4096


class Run(NamedTuple):
    """Consecutive events of one stream."""

    first_index: int
    times_ps: Ints


class EventBuffer:
    """Sorted times in chunks that are never written to, so that a search may read them from a thread."""

    def __init__(self) -> None:
        self._chunks: list[Run] = []
        self._last_times_ps: list[int] = []
        self.first_ps: int | None = None
        """The time from which nothing has been discarded. None until the first event."""
        self.complete_ps: int | None = None
        """Every event before this time has arrived."""
        self.ended = False
        self.size = 0
        self.next_index = 0

    @property
    def first_index(self) -> int:
        return self._chunks[0].first_index if self._chunks else self.next_index

    @property
    def span_ps(self) -> int:
        return 0 if self.first_ps is None or self.complete_ps is None else self.complete_ps - self.first_ps

    def append(self, times_ps: Ints, first_index: int | None = None) -> None:
        chunk = Run(self.next_index if first_index is None else first_index, times_ps)
        self.next_index = chunk.first_index + times_ps.size
        if not times_ps.size:
            return
        if self._chunks and self._chunks[-1].times_ps.size + times_ps.size < _SMALL_CHUNK:
            last = self._chunks[-1]
            if last.first_index + last.times_ps.size == chunk.first_index:
                chunk = Run(last.first_index, np.concatenate([last.times_ps, times_ps]))
                del self._chunks[-1], self._last_times_ps[-1]
        self._chunks.append(chunk)
        self._last_times_ps.append(int(times_ps[-1]))
        self.size += times_ps.size
        self.first_ps = int(times_ps[0]) if self.first_ps is None else self.first_ps
        self.advance(int(times_ps[-1]))

    def advance(self, complete_ps: int) -> None:
        self.complete_ps = complete_ps if self.complete_ps is None else max(self.complete_ps, complete_ps)

    def covers(self, time_ps: int) -> bool:
        """Whether no more events can come before this time."""
        return self.ended or (self.complete_ps is not None and self.complete_ps >= time_ps)

    def rate_per_s(self, start_ps: int, stop_ps: int) -> float:
        """Over as much of this time as the buffer holds."""
        if self.first_ps is None or self.complete_ps is None:
            return 0.0
        start_ps, stop_ps = max(start_ps, self.first_ps), min(stop_ps, self.complete_ps)
        return self.count(start_ps, stop_ps) * PS_PER_S / (stop_ps - start_ps) if stop_ps > start_ps else 0.0

    def runs(self, start_ps: int, stop_ps: int) -> Iterator[Run]:
        """The events in [start_ps, stop_ps), as views: nothing is copied."""
        for position in range(bisect_left(self._last_times_ps, start_ps), len(self._chunks)):
            first_index, times_ps = self._chunks[position]
            if times_ps[0] >= stop_ps:
                return
            begin, end = times_ps.searchsorted((start_ps, stop_ps)).tolist()
            if end > begin:
                yield Run(first_index + begin, times_ps[begin:end])

    def pieces(self, start_ps: int, stop_ps: int) -> list[Ints]:
        return [run.times_ps for run in self.runs(start_ps, stop_ps)]

    def count(self, start_ps: int, stop_ps: int) -> int:
        return sum(run.times_ps.size for run in self.runs(start_ps, stop_ps))

    def time_of(self, position: int) -> int:
        """The time of the event that has `position` held events before it."""
        for _, times_ps in self._chunks:
            if position < times_ps.size:
                return int(times_ps[position])
            position -= times_ps.size
        raise IndexError(position)

    def discard_before(self, time_ps: int) -> int:
        """Forget earlier events, and say how many they were."""
        if self.first_ps is None or self.complete_ps is None or time_ps <= self.first_ps:
            return 0
        self.first_ps = min(time_ps, self.complete_ps)
        whole = bisect_left(self._last_times_ps, time_ps)
        count = sum(chunk.times_ps.size for chunk in self._chunks[:whole])
        del self._chunks[:whole], self._last_times_ps[:whole]
        if self._chunks:
            first_index, times_ps = self._chunks[0]
            part = int(times_ps.searchsorted(time_ps))
            self._chunks[0] = Run(first_index + part, times_ps[part:])
            count += part
        self.size -= count
        return count

    def snapshot(self) -> Self:
        """The buffer as it is now, for another thread. The times are shared."""
        twin = copy.copy(self)
        twin._chunks, twin._last_times_ps = self._chunks.copy(), self._last_times_ps.copy()
        return twin

    def ended_at(self, time_ps: int) -> Self:
        """A snapshot that tells a search to stop at this time."""
        twin = self.snapshot()
        twin.complete_ps, twin.ended = time_ps, True
        return twin
