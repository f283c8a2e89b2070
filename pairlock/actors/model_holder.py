"""The clock-model holder: knows the node's state and model, and passes every record on."""

import logging
from collections.abc import Callable
from contextlib import suppress
from types import UnionType
from typing import Any, NamedTuple

import trio

from pairlock.actors.discreet_delays import DiscreetCorrector
from pairlock.actors.journal import Journal
from pairlock.actors.messages import PairBlock, Record, SessionBegan
from pairlock.sync.delays import DelayLearner
from pairlock.sync.model import ClockModel
from pairlock.sync.results import StateChanged
from pairlock.sync.settings import Side
from pairlock.sync.states import State

SUBSCRIPTION_RECORDS = 256
_JOURNAL_INTERVAL_S = 0.25
_FIRST_DELAY_ADVICE_S = 10.0
_DELAY_ADVICE_INTERVAL_S = 3600.0

_log = logging.getLogger("pairlock.node")


class _Subscription(NamedTuple):
    kind: type | UnionType
    sender: trio.MemorySendChannel[Any]
    receiver: trio.MemoryReceiveChannel[Any]
    is_lossless: bool


class ModelHolder:
    def __init__(
        self, side: Side, corrector: DiscreetCorrector, journal: Journal, observe: Callable[[Record], None]
    ) -> None:
        self.state = State.COARSE_OFFSET
        self.last_model: ClockModel | None = None
        """Outlives its session, to give the next one a warm start."""
        self.waiting_since_s: float | None = None
        """Since when a subscriber has been holding everything up."""
        self._corrector = corrector
        self._journal = journal
        self._observe = observe
        self._learner = DelayLearner(side)
        self._next_advice_s = trio.current_time() + _FIRST_DELAY_ADVICE_S
        self._subscriptions: list[_Subscription] = []
        self._waiting = trio.CancelScope()
        self._is_patient = True
        self._has_ended = False

    @property
    def model(self) -> ClockModel | None:
        return self.last_model if self.state in (State.TRACK, State.HOLDOVER) else None

    @property
    def learned_delays(self) -> str | None:
        return self._learner.config_line(self._corrector.delays_ps)

    def subscribe(self, kind: type | UnionType, *, is_lossless: bool) -> trio.MemoryReceiveChannel[Any]:
        """A full lossless subscription holds the node up. Any other loses its oldest record."""
        sender, receiver = trio.open_memory_channel[Any](SUBSCRIPTION_RECORDS)
        if self._has_ended:
            sender.close()
        else:
            self._subscriptions.append(_Subscription(kind, sender, receiver, is_lossless))
        return receiver

    def stop_waiting_for_readers(self) -> None:
        self._is_patient = False
        self._waiting.cancel()

    async def run(
        self, records: trio.MemoryReceiveChannel[Record], onward: trio.MemorySendChannel[Record]
    ) -> None:
        try:
            with suppress(trio.EndOfChannel):
                while True:
                    batch: list[Record] = []
                    with trio.move_on_after(_JOURNAL_INTERVAL_S):
                        batch.append(await records.receive())
                    for record in (*self._journal.take(), *batch):
                        await self._pass_on(record, onward)
            self._advise_on_delays()
            for record in self._journal.take(final=True):
                await self._pass_on(record, onward)
        finally:
            self._has_ended = True
            for sender in (onward, *(subscription.sender for subscription in self._subscriptions)):
                sender.close()

    async def _pass_on(self, record: Record, onward: trio.MemorySendChannel[Record]) -> None:
        self._take_in(record)
        self._observe(record)
        await onward.send(record)
        for subscription in tuple(self._subscriptions):
            if isinstance(record, subscription.kind):
                try:
                    await self._offer(subscription, record)
                except trio.BrokenResourceError:
                    self._subscriptions.remove(subscription)

    def _take_in(self, record: Record) -> None:
        match record:
            case ClockModel():
                self.last_model = record
            case StateChanged(state=state, reason=reason):
                self.state = state
                _log.info("%s: %s", state, reason)
            case SessionBegan(reason=reason):
                _log.info("%s", reason)
            case PairBlock():
                self._learner.add(record.detectors, record.residual_ps.astype(float))
                if trio.current_time() >= self._next_advice_s:
                    self._advise_on_delays()

    def _advise_on_delays(self) -> None:
        is_worth_saying = self._learner.significant
        if is_worth_saying:
            _log.info(
                "the detectors' delays differ; correct one site at a time, under [source]: %s",
                self.learned_delays,
            )
        self._next_advice_s = trio.current_time() + (
            _DELAY_ADVICE_INTERVAL_S if is_worth_saying else _FIRST_DELAY_ADVICE_S
        )

    async def _offer(self, subscription: _Subscription, record: Record) -> None:
        with suppress(trio.WouldBlock):
            return subscription.sender.send_nowait(record)
        if subscription.is_lossless and self._is_patient:
            self.waiting_since_s = trio.current_time()
            try:
                with trio.CancelScope() as self._waiting:
                    return await subscription.sender.send(record)
            finally:
                self.waiting_since_s = None
        self._make_room(subscription)
        subscription.sender.send_nowait(record)

    def _make_room(self, subscription: _Subscription) -> None:
        with suppress(trio.WouldBlock, trio.ClosedResourceError):
            oldest = subscription.receiver.receive_nowait()
            if isinstance(oldest, PairBlock):
                self._journal.count("pairs_unread_by_host", oldest.index_a.size)
            else:
                self._journal.count("records_unread_by_host", 1)
