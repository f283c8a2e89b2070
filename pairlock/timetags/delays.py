"""Takes each detector's own delay off its times, and puts the stream back in order."""

from collections.abc import Iterable, Iterator, Mapping

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.timetags.block import EventBlock
from pairlock.timetags.records import NO_RECORDS, Records, join

_NONE = np.empty(0, np.int64)


@attrs.frozen(eq=False)
class CorrectedBlock(EventBlock):
    """A block whose indices are positions in the corrected stream. Nearly all equal the recorded ones."""

    displaced: Ints
    """The rising positions at which an event stands that was recorded at another index."""
    recorded: Ints
    """The indices at which those events were recorded."""


def recorded_indices(positions: Ints, displaced: Ints, recorded: Ints) -> Ints:
    """The indices at which the events at these positions of the corrected stream were recorded."""
    if not displaced.size:
        return positions
    nearest = np.minimum(np.searchsorted(displaced, positions), displaced.size - 1)
    return np.where(displaced[nearest] == positions, recorded[nearest], positions)


class DelayCorrector:
    def __init__(self, delays_ps: Mapping[int, int]) -> None:
        self._delay_ps = np.zeros(256, np.int64)
        self._delay_ps[list(delays_ps)] = list(delays_ps.values())
        self._longest_ps = int(self._delay_ps.max())
        self._is_needed = bool(self._delay_ps.any())
        self._held = NO_RECORDS
        self._held_indices = _NONE
        self._position = 0
        self._complete_ps = -(2**63)

    def correct(self, block: EventBlock) -> list[CorrectedBlock]:
        if not self._is_needed:
            fields = block.times_ps, block.detectors, block.first_index, block.complete_ps
            return [CorrectedBlock(*fields, _NONE, _NONE)]
        corrected = []
        if block.first_index != self._position + len(self._held):
            corrected = self.finish()
            self._position = block.first_index
        times_ps = block.times_ps - self._delay_ps.take(block.detectors)
        # Only across a gap in the indices can an event belong before one that has already left.
        np.maximum(times_ps, self._complete_ps, out=times_ps)
        held = join(self._held, Records(times_ps, block.detectors))
        indices = np.concatenate((self._held_indices, block.first_index + np.arange(times_ps.size)))
        if (held.times_ps[1:] < held.times_ps[:-1]).any():
            order = np.argsort(held.times_ps, kind="stable")
            held, indices = held[order], indices[order]
        self._held, self._held_indices = held, indices
        return [*corrected, self._release(max(block.complete_ps - self._longest_ps, self._complete_ps))]

    def finish(self) -> list[CorrectedBlock]:
        return [self._release(int(self._held.times_ps[-1]) + 1)] if len(self._held) else []

    def _release(self, complete_ps: int) -> CorrectedBlock:
        count = int(np.searchsorted(self._held.times_ps, complete_ps))
        ready, indices, first = self._held[:count], self._held_indices[:count], self._position
        self._held, self._held_indices = self._held[count:], self._held_indices[count:]
        self._position += count
        self._complete_ps = complete_ps
        moved = np.flatnonzero(indices != np.arange(first, first + count))
        return CorrectedBlock(
            ready.times_ps, ready.detectors, first, complete_ps, first + moved, indices[moved]
        )


def correct_delays(blocks: Iterable[EventBlock], delays_ps: Mapping[int, int]) -> Iterator[CorrectedBlock]:
    corrector = DelayCorrector(delays_ps)
    for block in blocks:
        yield from corrector.correct(block)
    yield from corrector.finish()
