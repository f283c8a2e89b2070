"""The recorder: puts every entry in the run folder, off the event loop."""

import math
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial

import attrs
import trio

from pairlock.actors.link_messages import FolderHoldings
from pairlock.actors.mail import Recipient, Reporter, tell, waiting
from pairlock.actors.messages import (
    CloseFolder,
    Entry,
    Fault,
    ListsAgree,
    PairBlock,
    PeaksSeen,
    SessionBegan,
    StopWaiting,
    ToRecorder,
    Totals,
)
from pairlock.actors.reports import RecorderReport
from pairlock.actors.stalls import REPORT_INTERVAL_S, StallWatch
from pairlock.common.errors import PairlockError
from pairlock.runfolder.records import PairRecords, pair_records
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.model import ClockModel
from pairlock.sync.results import Dropped
from pairlock.sync.settings import Side

RunBlocking = Callable[[Callable[[], None]], Awaitable[None]]
"""Runs one job at a time. If it is cancelled, it leaves the job behind."""

GIVE_UP_AFTER_STALLS = 3
"""A node that is ending gives up on a write that has taken this many times its patience."""
_FLUSH_INTERVAL_S = 1.0


class Recorder:
    def __init__(
        self,
        side: Side,
        writer: RunWriter,
        *,
        details: Mapping[str, str],
        patience_s: float,
        run_blocking: RunBlocking,
        inbox: trio.MemoryReceiveChannel[ToRecorder],
        entries: trio.MemoryReceiveChannel[Entry],
        link: Recipient[FolderHoldings],
        reporter: Reporter,
    ) -> None:
        self._side = side
        self._writer = writer
        self._details = details
        self._run_blocking = run_blocking
        self._inbox = inbox
        self._entries = entries
        self._link = link
        self._reporter = reporter
        self._disk = StallWatch(reporter, "disk", f"the disk of {writer.folder}", patience_s)
        self._writing = trio.CancelScope()
        self._patient_until_s = math.inf
        self._outcome: str | None = None
        self._told_to_close = trio.Event()
        self._totals = Totals()
        self._counted: Counter[str] = Counter()
        self._session: int | None = None
        self._compared_session: int | None = None
        self._peers_holdings: FolderHoldings | None = None
        # The writer is looked at only between its jobs.
        self._fault: str | None = None
        self._dropped: Counter[str] = Counter()
        self._times_remade = self._unwritten_pairs = 0

    async def run(self) -> PairlockError | None:
        """Until the entries have ended and the folder is closed. Returns the error if pairs were lost."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._read_inbox)
            nursery.start_soon(self._watch_the_disk)
            with self._writing:
                await self._record()
            if self._writing.cancelled_caught:
                await self._count_the_rest()
            nursery.cancel_scope.cancel()
        self._report()
        lost = self._dropped["pairs_not_written"]
        if self._writing.cancelled_caught:
            return PairlockError(f"{self._fault}; up to {lost} pairs were lost")
        return PairlockError(f"{self._fault}; {lost} pairs were lost") if self._fault and lost else None

    async def _read_inbox(self) -> None:
        async for message in self._inbox:
            match message:
                case Totals():
                    self._totals = message
                case FolderHoldings():
                    self._peers_holdings = message
                case StopWaiting(after_s):
                    self._patient_until_s = min(self._patient_until_s, trio.current_time() + after_s)
                case CloseFolder(outcome):
                    self._outcome = outcome
                    self._told_to_close.set()

    @property
    def _is_patient(self) -> bool:
        return trio.current_time() < self._patient_until_s

    async def _record(self) -> None:
        with suppress(trio.EndOfChannel):
            while True:
                await self._write_until(trio.current_time() + _FLUSH_INTERVAL_S)
                await self._flush()
        await self._told_to_close.wait()
        await self._flush()
        await self._on_disk(partial(self._writer.close, self._outcome or "finished"))

    async def _write_until(self, deadline_s: float) -> None:
        """While the disk is full nothing is taken, so that the loss falls on both nodes' lists alike."""
        while trio.current_time() < deadline_s:
            batch: list[Entry] = []
            with trio.move_on_at(deadline_s):
                if self._writer.is_backed_up and self._is_patient:
                    await trio.sleep_forever()
                batch = [await self._entries.receive(), *waiting(self._entries)]
            if batch:
                await self._write_batch(batch)

    async def _write_batch(self, batch: list[Entry]) -> None:
        self._unwritten_pairs += sum(map(_count_pairs, batch))
        await self._on_disk(partial(self._write, batch))
        if began := [entry.session for entry in batch if isinstance(entry, SessionBegan)]:
            self._session = began[-1]
            tell(self._link, FolderHoldings(self._session, self._writer.holdings))

    async def _flush(self) -> None:
        peers = self._peers_holdings
        if peers and peers.session == self._session != self._compared_session:
            self._compared_session = peers.session
            await self._on_disk(partial(self._writer.record_agreement, peers.holdings))
        await self._on_disk(partial(self._write_totals, self._totals, trio.current_time()))

    async def _on_disk(self, job: Callable[[], None]) -> None:
        self._disk.begin_waiting()
        await self._run_blocking(job)
        self._disk.end_waiting()
        writer = self._writer
        is_news = writer.fault != self._fault
        self._fault, self._dropped = writer.fault, Counter(writer.dropped)
        self._unwritten_pairs = writer.pairs_held
        if writer.times_remade > self._times_remade or (is_news and writer.fault):
            # The writer has logged it.
            self._reporter.count_fault("disk")
        self._times_remade = writer.times_remade
        if is_news:
            self._report()

    async def _watch_the_disk(self) -> None:
        while True:
            await trio.sleep(REPORT_INTERVAL_S)
            self._disk.look()
            if self._disk.is_stalled:
                self._fault = f"cannot write to {self._writer.folder}: the disk does not answer"
            is_ending = self._outcome is not None or not self._is_patient
            if is_ending and self._disk.waited_s >= GIVE_UP_AFTER_STALLS * self._disk.patience_s:
                self._writing.cancel()
            self._report()

    async def _count_the_rest(self) -> None:
        """The writer is stuck in a thread, and is never touched again."""
        self._dropped["pairs_not_written"] += self._unwritten_pairs
        async for entry in self._entries:
            self._dropped["pairs_not_written"] += _count_pairs(entry)

    def _report(self) -> None:
        entries = self._entries.statistics()
        self._reporter.report(
            RecorderReport(
                records_fill=entries.current_buffer_used / entries.max_buffer_size,
                disk_fault=self._fault,
                dropped=dict(+self._dropped),
            )
        )

    # These run in the disk's thread.

    def _write_totals(self, totals: Totals, now_s: float) -> None:
        writer = self._writer
        writer.set_totals(**{f"events_{self._side}": totals.events})
        writer.note(learned_delays=totals.learned_delays, **self._details)
        writer.write_singles(now_s, totals.singles_a_per_s, totals.singles_b_per_s)
        for name, count in (Counter(totals.dropped) - self._counted).items():
            writer.count_dropped(name, count)
        self._counted = Counter(totals.dropped)
        writer.flush(now_s)

    def _write(self, batch: list[Entry]) -> None:
        writer = self._writer
        for entry in batch:
            match entry:
                case PairBlock():
                    writer.write_pairs(self._columns(entry))
                case SessionBegan(session, reason):
                    writer.begin_session(session, reason)
                case ListsAgree():
                    writer.end_session()
                case PeaksSeen(t_a_ps, peaks):
                    writer.write_peaks(t_a_ps, peaks)
                case Fault(kind, reason):
                    writer.event(kind, reason)
                case Dropped():
                    # The totals have the count.
                    writer.event("dropped", **attrs.asdict(entry))
                case ClockModel():
                    pass
                case _:
                    writer.write(entry)

    def _columns(self, pairs: PairBlock) -> PairRecords:
        make = partial(
            pair_records,
            index_a=pairs.index_a,
            index_b=pairs.index_b,
            residual_ps=pairs.residual_ps,
            peak_ps=pairs.peak_ps,
        )
        if self._side == "a":
            return make(t_a_ps=pairs.times_ps, detector_a=pairs.detectors)
        return make(t_b_ps=pairs.times_ps, detector_b=pairs.detectors)


def _count_pairs(entry: Entry) -> int:
    return entry.index_a.size if isinstance(entry, PairBlock) else 0
