"""Dials or listens, and decides which connection and which session hold."""

import logging
from collections.abc import Sequence

import attrs
import trio

from pairlock.actors.link_messages import (
    ConnectionChanged,
    CounterLead,
    CountersCompared,
    FolderHoldings,
    FromLink,
    LinkRefused,
    NewKey,
    ToLink,
)
from pairlock.actors.mail import Reporter, tell, waiting
from pairlock.actors.peer_link.carrier import Carrier, SiteNews
from pairlock.actors.peer_link.exchange import Exchange
from pairlock.actors.reports import LinkReport, SiteCondition
from pairlock.common.errors import LinkError
from pairlock.common.units import MAX_TIME_PS, PS_PER_S
from pairlock.crypto.keys import Key, KeyRing
from pairlock.sync.settings import Side
from pairlock.transport.connection import Connection, Traffic, WrongKey
from pairlock.transport.errors import Broken, Mismatch, PeerProtocolError
from pairlock.transport.features import protocol_of, what_is_lacking
from pairlock.transport.heartbeat import Heartbeat
from pairlock.transport.layouts import encode
from pairlock.transport.ledger import SessionLedger
from pairlock.transport.meeting import Meeting, meet_dialler, meet_listener, new_token
from pairlock.transport.messages import EarlierSessions, Hello, Refused, TaggerCondition
from pairlock.transport.rekey import Rekeying, prove_key
from pairlock.transport.settings import LinkSettings
from pairlock.transport.tcp import OpenStream, describe, peer_address
from pairlock.transport.waiting_room import WaitingRoom

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 2.0
# One refusal may be no more than a flipped bit.
_REFUSALS_BEFORE_GIVING_UP = 3


class PeerLink:
    def __init__(
        self,
        side: Side,
        settings: LinkSettings,
        key: Key,
        *,
        first_session: int,
        inbox: trio.MemoryReceiveChannel[ToLink],
        synchronizer: trio.MemorySendChannel[FromLink],
        recorder: trio.MemorySendChannel[FolderHoldings],
        reporter: Reporter,
    ) -> None:
        self._side = side
        self._settings = settings
        self._timeout_s = settings.timeout_ps / PS_PER_S
        self._inbox, self._synchronizer, self._recorder = inbox, synchronizer, recorder
        self._reporter = reporter

        self._keys = KeyRing(key)
        self._token = new_token()
        self._next_session = first_session
        self._exchange: Exchange | None = None
        self._carrier: Carrier | None = None
        self._lead_ps: int | None = None
        self._heartbeat = Heartbeat(self._reading_ps)
        self._condition = SiteCondition()

        # Clients that do not even know a first message cannot push out one that does.
        self._unknown_clients = WaitingRoom(self._timeout_s)
        self._unproven_clients = WaitingRoom(self._timeout_s)
        self._turn = trio.Lock()
        self._newest_client = trio.CancelScope()

        self._traffic = Traffic()
        self._rejected_clients = 0
        self._down_reason = LinkReport().reason
        self._peer: str | None = None
        self._peer_condition: SiteCondition | None = None

    async def run(self, connect: OpenStream | None, accepts: Sequence[OpenStream]) -> None:
        """Until it is cancelled."""
        self._use_key(self._keys.newest)
        try:
            async with trio.open_nursery() as nursery:
                if connect:
                    nursery.start_soon(self._dial, connect)
                for accept in accepts:
                    nursery.start_soon(self._listen, accept)
                async for first in self._inbox:
                    for message in (first, *waiting(self._inbox)):
                        self._take(message)
                    self._pass_on()
                    if self._carrier:
                        self._carrier.wake()
        finally:
            self._report()

    # What the other actors say, and are told.

    def _take(self, message: ToLink) -> None:
        match message:
            case NewKey():
                self._use_key(message.key)
            case SiteCondition():
                self._condition = message
            case CounterLead():
                self._lead_ps = message.lead_ps
                if message.lead_ps is None:
                    self._heartbeat.forget_peer()
            case _ if (exchange := self._exchange) and exchange.session.number == message.session:
                exchange.take(message)
                if isinstance(message, FolderHoldings):
                    self._announce_holdings()

    def _use_key(self, key: Key) -> None:
        self._keys.newest = key
        if key.weakness:
            self._reporter.fault("key", key.weakness)
        self._report()

    def _reading_ps(self, at_s: float) -> int | None:
        if self._lead_ps is None:
            return None
        return max(-MAX_TIME_PS, min(self._lead_ps + round(at_s * PS_PER_S), MAX_TIME_PS))

    def _pass_on(self) -> None:
        if self._exchange:
            self._exchange.pass_on()
            if self._exchange.session.end_reason and self._carrier:
                self._carrier.wake()

    def _announce_holdings(self) -> None:
        if self._carrier and self._exchange and self._exchange.earlier_sessions:
            self._carrier.announce(self._exchange.earlier_sessions)

    def _on_ping(self) -> None:
        if self._carrier:
            own = self._condition
            self._carrier.announce(
                TaggerCondition(tagger=own.tagger, cause=own.cause, singles_per_s=own.singles_per_s)
            )
        self._report()

    def _on_compared(self) -> None:
        if self._exchange and (offset := self._heartbeat.gross_offset()):
            tell(self._synchronizer, CountersCompared(self._exchange.session.number, *offset))

    def _on_news(self, news: SiteNews) -> None:
        if not isinstance(news, EarlierSessions):
            self._peer_condition = SiteCondition(**attrs.asdict(news))
        elif self._exchange:
            self._exchange.pass_on_holdings(news)

    def _set_down(self, reason: str) -> None:
        self._down_reason = reason
        tell(self._synchronizer, ConnectionChanged(connected=False, reason=reason))
        self._report()

    def _report(self) -> None:
        session, traffic = self._exchange.session if self._exchange else None, self._traffic
        self._reporter.report(
            LinkReport(
                connected=self._carrier is not None,
                reason=self._down_reason,
                peer=self._peer,
                session=session.number if session else None,
                protocol=protocol_of(session.features) if session else None,
                round_trip_s=self._heartbeat.round_trip_s if self._carrier else None,
                reconnections=max(traffic.connections - 1, 0),
                rekeys=traffic.rekeys,
                rejected_clients=self._rejected_clients,
                bytes_sent=traffic.bytes_sent,
                bytes_received=traffic.bytes_received,
                outbox_fill=session.outbox.fill if session else 0.0,
                inbox_fill=session.inbox.fill if session else 0.0,
                peer_condition=self._peer_condition,
                key_warning=self._keys.newest.weakness or self._keys.proven.weakness,
            )
        )

    # Dialling.

    async def _dial(self, connect: OpenStream) -> None:
        """Connect again and again. Only a link that has never worked is given up."""
        pause_s, refusals, attempt = _FIRST_PAUSE_S, 0, 0
        while True:
            connections, started_s = self._traffic.connections, trio.current_time()
            try:
                await self._dial_once(connect, attempt)
            except LinkError as error:
                refusals = refusals + 1 if isinstance(error, Mismatch) else 0
                if refusals >= _REFUSALS_BEFORE_GIVING_UP and not connections:
                    tell(self._synchronizer, LinkRefused(f"refused by the peer: {error}"))
                    return
                if (reason := f"cannot connect: {error}") != self._down_reason:
                    self._reporter.fault("link", f"{reason}; trying again")
                    self._set_down(reason)
            # Sessions that end as soon as they begin must not follow each other at full speed.
            has_lasted = trio.current_time() - started_s > _LONGEST_PAUSE_S
            if self._traffic.connections > connections and (has_lasted or self._resumable()):
                pause_s = _FIRST_PAUSE_S
            await trio.sleep(pause_s)
            pause_s, attempt = min(2 * pause_s, _LONGEST_PAUSE_S), attempt + 1

    async def _dial_once(self, connect: OpenStream, attempt: int) -> None:
        try:
            with trio.fail_after(self._timeout_s):
                stream = await connect()
        except trio.TooSlowError:
            raise Broken(f"no answer within {self._timeout_s:g} s") from None
        except (OSError, trio.BrokenResourceError, trio.EndOfChannel) as error:
            raise Broken(describe(error)) from None
        try:
            connection = Connection(stream, self._timeout_s)
            await connection.dial(self._keys.usable[attempt % len(self._keys.usable)])
            own = self._hello(self._resumable(), self._next_session)
            meeting = await meet_listener(connection, own)
            if self._exchange and self._exchange.session.end_reason:
                return  # The session that the peer was promised has ended meanwhile.
            session = self._join(meeting, meeting.hello.session)
            await self._carry(connection, session, meeting.hello, peer_address(stream), dialled=True)
        finally:
            await trio.aclose_forcefully(stream)

    # Listening.

    async def _listen(self, accept: OpenStream) -> None:
        """Serve every client at once, so that none can keep the peer out by holding a socket open."""
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    nursery.start_soon(self._serve, await accept())
                except trio.EndOfChannel:
                    return
                except OSError as error:
                    self._reporter.fault("listener", f"cannot accept a connection: {describe(error)}")
                    await trio.sleep(_LONGEST_PAUSE_S)

    async def _serve(self, stream: trio.abc.Stream) -> None:
        connection, address = Connection(stream, self._timeout_s), peer_address(stream)
        try:
            with self._unknown_clients.seat():
                await connection.answer(self._keys)
            with self._unproven_clients.seat():
                meeting = await self._vet(connection)
            # The peer has given up its earlier connections, even if those still look open from here.
            self._newest_client.cancel()
            with trio.CancelScope() as self._newest_client:
                async with self._turn:
                    session = self._join(meeting, max(meeting.hello.session, self._next_session))
                    await self._carry(connection, session, meeting.hello, address, dialled=False)
        except LinkError as error:
            self._rejected_clients += 1
            kind = "wrong-key" if isinstance(error, WrongKey) else "refused"
            self._reporter.fault(kind, f"refused a client{f' at {address}' if address else ''}: {error}")
            self._report()
        finally:
            await trio.aclose_forcefully(stream)

    async def _vet(self, connection: Connection) -> Meeting:
        try:
            meeting = await meet_dialler(connection, self._hello(None, 0))
        except Broken as error:
            raise Broken(f"it did not follow up its handshake, which may be a replay: {error}") from None
        except LinkError as error:
            await connection.part(Refused("mismatch", str(error)))
            raise
        session = self._exchange.session if self._carrier and self._exchange else None
        if session and not session.end_reason and meeting.hello.token != session.peer_token:
            reason = "another node with the same key is connected already"
            await connection.part(Refused("busy", reason))
            raise Broken(reason)
        if session and not session.end_reason:
            self._reporter.fault("link", "lost the link: the peer has connected anew")
        return meeting

    # Sessions.

    def _hello(self, session: SessionLedger | None, number: int) -> Hello:
        return Hello(
            side=self._side,
            shipper=self._settings.shipper,
            token=self._token,
            peer_token=session.peer_token if session else b"",
            received=session.inbox.added if session else 0,
            session=number,
        )

    def _resumable(self) -> SessionLedger | None:
        """The session to resume, if any. A new token tells the peer that there is none."""
        if self._exchange and self._exchange.session.end_reason:
            self._pass_on()
            self._exchange, self._token = None, new_token()
        return self._exchange.session if self._exchange else None

    def _join(self, meeting: Meeting, number_if_new: int) -> SessionLedger:
        session = self._resumable()
        if session and session.peer_token == meeting.hello.token:
            return session
        if session:
            session.end("the peer has restarted")
            self._pass_on()
        session = SessionLedger(number_if_new, meeting.hello.token, meeting.features)
        self._exchange = Exchange(session, self._synchronizer, self._recorder)
        self._next_session = max(self._next_session, number_if_new + 1)
        self._heartbeat.forget_peer()
        if lacking := what_is_lacking(meeting.features):
            self._reporter.note("protocol", lacking, logging.WARNING)
        return session

    async def _carry(
        self,
        connection: Connection,
        session: SessionLedger,
        hello: Hello,
        address: str | None,
        *,
        dialled: bool,
    ) -> None:
        prove_key(self._keys, connection.key)
        connection.traffic = self._traffic
        self._traffic.connections += 1
        self._carrier = carrier = Carrier(
            connection,
            session,
            self._heartbeat,
            Rekeying(connection, self._keys, self._settings.rekey_ps / PS_PER_S, dialled=dialled),
            self._timeout_s,
            on_ping=self._on_ping,
            on_pong=self._on_compared,
            on_news=self._on_news,
            on_change=self._pass_on,
        )
        self._peer, self._down_reason = address, ""
        self._reporter.note("connected", f"connected to the peer{f' at {address}' if address else ''}")
        tell(self._synchronizer, ConnectionChanged(connected=True))
        self._report()
        self._announce_holdings()
        try:
            session.resume_after(hello.received if hello.peer_token == self._token else 0)
        except PeerProtocolError as error:
            session.refuse(str(error))
            self._pass_on()
        reason = "the connection was closed"
        try:
            if not dialled:
                await connection.send(encode(self._hello(session, session.number)))
            await carrier.run()
        except Broken as error:
            reason = str(error)
            if not session.end_reason:
                self._reporter.fault("link", f"lost the link: {reason}")
        finally:
            self._carrier = self._peer_condition = None
            self._set_down(session.end_reason or reason)
