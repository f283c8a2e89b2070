"""Takes each detector's own delay off its times, and puts the stream back in order."""

import math
from collections.abc import Iterable, Iterator, Mapping

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.timetags.block import NO_MARKERS, Detectors, EventBlock
from pairlock.timetags.correction.steps import TaggerSteps
from pairlock.timetags.model.records import NO_RECORDS, Records, join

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


class _Shift:
    def __init__(self, delays_ps: Mapping[int, int], steps: TaggerSteps | None) -> None:
        self._delay_ps = np.zeros(256, np.int64)
        self._delay_ps[list(delays_ps)] = list(delays_ps.values())
        self.is_needed = bool(self._delay_ps.any())
        self._steps = steps if self.is_needed else None
        self.longest_ps = int(self._delay_ps.max()) + (
            2 * math.ceil(self._steps.step_ps) if self._steps else 0
        )

    def __call__(self, times_ps: Ints, detectors: Detectors) -> Ints:
        if self._steps:
            return self._steps.earlier(times_ps, self._steps.count(self._delay_ps).take(detectors))
        return times_ps - self._delay_ps.take(detectors)


class DelayCorrector:
    """With `steps`, each time moves by whole steps, and lands where the tagger could have put it."""

    def __init__(self, delays_ps: Mapping[int, int], steps: TaggerSteps | None = None) -> None:
        self._shift = _Shift(delays_ps, steps)
        self._next_shift: _Shift | None = None
        self._switch_ps = 0
        self._held = NO_RECORDS
        self._held_indices = _NONE
        self._position = 0
        self._complete_ps = -(2**63)

    @property
    def is_changing(self) -> bool:
        return self._next_shift is not None

    def change(self, delays_ps: Mapping[int, int], steps: TaggerSteps | None = None) -> None:
        """The new delays start as soon as they can put no event before one that has left."""
        self._next_shift = _Shift(delays_ps, steps)
        self._switch_ps = self._complete_ps + self._next_shift.longest_ps

    def correct(self, block: EventBlock) -> list[CorrectedBlock]:
        if not (self._shift.is_needed or self._next_shift or len(self._held)):
            self._position = block.first_index + block.times_ps.size
            self._complete_ps = max(self._complete_ps, block.complete_ps, *block.times_ps[-1:].tolist())
            fields = block.times_ps, block.detectors, block.first_index, block.complete_ps
            return [CorrectedBlock(*fields, _NONE, _NONE, markers_ps=block.markers_ps)]
        corrected = []
        if block.first_index != self._position + len(self._held):
            corrected = self.finish()
            self._position = block.first_index
        times_ps, complete_ps = self._shifted(block)
        # Only across a gap in the indices can an event belong before one that has already left.
        np.maximum(times_ps, self._complete_ps, out=times_ps)
        held = join(self._held, Records(times_ps, block.detectors))
        indices = np.concatenate((self._held_indices, block.first_index + np.arange(times_ps.size)))
        if (held.times_ps[1:] < held.times_ps[:-1]).any():
            order = np.argsort(held.times_ps, kind="stable")
            held, indices = held[order], indices[order]
        self._held, self._held_indices = held, indices
        return [*corrected, self._release(max(complete_ps, self._complete_ps), block.markers_ps)]

    def finish(self) -> list[CorrectedBlock]:
        return [self._release(int(self._held.times_ps[-1]) + 1, NO_MARKERS)] if len(self._held) else []

    def _shifted(self, block: EventBlock) -> tuple[Ints, int]:
        """The corrected times, and the earliest that any later one can be."""
        old, new = self._shift, self._next_shift
        if new is None:
            return old(block.times_ps, block.detectors), block.complete_ps - old.longest_ps
        cut = int(np.searchsorted(block.times_ps, self._switch_ps))
        times_ps = np.concatenate(
            [
                old(block.times_ps[:cut], block.detectors[:cut]),
                new(block.times_ps[cut:], block.detectors[cut:]),
            ]
        )
        if block.complete_ps < self._switch_ps:
            return times_ps, self._complete_ps
        self._shift, self._next_shift = new, None
        return times_ps, block.complete_ps - new.longest_ps

    def _release(self, complete_ps: int, markers_ps: Ints) -> CorrectedBlock:
        count = int(np.searchsorted(self._held.times_ps, complete_ps))
        ready, indices, first = self._held[:count], self._held_indices[:count], self._position
        self._held, self._held_indices = self._held[count:], self._held_indices[count:]
        self._position += count
        self._complete_ps = complete_ps
        moved = np.flatnonzero(indices != np.arange(first, first + count))
        return CorrectedBlock(
            ready.times_ps,
            ready.detectors,
            first,
            complete_ps,
            first + moved,
            indices[moved],
            markers_ps=markers_ps,
        )


def correct_delays(blocks: Iterable[EventBlock], delays_ps: Mapping[int, int]) -> Iterator[CorrectedBlock]:
    corrector = DelayCorrector(delays_ps)
    for block in blocks:
        yield from corrector.correct(block)
    yield from corrector.finish()
