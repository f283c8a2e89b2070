"""Clicks that have been read, and wait for the link or the synchronizer to take them."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from pairlock.timetags.delays import CorrectedBlock
from pairlock.transport.bell import Bell

_READ_AHEAD_EVENTS = 500_000
_EVENTS_PER_TAKE = 65_536
# A block's own memory, counted in events, so that a stream of tiny blocks is bounded too.
_BLOCK_OVERHEAD = 64


class Backlog:
    def __init__(
        self, *, can_wait: bool, max_ps: int, max_events: int, on_shed: Callable[[CorrectedBlock], None]
    ) -> None:
        self.changed = Bell()
        self.ended = False
        self.can_wait = can_wait
        """Whether a full backlog holds the source up. Otherwise it sheds its oldest block."""
        self._max_ps = max_ps
        self._max_events = max_events
        self._on_shed = on_shed
        self._blocks: deque[CorrectedBlock] = deque()
        self.weight = 0
        """The number of events, and a little more for each block."""

    def __bool__(self) -> bool:
        return bool(self._blocks)

    @property
    def exhausted(self) -> bool:
        return self.ended and not self._blocks

    @property
    def fill(self) -> float:
        by_time = 0.0 if self.can_wait else self._span_ps() / self._max_ps
        return min(max(self.weight / self._max_weight, by_time), 1.0)

    @property
    def _max_weight(self) -> int:
        return min(self._max_events, _READ_AHEAD_EVENTS) if self.can_wait else self._max_events

    async def room(self) -> None:
        await self.changed.until(lambda: not self.can_wait or self.weight < self._max_weight)

    def put(self, block: CorrectedBlock) -> None:
        self._blocks.append(block)
        self.weight += block.times_ps.size + _BLOCK_OVERHEAD
        while not self.can_wait and len(self._blocks) > 1 and self.fill >= 1:
            self._on_shed(self._pop())
        self.changed.ring()

    def end(self) -> None:
        self.ended = True
        self.changed.ring()

    def take(self) -> CorrectedBlock:
        """The oldest blocks as one, as far as the next gap."""
        run = [self._pop()]
        while (
            self._blocks
            and self._blocks[0].first_index == stop_index(run[-1])
            and stop_index(run[-1]) - run[0].first_index < _EVENTS_PER_TAKE
        ):
            run.append(self._pop())
        self.changed.ring()
        return joined(run)

    def shed_all(self) -> None:
        while self._blocks:
            self._on_shed(self._pop())

    def _span_ps(self) -> int:
        return self._blocks[-1].complete_ps - self._blocks[0].complete_ps if self._blocks else 0

    def _pop(self) -> CorrectedBlock:
        self.weight -= self._blocks[0].times_ps.size + _BLOCK_OVERHEAD
        return self._blocks.popleft()


def stop_index(block: CorrectedBlock) -> int:
    return block.first_index + block.times_ps.size


def joined(run: Sequence[CorrectedBlock]) -> CorrectedBlock:
    if len(run) == 1:
        return run[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(block, name) for block in run])
        for name in ("times_ps", "detectors", "displaced", "recorded")
    }
    return attrs.evolve(run[0], complete_ps=run[-1].complete_ps, **arrays)
