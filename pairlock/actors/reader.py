"""The detector reader: takes blocks from the source as they come, and corrects the detectors' delays."""

from collections import deque
from collections.abc import Callable, Mapping

import numpy as np
import trio

from pairlock.actors.backlog import Backlog
from pairlock.actors.discreet_delays import DiscreetCorrector
from pairlock.actors.journal import Journal, gap_between
from pairlock.actors.source import Source
from pairlock.common.errors import InputError, PairlockError
from pairlock.common.units import MAX_TIME_PS, PS_PER_S
from pairlock.sync.results import Dropped
from pairlock.sync.settings import Settings, Side
from pairlock.timetags.block import EventBlock

_SECONDS_COMPARED = 10
_OLD_PS = PS_PER_S // 10


class CounterWatch:
    """Tells what a live tagger's counter shows, from when its blocks arrive.

    Blocks come late by a varying amount, so the least late of the recent ones is trusted.
    """

    def __init__(self) -> None:
        self._leads_ps: deque[int] = deque(maxlen=_SECONDS_COMPARED)
        self._second: int | None = None

    def observe(self, complete_ps: int, now_s: float, *, may_be_old: bool) -> None:
        lead_ps = complete_ps - round(now_s * PS_PER_S)
        if may_be_old and lead_ps < max(self._leads_ps, default=lead_ps) - _OLD_PS:
            return
        if int(now_s) == self._second:
            lead_ps = max(lead_ps, self._leads_ps.pop())
        self._leads_ps.append(lead_ps)
        self._second = int(now_s)

    def reading_ps(self, at_s: float) -> int | None:
        if not self._leads_ps:
            return None
        return max(-MAX_TIME_PS, min(max(self._leads_ps) + round(at_s * PS_PER_S), MAX_TIME_PS))


class DetectorReader:
    def __init__(
        self,
        side: Side,
        source: Source,
        delays_ps: Mapping[int, int],
        settings: Settings,
        journal: Journal,
        on_events: Callable[[Side, int, int], None],
    ) -> None:
        self.source = source
        self.counter = CounterWatch()
        self.backlog = Backlog(
            can_wait=source.can_wait and not source.live,
            max_ps=settings.buffer_ps,
            max_events=settings.buffer_events,
            on_shed=self._report_shed,
        )
        self.corrector = DiscreetCorrector(delays_ps, journal)
        self.events = 0
        self.stopped = False
        self.error: PairlockError | None = None
        """Why the source failed, which stops the node as a signal would."""
        self.waiting_since_s: float | None = None
        self._side = side
        self._journal = journal
        self._on_events = on_events
        self._reading = trio.CancelScope()
        self._next_index: int | None = None
        self._earliest_ps = -MAX_TIME_PS

    def set_locked(self, is_locked: bool) -> None:
        """A growing file can wait, but only once locked: until then the reader must keep up with its end.

        It is there that the file shows what the tagger's counter reads now.
        """
        self.backlog.can_wait = self.source.can_wait and (is_locked or not self.source.live)
        self.backlog.changed.ring()

    def stop(self) -> None:
        self.stopped = True
        self._reading.cancel()
        self.backlog.changed.ring()

    async def run(self) -> None:
        try:
            with self._reading:
                await self._read()
        except PairlockError as error:
            self.error, self.stopped = error, True
        self.waiting_since_s = None
        for block in self.corrector.finish():
            self.backlog.put(block)
        self.backlog.end()

    async def _read(self) -> None:
        self.waiting_since_s = trio.current_time()
        async for block in self.source.blocks:
            self.waiting_since_s = None
            self._accept(block)
            await self.backlog.room()
            self.waiting_since_s = trio.current_time()

    def _accept(self, block: EventBlock) -> None:
        self._check(block)
        if gap := gap_between(self._side, self._next_index, block.first_index, "lost by the source"):
            self._journal.gap(gap)
        self.events += block.times_ps.size
        self._next_index = block.first_index + block.times_ps.size
        self._earliest_ps = max(self._earliest_ps, block.complete_ps, *block.times_ps[-1:].tolist())
        self._on_events(self._side, block.times_ps.size, self._earliest_ps)
        if self.source.live:
            self.counter.observe(self._earliest_ps, trio.current_time(), may_be_old=self.backlog.can_wait)
        for corrected in self.corrector.correct(block):
            self.backlog.put(corrected)

    def _check(self, block: EventBlock) -> None:
        """A host program's blocks have been through none of the readers."""
        times_ps = block.times_ps
        if times_ps.dtype != np.int64 or times_ps.ndim != 1 or block.detectors.shape != times_ps.shape:
            raise InputError(
                "the source must give int64 picoseconds in a flat array, and one detector for each"
            )
        if block.first_index < (self._next_index or 0):
            raise InputError(f"the source's index went back from {self._next_index} to {block.first_index}")
        if times_ps.size and (times_ps[0] < self._earliest_ps or (times_ps[1:] < times_ps[:-1]).any()):
            raise InputError(f"the source's times run backwards in the block from index {block.first_index}")

    def _report_shed(self, block: EventBlock) -> None:
        reason = "session ended" if self.backlog.ended else "shed"
        self._journal.gap(
            Dropped(side=self._side, first_index=block.first_index, count=block.times_ps.size, reason=reason)
        )
