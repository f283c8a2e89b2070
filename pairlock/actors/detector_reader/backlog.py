"""Clicks that have been read, and wait to be wanted."""

from collections import deque

from pairlock.actors.blocks import joined, stop_index
from pairlock.timetags.correction.corrector import CorrectedBlock

_READ_AHEAD_EVENTS = 500_000
_EVENTS_PER_TAKE = 65_536
# A block's own memory, counted in events, so that a stream of tiny blocks is bounded too.
_BLOCK_OVERHEAD = 64


class Backlog:
    def __init__(self, *, can_wait: bool, max_ps: int, max_events: int) -> None:
        self.can_wait = can_wait
        """Whether a full backlog holds the source up. Otherwise it sheds its oldest block."""
        self._max_ps = max_ps
        self._max_events = max_events
        self._blocks: deque[CorrectedBlock] = deque()
        self.weight = 0
        """The number of events, and a little more for each block."""

    def __bool__(self) -> bool:
        return bool(self._blocks)

    @property
    def fill(self) -> float:
        if self.can_wait:
            return min(self.weight / min(self._max_events, _READ_AHEAD_EVENTS), 1.0)
        span_ps = self._blocks[-1].complete_ps - self._blocks[0].complete_ps if self._blocks else 0
        return min(max(self.weight / self._max_events, span_ps / self._max_ps), 1.0)

    @property
    def has_room(self) -> bool:
        return not self.can_wait or self.fill < 1

    def put(self, block: CorrectedBlock) -> list[CorrectedBlock]:
        """Returns what had to be shed."""
        self._blocks.append(block)
        self.weight += _weight_of(block)
        shed = []
        while not self.can_wait and len(self._blocks) > 1 and self.fill >= 1:
            shed.append(self._pop())
        return shed

    def take(self) -> CorrectedBlock:
        """The oldest blocks as one, as far as the next gap."""
        run = [self._pop()]
        while (
            self._blocks
            and self._blocks[0].first_index == stop_index(run[-1])
            and stop_index(run[-1]) - run[0].first_index < _EVENTS_PER_TAKE
        ):
            run.append(self._pop())
        return joined(run)

    def clear(self) -> list[CorrectedBlock]:
        return [self._pop() for _ in range(len(self._blocks))]

    def _pop(self) -> CorrectedBlock:
        self.weight -= _weight_of(self._blocks[0])
        return self._blocks.popleft()


def _weight_of(block: CorrectedBlock) -> int:
    return block.times_ps.size + block.markers_ps.size + _BLOCK_OVERHEAD
