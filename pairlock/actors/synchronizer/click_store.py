"""This node's recent clicks, kept until the synchronizer has said which of them are paired."""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.actors.blocks import stop_index
from pairlock.common.arrays import Bools, Ints
from pairlock.timetags.correction.corrector import CorrectedBlock


class _Chunk(NamedTuple):
    block: CorrectedBlock
    is_free: Bools


class ClickStore:
    def __init__(self) -> None:
        self.events = 0
        self._starts: list[int] = []
        self._chunks: list[_Chunk] = []
        self._settled = 0
        self._unclaimed = 0

    def add(self, block: CorrectedBlock) -> None:
        if block.times_ps.size:
            is_free = np.ones(block.times_ps.size, np.bool_)
            is_free[block.displaced - block.first_index] = False
            self._starts.append(block.first_index)
            self._chunks.append(_Chunk(block, is_free))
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
            times_ps[positions], detectors[positions] = (
                chunk.block.times_ps[places],
                chunk.block.detectors[places],
            )
            chunk.is_free[places] = False
        self._unclaimed = max(self._unclaimed, int(indices.max(initial=-1)) + 1)
        return times_ps, detectors

    def forget_before(self, index: int) -> None:
        self._settled = max(self._settled, index)
        count = max(bisect_right(self._starts, index) - 1, 0)
        if self._chunks and self._starts[count] + self._chunks[count].is_free.size <= index:
            count += 1
        self.events -= sum(chunk.is_free.size for chunk in self._chunks[:count])
        del self._starts[:count], self._chunks[:count]

    def unsettled(self) -> tuple[int, int]:
        """The first index and the number of the events whose fate is still open."""
        if not self._starts:
            return self._settled, 0
        first_index = max(self._starts[0], self._settled)
        return first_index, self.events - (first_index - self._starts[0])

    def forget_oldest(self) -> tuple[int, int]:
        """Give up a block whose fate is still open. Returns the first index and the number of its events."""
        first_index, stop = max(self._starts[0], self._settled), stop_index(self._chunks[0].block)
        self.forget_before(stop)
        return first_index, stop - first_index

    def take_newest(self, span_ps: int) -> list[CorrectedBlock]:
        """Remove and return the last stretch of clicks, as far back as none is settled or paired."""
        from_index, taken = max(self._settled, self._unclaimed), []
        from_ps = self._chunks[-1].block.complete_ps - span_ps if self._chunks else 0
        while self._chunks and stop_index(block := self._chunks[-1].block) > from_index:
            if block.complete_ps < from_ps:
                break
            kept = max(from_index - block.first_index, 0)
            taken.append(_tail(block, kept))
            self.events -= block.times_ps.size - kept
            if kept:
                head = attrs.evolve(block, times_ps=block.times_ps[:kept], detectors=block.detectors[:kept])
                self._chunks[-1] = _Chunk(head, self._chunks[-1].is_free[:kept])
            else:
                del self._starts[-1], self._chunks[-1]
        return taken[::-1]

    def _locate(self, indices: Ints) -> Iterator[tuple[_Chunk, Ints, Ints]]:
        """For each chunk: where its events are among the indices, and where within the chunk."""
        if not indices.size:
            return
        order = np.argsort(indices, kind="stable")
        rising = indices[order]
        first = max(bisect_right(self._starts, int(rising[0])) - 1, 0)
        for number in range(first, bisect_right(self._starts, int(rising[-1]))):
            start, chunk = self._starts[number], self._chunks[number]
            low, high = np.searchsorted(rising, (start, start + chunk.is_free.size))
            if high > low:
                yield chunk, order[low:high], rising[low:high] - start


def _tail(block: CorrectedBlock, start: int) -> CorrectedBlock:
    stays = block.displaced >= block.first_index + start
    return attrs.evolve(
        block,
        times_ps=block.times_ps[start:],
        detectors=block.detectors[start:],
        first_index=block.first_index + start,
        displaced=block.displaced[stays],
        recorded=block.recorded[stays],
    )
