"""Takes blocks from the source as they come, corrects the detectors' delays, and keeps them until wanted."""

import logging
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import trio

from pairlock.actors.blocks import GATHER_EVENTS, gap_between, loss_of, stop_index
from pairlock.actors.detector_reader.backlog import Backlog
from pairlock.actors.detector_reader.checks import checked_copy
from pairlock.actors.detector_reader.meters import CounterWatch, DetectorRates, Rhythm
from pairlock.actors.link_messages import CounterLead
from pairlock.actors.mail import Recipient, Reporter, tell
from pairlock.actors.messages import (
    Abandon,
    Drained,
    FromReader,
    LockChanged,
    NewDelays,
    Probe,
    Probed,
    SourceEnded,
    Stop,
    ToReader,
    Want,
)
from pairlock.actors.reports import ReaderReport, SiteCondition, TaggerState
from pairlock.actors.source import Source
from pairlock.actors.stalls import REPORT_INTERVAL_S, StallWatch
from pairlock.common.units import MAX_TIME_PS
from pairlock.sync.delays.own import AppliedDelays
from pairlock.sync.settings import Settings, Side
from pairlock.timetags.block import EventBlock
from pairlock.timetags.correction.corrector import CorrectedBlock
from pairlock.timetags.correction.discreet import DiscreetCorrector
from pairlock.timetags.correction.double_clicks import DoubleClickWatch
from pairlock.timetags.model.reports import CounterRestarted, TaggerAbsent, TaggerBack

_ITEMS_PER_TURN = 16
_MAX_WARNINGS = 16


class _BeforeRestart(NamedTuple):
    backlog: Backlog
    restart: CounterRestarted


class DetectorReader:
    def __init__(
        self,
        side: Side,
        source: Source,
        delays_ps: Mapping[int, int],
        settings: Settings,
        *,
        gather_s: float,
        patience_s: float,
        inbox: trio.MemoryReceiveChannel[ToReader],
        synchronizer: Recipient[FromReader],
        link: Recipient[CounterLead | SiteCondition],
        holder: Recipient[AppliedDelays],
        reporter: Reporter,
    ) -> None:
        self._side = side
        self._source = source
        self._settings = settings
        self._inbox = inbox
        self._synchronizer = synchronizer
        self._link = link
        self._holder = holder
        self._reporter = reporter

        self._is_locked = False
        self._backlog = self._new_backlog()
        self._before_restart: _BeforeRestart | None = None
        self._credit = 0
        self._gather_s = gather_s if source.live else 0.0
        self._gather_until_s = -math.inf
        self._gathering = trio.CancelScope()
        self._room = trio.Event()
        self._reading = trio.CancelScope()
        self._has_ended = self._is_drained = self._is_abandoned = False

        self._corrector = DiscreetCorrector(delays_ps)
        self._double_clicks = DoubleClickWatch(side)
        self._warnings: list[str] = []
        self._correction_warning: str | None = None
        self._next_index: int | None = None
        self._reached_ps: int | None = None
        self._events = 0

        self._counter = CounterWatch()
        self._rates = DetectorRates()
        self._rhythm = Rhythm(patience_s)
        self._stall = StallWatch(reporter, "source", "the source", patience_s)
        self._tagger: TaggerState = "starting"
        self._absence = ""

    async def run(self) -> None:
        """Until it is cancelled."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._read)
            nursery.start_soon(self._report_now_and_then)
            while True:
                with trio.CancelScope() as self._gathering:
                    self._hand_over()
                    self._obey(await self._inbox.receive(), nursery)

    def _obey(self, message: ToReader, nursery: trio.Nursery) -> None:
        match message:
            case Want(blocks):
                self._credit += blocks
            case Stop():
                self._reading.cancel()
            case LockChanged(is_locked):
                self._is_locked = is_locked
                self._backlog.can_wait = self._may_hold_source_up
            case NewDelays(delays_ps):
                self._corrector.change(delays_ps)
            case Probe(time_ps):
                nursery.start_soon(self._probe, time_ps)
            case Abandon():
                self._is_abandoned = True
                self._reading.cancel()

    async def _probe(self, time_ps: int) -> None:
        extent = self._source.extent
        tell(self._synchronizer, Probed(time_ps, extent is None or await extent.reaches(time_ps)))

    @property
    def _may_hold_source_up(self) -> bool:
        """A growing file can wait, but only once locked: until then the reader must keep up with its end.

        It is there that the file shows what the tagger's counter reads now.
        """
        return self._source.can_wait and (self._is_locked or not self._source.live)

    @property
    def _earliest_ps(self) -> int:
        return -MAX_TIME_PS if self._reached_ps is None else self._reached_ps

    def _new_backlog(self) -> Backlog:
        settings = self._settings
        return Backlog(
            can_wait=self._may_hold_source_up, max_ps=settings.buffer_ps, max_events=settings.buffer_events
        )

    async def _read(self) -> None:
        error = None
        try:
            with self._reading:
                await self._take_items()
        except Exception as failure:
            # Whatever a host's source raises, what it gave before is still paired.
            error = failure
        self._queue(self._corrector.finish())
        self._warn(self._double_clicks.finish())
        self._stall.forget()
        self._has_ended = True
        self._set_tagger("ended")
        tell(self._synchronizer, SourceEnded(error, self._source.assumptions()))
        self._hand_over()

    async def _take_items(self) -> None:
        self._stall.begin_waiting()
        count = 0
        async for item in self._source.blocks:
            match item:
                case TaggerAbsent(cause):
                    self._stall.forget()
                    self._reporter.fault("source", f"no tagger: {cause}; waiting for it")
                    self._set_tagger("absent", cause)
                case TaggerBack():
                    self._reporter.note("source", "the tagger is back")
                    self._set_tagger("starting")
                case CounterRestarted():
                    await self._restart(item)
                case _:
                    self._accept(checked_copy(item, self._next_index or 0, self._earliest_ps))
            self._hand_over()
            count += 1
            if count % _ITEMS_PER_TURN == 0 or self._backlog.weight >= GATHER_EVENTS:
                # A host's source need not pause by itself, and must not starve the node.
                await trio.lowlevel.checkpoint()
            while not self._backlog.has_room:
                await self._wait_for_a_take()
            if self._tagger != "absent":
                self._stall.begin_waiting()

    async def _wait_for_a_take(self) -> None:
        self._room = trio.Event()
        await self._room.wait()

    def _accept(self, block: EventBlock) -> None:
        now_s = trio.current_time()
        if self._tagger != "starting":
            self._rhythm.observe(self._stall.waited_s, now_s)
        self._stall.end_waiting()
        self._reporter.gap(gap_between(self._side, self._next_index, block.first_index, "lost by the source"))
        self._events += block.times_ps.size
        self._next_index = stop_index(block)
        self._reached_ps = max(self._earliest_ps, block.complete_ps, *block.times_ps[-1:].tolist())
        self._rates.add(block, self._reached_ps)
        if self._source.live:
            lead_ps = self._counter.lead_ps
            self._counter.observe(self._reached_ps, now_s, may_be_old=self._backlog.can_wait)
            if self._counter.lead_ps != lead_ps:
                tell(self._link, CounterLead(self._counter.lead_ps))
        self._warn(self._double_clicks.add(block))
        self._queue(self._corrector.correct(block))
        self._set_tagger("delivering")

    def _queue(self, blocks: Iterable[CorrectedBlock]) -> None:
        if applied := self._corrector.take_applied():
            tell(self._holder, applied)
            if applied.note:
                self._reporter.note("delays", applied.note)
        if self._corrector.warning and not self._correction_warning:
            self._reporter.note("delays", self._corrector.warning, logging.WARNING)
        self._correction_warning = self._corrector.warning
        for block in blocks:
            self._lose(self._backlog.put(block), "shed")

    def _warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self._reporter.note("double-clicks", warning, logging.WARNING)
            self._warnings = [*self._warnings, warning][-_MAX_WARNINGS:]

    async def _restart(self, restart: CounterRestarted) -> None:
        """The old count's clicks go first, if there is a lock to pair them with."""
        self._reporter.fault("counter", f"{restart.cause}; a new session begins")
        self._queue(self._corrector.finish())
        self._gather_until_s = -math.inf
        self._hand_over()
        while self._backlog.can_wait and self._backlog:
            await self._wait_for_a_take()
        if self._before_restart or not self._is_locked:
            self._lose(self._backlog.clear(), "counter restarted")
        self._before_restart = self._before_restart or _BeforeRestart(self._backlog, restart)
        self._is_locked = False
        self._backlog = self._new_backlog()
        self._corrector = DiscreetCorrector(self._corrector.delays_ps)
        self._counter, self._rates, self._reached_ps = CounterWatch(), DetectorRates(), None
        tell(self._link, CounterLead(None))

    def _hand_over(self) -> None:
        if earlier := self._before_restart:
            self._spend_credit(earlier.backlog)
            if earlier.backlog:
                return
            self._before_restart = None
            tell(self._synchronizer, earlier.restart)
        if self._is_gathering:
            self._gathering.deadline = self._gather_until_s if self._credit else math.inf
            return
        self._spend_credit(self._backlog)
        self._room.set()
        if self._has_ended and not self._backlog and not self._is_drained:
            self._is_drained = True
            self._report()
            tell(self._synchronizer, Drained())

    @property
    def _is_gathering(self) -> bool:
        backlog = self._backlog
        is_little = 0 < backlog.weight < GATHER_EVENTS and backlog.fill < 0.5
        return is_little and not self._has_ended and trio.current_time() < self._gather_until_s

    def _spend_credit(self, backlog: Backlog) -> None:
        if self._is_abandoned:
            self._lose(backlog.clear(), "session ended")
        while self._credit and backlog:
            self._credit -= 1
            self._gather_until_s = trio.current_time() + self._gather_s
            tell(self._synchronizer, backlog.take())

    def _lose(self, blocks: Iterable[CorrectedBlock], reason: str) -> None:
        for block in blocks:
            self._reporter.gap(loss_of(self._side, block, reason))

    def _set_tagger(self, state: TaggerState, absence: str = "") -> None:
        if (state, absence) != (self._tagger, self._absence):
            self._tagger, self._absence = state, absence
            if state == "absent":
                self._rates = DetectorRates()
            self._report()

    async def _report_now_and_then(self) -> None:
        try:
            while True:
                await trio.sleep(REPORT_INTERVAL_S)
                self._stall.patience_s = self._rhythm.patience_s(trio.current_time())
                self._stall.look()
                if self._stall.is_stalled:
                    self._tagger = "stalled"
                self._report()
        finally:
            self._report()

    def _report(self) -> None:
        is_current = self._tagger == "delivering"
        condition = SiteCondition(
            tagger=self._tagger,
            cause=self._absence,
            singles_per_s=self._rates.total_per_s if is_current else None,
        )
        tell(self._link, condition)
        self._reporter.report(
            ReaderReport(
                condition=condition,
                detectors_per_s=self._rates.each_per_s if is_current else {},
                events=self._events,
                backlog_fill=self._backlog.fill,
                complete_ps=self._reached_ps,
                delays_ps=dict(self._corrector.delays_ps),
                warnings=tuple(filter(None, (*self._warnings, self._correction_warning))),
            )
        )
