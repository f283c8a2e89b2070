"""A host's arrays, read like a recording."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.sync.instants import as_instants, clicks_per_s, in_order, require_possible_rate
from pairlock.sync.settings import Side
from pairlock.timetags.block import NO_MARKERS, Detectors, EventBlock

_BLOCK_EVENTS = 2**16
_DOUBTFUL_CLICKS_PER_S = 1e7
_MAX_DETECTOR = 255


class ArrayRecording:
    wrap_period_ps: int | None = None
    share_read: float | None = 0.0

    def __init__(
        self, side: Side, times_ps: ArrayLike, detectors: ArrayLike | None, markers_ps: ArrayLike | None
    ) -> None:
        self.name = name = f"times_{side}_ps"
        self._times_ps, self._places = in_order(as_instants(times_ps, name), name)
        if not self._times_ps.size:
            raise InputError(f"{name} is empty")
        require_possible_rate(self._times_ps, name)
        self.first_ps = int(self._times_ps[0])
        self.assumptions: tuple[str, ...] = ()
        if clicks_per_s(self._times_ps) > _DOUBTFUL_CLICKS_PER_S:
            self.assumptions = ("These click rates are very high: are the times in picoseconds?",)

        self.has_detectors = detectors is not None
        self._detectors: Detectors = np.broadcast_to(np.uint8(1), self._times_ps.shape)
        if detectors is not None:
            numbers = _detector_numbers(detectors, f"detectors_{side}", self._times_ps.size)
            self._detectors = numbers if self._places is None else numbers[self._places]
        self._markers_ps = NO_MARKERS
        if markers_ps is not None:
            name = f"markers_{side}_ps"
            self._markers_ps = in_order(as_instants(markers_ps, name), name)[0]

    def __iter__(self) -> Iterator[EventBlock]:
        markers_ps = self._markers_ps
        for first in range(0, self._times_ps.size, _BLOCK_EVENTS):
            part = slice(first, first + _BLOCK_EVENTS)
            times_ps = self._times_ps[part]
            due_ps, markers_ps = np.split(markers_ps, [markers_ps.searchsorted(times_ps[-1])])
            yield EventBlock(times_ps, self._detectors[part], first, int(times_ps[-1]), markers_ps=due_ps)

    def as_given(self, indices: Ints) -> Ints:
        """The places in the host's own array of events that are numbered in time order."""
        return indices if self._places is None else self._places[indices]


def _detector_numbers(values: ArrayLike, name: str, count: int) -> Detectors:
    try:
        numbers = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be one flat array") from None
    if numbers.size != count or max(numbers.shape, default=1) != count:
        raise InputError(
            f"{name} has the shape {numbers.shape}; it needs one entry for each of {count} times"
        )
    numbers = numbers.ravel()
    is_number = numbers.dtype.kind in "biuf"
    if not (is_number and ((numbers >= 0) & (numbers <= _MAX_DETECTOR) & (numbers % 1 == 0)).all()):
        raise InputError(
            f"{name} must hold whole numbers from 0 to {_MAX_DETECTOR}; "
            f"np.unique({name}, return_inverse=True)[1] numbers any other labels"
        )
    return numbers.astype(np.uint8)
