"""This node's recent clicks, kept until the synchronizer has said which of them are paired."""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Bools, Ints
from pairlock.timetags.delays import CorrectedBlock


class _Chunk(NamedTuple):
    times_ps: Ints
    detectors: NDArray[np.uint8]
    is_free: Bools


class History:
    def __init__(self) -> None:
        self.events = 0
        self._starts: list[int] = []
        self._chunks: list[_Chunk] = []
        self._settled = 0

    def add(self, block: CorrectedBlock) -> None:
        if block.times_ps.size:
            is_free = np.ones(block.times_ps.size, np.bool_)
            is_free[block.displaced - block.first_index] = False
            self._starts.append(block.first_index)
            self._chunks.append(_Chunk(block.times_ps, block.detectors, is_free))
            self.events += block.times_ps.size

    def are_free(self, indices: Ints) -> Bools:
        """Which of these events are here, unpaired, and in the place where they were recorded."""
        is_free = np.zeros(indices.size, np.bool_)
        for chunk, positions, places in self._locate(indices):
            is_free[positions] = chunk.is_free[places]
        return is_free

    def claim(self, indices: Ints) -> tuple[Ints, NDArray[np.uint8]]:
        """The times and detectors of free events, which are then free no longer."""
        times_ps, detectors = np.empty(indices.size, np.int64), np.empty(indices.size, np.uint8)
        for chunk, positions, places in self._locate(indices):
            times_ps[positions], detectors[positions] = chunk.times_ps[places], chunk.detectors[places]
            chunk.is_free[places] = False
        return times_ps, detectors

    def forget_before(self, index: int) -> None:
        self._settled = max(self._settled, index)
        count = max(bisect_right(self._starts, index) - 1, 0)
        if self._chunks and self._starts[count] + self._chunks[count].times_ps.size <= index:
            count += 1
        self.events -= sum(chunk.times_ps.size for chunk in self._chunks[:count])
        del self._starts[:count], self._chunks[:count]

    def unsettled(self) -> tuple[int, int]:
        """The first index and the number of the events whose fate is still open."""
        if not self._starts:
            return self._settled, 0
        first_index = max(self._starts[0], self._settled)
        return first_index, self.events - (first_index - self._starts[0])

    def _locate(self, indices: Ints) -> Iterator[tuple[_Chunk, Ints, Ints]]:
        """For each chunk: where its events are among the indices, and where within the chunk."""
        if not indices.size:
            return
        order = np.argsort(indices, kind="stable")
        rising = indices[order]
        first = max(bisect_right(self._starts, int(rising[0])) - 1, 0)
        for number in range(first, bisect_right(self._starts, int(rising[-1]))):
            start, chunk = self._starts[number], self._chunks[number]
            low, high = np.searchsorted(rising, (start, start + chunk.times_ps.size))
            if high > low:
                yield chunk, order[low:high], rising[low:high] - start
