"""Checks what the host feeds, and keeps each side's buffer within its limits."""

from collections import deque
from numbers import Integral
from typing import NamedTuple

from numpy.typing import ArrayLike

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.instants import LATEST_TIME_PS, as_instants, in_order
from pairlock.sync.results import Dropped
from pairlock.sync.settings import Side

# Old data goes in lumps of this share of the limit, so that an endless search reports it only now and then.
_SLACK = 1 / 16


class CheckedBlock(NamedTuple):
    times_ps: Ints
    """Sorted, and the host's no longer."""
    first_index: int
    complete_ps: int | None
    places: Ints | None
    """Where each time stood in the block, if that was not in order."""


class Intake:
    def __init__(self, side: Side, max_span_ps: int, max_events: int) -> None:
        self.side = side
        self.buffer = EventBuffer()
        self.events = 0
        self.dropped = 0
        self.max_span_ps, self.max_events = max_span_ps, max_events
        self._reached_ps: int | None = None
        """As the host counts time. The buffer's has any flight time added."""
        self._sorted: deque[tuple[int, Ints]] = deque()
        """The first index and the places of each block that had to be sorted."""
        self._unreported: Dropped | None = None

    @property
    def fill(self) -> float:
        return min(max(self.buffer.span_ps / self.max_span_ps, self.buffer.size / self.max_events), 1.0)

    @property
    def has_sorted(self) -> bool:
        return bool(self._sorted)

    def check(self, times_ps: ArrayLike, first_index: int | None, complete_ps: int | None) -> CheckedBlock:
        """An error leaves everything as it was."""
        if self.buffer.ended:
            raise self._error("was fed after finish()")
        name = f"side {self.side}'s block"
        times, places = in_order(as_instants(times_ps, name), name)
        if complete_ps is not None and not (
            isinstance(complete_ps, Integral) and abs(int(complete_ps)) <= LATEST_TIME_PS
        ):
            raise self._error(
                f"has the time {complete_ps!r}; times are integer picoseconds within 106 days of 0"
            )
        if times.size and self._reached_ps is not None and times[0] < self._reached_ps:
            raise self._error(
                f"goes back in time, from {self._reached_ps} ps to {times[0]} ps; feed blocks in order, "
                "unwrap a counter that wraps, and start a new Synchronizer if the tagger was reset"
            )
        if first_index is not None and not (
            isinstance(first_index, Integral) and self.buffer.next_index <= first_index <= MAX_TIME_PS // 2
        ):
            raise self._error(
                f"has first_index {first_index!r}; the next free index is {self.buffer.next_index}"
            )
        return CheckedBlock(
            times.copy() if places is None else times,
            self.buffer.next_index if first_index is None else int(first_index),
            None if complete_ps is None else int(complete_ps),
            places,
        )

    def append(self, fed: CheckedBlock, stored: CheckedBlock) -> None:
        """`stored` is the block with any flight time added."""
        reached_ps = (self._reached_ps, fed.complete_ps, *fed.times_ps[-1:].tolist())
        self._reached_ps = max((time_ps for time_ps in reached_ps if time_ps is not None), default=None)
        self.events += fed.times_ps.size
        if fed.places is not None:
            self._sorted.append((fed.first_index, fed.places))
        self.buffer.append(stored.times_ps, stored.first_index)
        if stored.complete_ps is not None:
            self.buffer.advance(stored.complete_ps)

    def settle(self) -> int:
        """The lowest index, as fed, that can still be paired. Call it only with no pairs in hand."""
        first_index = self.buffer.first_index
        while self._sorted and self._sorted[0][0] + self._sorted[0][1].size <= first_index:
            self._sorted.popleft()
        return min(first_index, self._sorted[0][0]) if self._sorted else first_index

    def as_fed(self, indices: Ints) -> Ints:
        """The host's indices of events that the buffer numbers in time order."""
        fed, highest = indices.copy(), indices.max()
        for first_index, places in self._sorted:
            if first_index > highest:
                break
            inside = (indices >= first_index) & (indices < first_index + places.size)
            fed[inside] = first_index + places[indices[inside] - first_index]
        return fed

    def overflow_ps(self, max_events: int) -> int | None:
        """The time before which data must go, if the buffer is past a limit."""
        buffer = self.buffer
        cuts_ps = []
        if buffer.complete_ps is not None and buffer.span_ps > self.max_span_ps * (1 + _SLACK):
            cuts_ps.append(buffer.complete_ps - self.max_span_ps)
        if buffer.size > max_events * (1 + _SLACK):
            cuts_ps.append(buffer.time_of(buffer.size - max_events - 1) + 1)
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

    def _error(self, cause: str) -> InputError:
        return InputError(f"side {self.side} {cause}")
