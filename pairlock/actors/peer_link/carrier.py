"""Carries a session over one connection, for as long as both last."""

from collections.abc import Callable

import trio

from pairlock.transport.connection import Connection
from pairlock.transport.errors import Broken, Mismatch, PeerProtocolError
from pairlock.transport.heartbeat import Heartbeat
from pairlock.transport.layouts import belongs_to_session, can_encode, decode, encode
from pairlock.transport.ledger import SessionLedger
from pairlock.transport.messages import (
    Ack,
    Bye,
    EarlierSessions,
    Ping,
    Pong,
    Refused,
    RekeyAnswer,
    RekeyDone,
    RekeyOffer,
    TaggerCondition,
    out_of_turn,
)
from pairlock.transport.rekey import Rekeying

SiteNews = TaggerCondition | EarlierSessions
"""What a node says about itself. It is not resent, and does not wait for room in the window."""

_PINGS_PER_TIMEOUT = 5
_SLOWEST_PING_S = 1.0


class Carrier:
    def __init__(
        self,
        connection: Connection,
        session: SessionLedger,
        heartbeat: Heartbeat,
        rekeying: Rekeying,
        timeout_s: float,
        *,
        on_ping: Callable[[], None],
        on_pong: Callable[[], None],
        on_news: Callable[[SiteNews], None],
        on_change: Callable[[], None],
    ) -> None:
        """`on_ping` is called as each ping goes out, and `on_change` when the session may have changed."""
        self._connection = connection
        self._session = session
        self._heartbeat = heartbeat
        self._rekeying = rekeying
        self._on_ping, self._on_pong = on_ping, on_pong
        self._on_news, self._on_change = on_news, on_change
        self._ping_interval_s = min(timeout_s / _PINGS_PER_TIMEOUT, _SLOWEST_PING_S)
        self._unanswered: Ping | None = None
        self._awaits_pong = False
        self._news: dict[type, SiteNews] = {}
        self._idling = trio.CancelScope()
        # Only the words: a kept exception would tie this connection's buffers into a reference cycle.
        self._failure: str | None = None

    def wake(self) -> None:
        """There may be something to send."""
        self._idling.cancel()

    def announce(self, news: SiteNews) -> None:
        """It replaces any of its kind that has not gone out yet."""
        if can_encode(news, self._session.features):
            self._news[type(news)] = news
            self.wake()

    async def run(self) -> None:
        """Returns when the session ends, and raises `Broken` when the connection does."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._receive, nursery.cancel_scope)
            try:
                await self._transmit()
            except Broken as error:
                # What the peer said before it hung up may still be waiting to be read.
                await trio.sleep(self._ping_interval_s)
                self._failure = str(error)
            nursery.cancel_scope.cancel()
        if not self._session.end_reason:
            raise Broken(self._failure)
        if self._session.last_word and not self._failure:
            await self._connection.part(self._session.make_ack(), self._session.last_word)

    async def _transmit(self) -> None:
        session, send = self._session, self._connection.send
        next_ping_s = trio.current_time()
        while not session.end_reason:
            if trio.current_time() >= next_ping_s:
                self._rekeying.offer_if_due()
                self._awaits_pong = True
                self._on_ping()
                await send(encode(Ping(trio.current_time())))
                await send(encode(session.make_ack()))
                next_ping_s = trio.current_time() + self._ping_interval_s
            elif ping := self._unanswered:
                self._unanswered = None
                await send(encode(self._heartbeat.answer(ping)))
            elif self._rekeying.outgoing:
                (message, cipher), self._rekeying.outgoing = self._rekeying.outgoing, None
                await send(encode(message), then_use=cipher)
            elif session.owes_ack:
                await send(encode(session.make_ack()))
            elif self._news:
                await send(encode(self._news.popitem()[1], session.features))
            elif data := session.next_to_transmit():
                await send(data)
            else:
                with trio.move_on_at(next_ping_s) as self._idling:
                    await trio.sleep_forever()

    async def _receive(self, both_directions: trio.CancelScope) -> None:
        """Never waits for anything but the network, so that two nodes cannot block each other."""
        try:
            while not self._session.end_reason:
                self._handle(await self._connection.receive())
                self._on_change()
        except Broken as error:
            self._failure = str(error)
        except (PeerProtocolError, Mismatch) as error:
            self._session.refuse(str(error))
            self._on_change()
        if self._session.last_word and not self._failure:
            # Let the frame that is being sent go out whole, so that the last word can follow it.
            await trio.sleep(self._ping_interval_s)
        both_directions.cancel()

    def _handle(self, data: bytes) -> None:
        if belongs_to_session(data):
            self._session.arrived(data)
            return
        match message := decode(data):
            case Ping():
                self._unanswered = message
            case Pong():
                self._heartbeat.observe(message)
                # No more often than this node pings, whatever the peer sends.
                if self._awaits_pong:
                    self._awaits_pong = False
                    self._on_pong()
            case Ack():
                self._session.take_ack(message)
            case RekeyOffer() | RekeyAnswer() | RekeyDone():
                self._rekeying.receive(message)
            case TaggerCondition() | EarlierSessions():
                self._on_news(message)
            case Bye(reason):
                self._session.end(f"the peer left: {reason}")
            case Refused(reason=reason):
                self._session.end(f"the peer refused what this node sent: {reason}")
            case _:
                raise out_of_turn(message)
        self.wake()
