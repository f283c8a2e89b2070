"""Checks what the host feeds, and keeps each side's buffer within its limits."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, PS_PER_UNIT
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.results import Dropped
from pairlock.sync.settings import Settings, Side

# Steps and gates reach beyond the data, and must still fit in 64 bits.
LATEST_TIME_PS = MAX_TIME_PS - 2 * PS_PER_UNIT["h"]

# Old data goes in lumps of this share of the limit, so that an endless search reports it only now and then.
_SLACK = 1 / 16


class Intake:
    def __init__(self, side: Side, settings: Settings) -> None:
        self.side = side
        self.buffer = EventBuffer()
        self.events = 0
        self.dropped = 0
        self._settings = settings
        self._unreported: Dropped | None = None

    @property
    def fill(self) -> float:
        by_time = self.buffer.span_ps / self._settings.buffer_ps
        return min(max(by_time, self.buffer.size / self._settings.buffer_events), 1.0)

    def check(self, times_ps: ArrayLike, first_index: int | None, complete_ps: int | None) -> Ints:
        """A private copy of the times, or an error that leaves everything as it was."""
        if self.buffer.ended:
            raise self._error("was fed after finish()")
        times = self._as_instants(times_ps)
        if (falls := times[1:] < times[:-1]).any():
            at = int(falls.argmax()) + 1
            raise self._error(
                f"is not in time order: element {at} is {int(times[at - 1]) - int(times[at])} ps earlier than"
                " the one before it; sort the times, all detectors together"
            )
        for time_ps in (*times[:1].tolist(), *times[-1:].tolist(), complete_ps or 0):
            if not isinstance(time_ps, Integral) or abs(int(time_ps)) > LATEST_TIME_PS:
                raise self._error(
                    f"has the time {time_ps!r}; times are integer picoseconds within 106 days of 0"
                )
        reached_ps = self.buffer.complete_ps
        if times.size and reached_ps is not None and times[0] < reached_ps:
            raise self._error(
                f"goes back in time, from {reached_ps} ps to {times[0]} ps; feed blocks in order, unwrap a"
                " counter that wraps, and start a new Synchronizer if the tagger was reset"
            )
        if first_index is not None and not (
            isinstance(first_index, Integral) and self.buffer.next_index <= first_index <= MAX_TIME_PS // 2
        ):
            raise self._error(
                f"has first_index {first_index!r}; the next free index is {self.buffer.next_index}"
            )
        return times

    def overflow_ps(self) -> int | None:
        """The time before which data must go, if the buffer is past a limit."""
        buffer, settings = self.buffer, self._settings
        cuts_ps = []
        if buffer.complete_ps is not None and buffer.span_ps > settings.buffer_ps * (1 + _SLACK):
            cuts_ps.append(buffer.complete_ps - settings.buffer_ps)
        if buffer.size > settings.buffer_events * (1 + _SLACK):
            cuts_ps.append(buffer.time_of(buffer.size - settings.buffer_events - 1) + 1)
        return max(cuts_ps, default=None)

    def drop_before(self, time_ps: int) -> None:
        first_index, count = self.buffer.first_index, self.buffer.discard_before(time_ps)
        self.dropped += count
        if earlier := self._unreported:
            first_index, count = earlier.first_index, earlier.count + count
        if count:
            self._unreported = Dropped(
                side=self.side, first_index=first_index, count=count, reason="buffer full"
            )

    def take_dropped(self) -> list[Dropped]:
        dropped, self._unreported = self._unreported, None
        return [dropped] if dropped else []

    def append(self, times_ps: Ints, first_index: int | None, complete_ps: int | None) -> None:
        self.events += times_ps.size
        self.buffer.append(times_ps, None if first_index is None else int(first_index))
        if complete_ps is not None:
            self.buffer.advance(int(complete_ps))

    def _as_instants(self, times_ps: ArrayLike) -> Ints:
        try:
            times = np.asarray(times_ps)
        except ValueError:
            raise self._error("needs a one-dimensional array of times") from None
        if times.ndim != 1:
            raise self._error(f"needs a one-dimensional array of times, not one of shape {times.shape}")
        if times.size and times.dtype.kind not in "iu":
            raise self._error(
                f"needs integer picoseconds, not {times.dtype}; convert with np.rint(times * PS_PER_UNIT)"
                ".astype(np.int64), and mind that floats lose picoseconds after 2.5 hours"
            )
        if times.size and times.dtype == np.uint64 and times.max() > LATEST_TIME_PS:
            raise self._error(
                f"has the time {times.max()}; times are integer picoseconds within 106 days of 0"
            )
        return times.astype(np.int64)

    def _error(self, cause: str) -> InputError:
        return InputError(f"side {self.side} {cause}")
