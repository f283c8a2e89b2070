"""The recorder: puts every record in the run folder, off the event loop."""

from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import attrs
import trio

from pairlock.actors.journal import Journal
from pairlock.actors.messages import Fault, PairBlock, Record, SessionBegan
from pairlock.runfolder.pairs import PairRecords, pair_records
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.model import ClockModel
from pairlock.sync.results import Dropped
from pairlock.sync.settings import Side

RunBlocking = Callable[[Callable[[], None]], Awaitable[None]]

_FLUSH_INTERVAL_S = 1.0


class Recorder:
    def __init__(self, side: Side, writer: RunWriter, journal: Journal, run_blocking: RunBlocking) -> None:
        self._side = side
        self._writer = writer
        self._journal = journal
        self._run_blocking = run_blocking
        self._counted: Counter[str] = Counter()
        self._is_patient = True

    def stop_waiting_for_the_disk(self) -> None:
        self._is_patient = False

    async def run(
        self, records: trio.MemoryReceiveChannel[Record], update_summary: Callable[[], None]
    ) -> None:
        """While the disk is full nothing is taken, so that the loss falls on both nodes' lists alike."""
        has_ended = False
        while not has_ended:
            try:
                await self._write_until(trio.current_time() + _FLUSH_INTERVAL_S, records)
            except trio.EndOfChannel:
                has_ended = True
            update_summary()
            self.count_losses()
            await self._run_blocking(partial(self._writer.flush, trio.current_time()))

    def count_losses(self) -> None:
        for name, count in (self._journal.dropped - self._counted).items():
            self._writer.count_dropped(name, count)
        self._counted = self._journal.dropped.copy()

    async def _write_until(self, deadline_s: float, records: trio.MemoryReceiveChannel[Record]) -> None:
        while trio.current_time() < deadline_s:
            batch: list[Record] = []
            with trio.move_on_at(deadline_s):
                if self._writer.is_backed_up and self._is_patient:
                    await trio.sleep_forever()
                batch.append(await records.receive())
            if batch:
                with suppress(trio.WouldBlock, trio.EndOfChannel):
                    while True:
                        batch.append(records.receive_nowait())
                await self._run_blocking(partial(self._write, batch))

    def _write(self, batch: list[Record]) -> None:
        writer = self._writer
        for record in batch:
            match record:
                case PairBlock():
                    writer.write_pairs(self._columns(record))
                case SessionBegan(session, reason):
                    writer.begin_session(session, reason)
                case Fault(kind, reason):
                    writer.event(kind, reason)
                case Dropped():
                    # The journal has the count.
                    writer.event("dropped", **attrs.asdict(record))
                case ClockModel():
                    pass
                case _:
                    writer.write(record)

    def _columns(self, pairs: PairBlock) -> PairRecords:
        make = partial(
            pair_records, index_a=pairs.index_a, index_b=pairs.index_b, residual_ps=pairs.residual_ps
        )
        if self._side == "a":
            return make(t_a_ps=pairs.times_ps, detector_a=pairs.detectors)
        return make(t_b_ps=pairs.times_ps, detector_b=pairs.detectors)
