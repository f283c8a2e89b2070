"""The clock-model holder: knows the node's state and model, and passes every result on."""

import logging
import math
from collections.abc import Iterable
from contextlib import suppress

import attrs
import trio

from pairlock.actors.mail import Recipient, Reporter, tell, waiting
from pairlock.actors.messages import (
    Entry,
    NewDelays,
    PairBlock,
    SessionBegan,
    StopWaiting,
    Subscribe,
    ToHolder,
)
from pairlock.actors.reports import HolderReport, ModelHeld, PairsDelivered
from pairlock.actors.stalls import REPORT_INTERVAL_S, StallWatch
from pairlock.sync.delays.own import OwnDelays
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Locked, Searched, StateChanged
from pairlock.sync.settings import Side
from pairlock.sync.states import State

_WARNING_INTERVAL_S = 3600.0

_log = logging.getLogger("pairlock.node")


class ClockModelHolder:
    def __init__(
        self,
        side: Side,
        *,
        learns_delays: bool,
        patience_s: float,
        inbox: trio.MemoryReceiveChannel[ToHolder],
        entries: trio.MemoryReceiveChannel[Entry],
        onward: trio.MemorySendChannel[Entry] | None,
        reader: Recipient[NewDelays],
        recorder: Recipient[StopWaiting],
        reporter: Reporter,
    ) -> None:
        self._side = side
        self._inbox = inbox
        self._entries = entries
        self._onward = onward
        self._reader = reader
        self._recorder = recorder
        self._reporter = reporter
        self._state = State.COARSE_OFFSET
        self._model: ClockModel | None = None
        self._delays = OwnDelays(side, auto=learns_delays)
        self._next_warning_s = -math.inf
        self._streams: list[Subscribe] = []
        self._host = StallWatch(reporter, "consumer", "the host program's reading of pairs", patience_s)
        self._waiting = trio.CancelScope()
        self._patient_until_s = math.inf

    async def run(self) -> None:
        """Until the entries end. Then, or however else it ends, so does every stream."""
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._read_inbox)
                nursery.start_soon(self._report_now_and_then)
                async for first in self._entries:
                    # A stream starts when it is asked for, so the task that reads the inbox goes first.
                    await trio.lowlevel.checkpoint()
                    self._obey_all(waiting(self._inbox))
                    await self._pass_on(first)
                    for _ in range(self._entries.statistics().current_buffer_used):
                        await self._pass_on(self._entries.receive_nowait())
                nursery.cancel_scope.cancel()
        finally:
            self._obey_all(waiting(self._inbox))
            self._inbox.close()
            self._report()
            for stream in self._streams:
                stream.sender.close()
            if self._onward:
                self._onward.close()

    async def _read_inbox(self) -> None:
        while True:
            # With the inbox emptied first, `receive` never sits on a message while other tasks run.
            self._obey_all(waiting(self._inbox))
            self._obey_all([await self._inbox.receive()])

    def _obey_all(self, messages: Iterable[ToHolder]) -> None:
        for message in messages:
            match message:
                case Subscribe():
                    self._streams = [*filter(_is_open, self._streams), message]
                case StopWaiting(after_s):
                    self._patient_until_s = min(self._patient_until_s, trio.current_time() + after_s)
                    self._waiting.deadline = self._patient_until_s
                    tell(self._recorder, message)
                case _:
                    self._delays.applied(message)

    async def _pass_on(self, entry: Entry) -> None:
        self._take_in(entry)
        if self._onward and not isinstance(entry, ClockModel):
            try:
                self._onward.send_nowait(entry)
            except trio.WouldBlock:
                await self._onward.send(entry)
        for stream in self._streams:
            if isinstance(entry, stream.kind):
                with suppress(trio.BrokenResourceError):
                    await self._offer(stream, _private_copy(entry) if isinstance(entry, PairBlock) else entry)

    def _take_in(self, entry: Entry) -> None:
        match entry:
            case ClockModel():
                self._model = entry
                self._report_model()
            case StateChanged(state=state, reason=reason):
                self._state = state
                _log.info("%s: %s", state, reason)
                self._report_model()
            case SessionBegan(reason=reason):
                _log.info("%s", reason)
                self._delays.restart()
            case Locked():
                self._delays.restart()
            case PairBlock():
                self._learn_delays(entry)
                self._reporter.report(PairsDelivered(residual_ps=entry.residual_ps, peak_ps=entry.peak_ps))
        if isinstance(entry, StateChanged | Searched | Locked | ClockRow):
            self._reporter.report(entry)

    def _report_model(self) -> None:
        holds = self._state in (State.TRACK, State.HOLDOVER)
        self._reporter.report(ModelHeld(self._state, self._model if holds else None))

    def _learn_delays(self, pairs: PairBlock) -> None:
        own_indices = pairs.index_a if self._side == "a" else pairs.index_b
        if delays_ps := self._delays.add(own_indices, pairs.detectors, pairs.residual_ps, pairs.peak_ps):
            tell(self._reader, NewDelays(delays_ps))

    async def _offer(self, stream: Subscribe, entry: Entry) -> None:
        """A full lossless stream holds the node up. Any other loses its oldest record."""
        with suppress(trio.WouldBlock):
            return stream.sender.send_nowait(entry)
        if stream.is_lossless:
            self._host.begin_waiting()
            try:
                with trio.CancelScope(deadline=self._patient_until_s) as self._waiting:
                    return await stream.sender.send(entry)
            finally:
                self._host.end_waiting()
        with suppress(trio.WouldBlock, trio.ClosedResourceError):
            self._reporter.count(*unread_loss(stream.receiver.receive_nowait()))
        stream.sender.send_nowait(entry)

    async def _report_now_and_then(self) -> None:
        while True:
            await trio.sleep(REPORT_INTERVAL_S)
            self._host.look()
            self._report()

    def _report(self) -> None:
        warning, entries = self._delays.warning, self._entries.statistics()
        if warning and trio.current_time() >= self._next_warning_s:
            self._next_warning_s = trio.current_time() + _WARNING_INTERVAL_S
            self._reporter.note("delays", warning, logging.WARNING)
        self._reporter.report(
            HolderReport(
                results_fill=entries.current_buffer_used / entries.max_buffer_size,
                is_held_up=self._host.is_stalled,
                learned_delays=self._delays.config_line,
                delays_warning=warning,
            )
        )


def unread_loss(record: object) -> tuple[str, int]:
    """How a record that the host never read is counted."""
    if isinstance(record, PairBlock):
        return "pairs_unread_by_host", record.index_a.size
    return "records_unread_by_host", 1


def _is_open(stream: Subscribe) -> bool:
    return stream.sender.statistics().open_receive_channels > 0


def _private_copy(pairs: PairBlock) -> PairBlock:
    """A host may sift in place, and the run folder and other streams must not see that."""
    arrays = attrs.asdict(pairs, recurse=False, filter=lambda field, _: field.name != "session")
    return attrs.evolve(pairs, **{name: array.copy() for name, array in arrays.items()})
