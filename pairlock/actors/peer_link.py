"""The peer link: keeps one authenticated connection to the peer, and the session that runs over it."""

import secrets

import trio

from pairlock.actors.journal import Journal
from pairlock.common.errors import LinkError
from pairlock.common.units import PS_PER_S
from pairlock.crypto.keys import KeyRing
from pairlock.sync.settings import Side
from pairlock.transport.bell import Bell
from pairlock.transport.carrier import Carrier
from pairlock.transport.connection import Connection, Traffic, WrongKey
from pairlock.transport.errors import Broken, Mismatch, PeerProtocolError
from pairlock.transport.heartbeat import Heartbeat
from pairlock.transport.layouts import decode, encode
from pairlock.transport.messages import Hello, Refused, out_of_turn
from pairlock.transport.rekey import Rekeying, prove_key
from pairlock.transport.session import Session
from pairlock.transport.settings import LinkSettings
from pairlock.transport.tcp import OpenStream, describe, peer_address
from pairlock.transport.waiting_room import WaitingRoom

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 2.0
# One refusal may be no more than a flipped bit.
_REFUSALS_BEFORE_GIVING_UP = 3
_TOKEN_BYTES = 16
_MAX_SESSION = 2**31


class PeerLink:
    def __init__(
        self,
        side: Side,
        settings: LinkSettings,
        keys: KeyRing,
        heartbeat: Heartbeat,
        journal: Journal,
        first_session: int,
    ) -> None:
        self.session: Session | None = None
        self.changed = Bell()
        self.traffic = Traffic()
        self.peer: str | None = None
        self.down_reason = "waiting for the peer"
        self.connected = False
        self.rejected_clients = 0
        self.heartbeat = heartbeat
        self._side = side
        self._settings = settings
        self._timeout_s = settings.timeout_ps / PS_PER_S
        self._keys = keys
        self._journal = journal
        self._next_session = first_session
        self._token = secrets.token_bytes(_TOKEN_BYTES)
        # Clients that do not even know a first message cannot push out one that does.
        self._unknown_clients = WaitingRoom(self._timeout_s)
        self._unproven_clients = WaitingRoom(self._timeout_s)
        self._turn = trio.Lock()
        self._carrying = trio.CancelScope()

    async def dial(self, connect: OpenStream) -> None:
        """Connect again and again. Only a link that has never worked is given up."""
        pause_s, refusals, attempt = _FIRST_PAUSE_S, 0, 0
        while True:
            connections = self.traffic.connections
            try:
                await self._dial_once(connect, attempt)
            except LinkError as error:
                refusals = refusals + 1 if isinstance(error, Mismatch) else 0
                if refusals >= _REFUSALS_BEFORE_GIVING_UP and not connections:
                    raise LinkError(f"refused by the peer: {error}") from None
                if (reason := f"cannot connect: {error}") != self.down_reason:
                    self._journal.fault("link", f"{reason}; trying again")
                    self.down_reason = reason
            if self.traffic.connections > connections and self._open_session():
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
            await connection.send(encode(self._hello(self._open_session(), self._next_session)))
            hello = await self._receive_hello(connection)
            self._check_fit(hello)
            await self._carry(
                connection, self._join(hello, hello.session), hello, peer_address(stream), dialled=True
            )
        finally:
            await trio.aclose_forcefully(stream)

    async def listen(self, accept: OpenStream) -> None:
        """Serve every client at once, so that none can keep the peer out by holding a socket open."""
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    nursery.start_soon(self._serve, await accept())
                except trio.EndOfChannel:
                    return
                except OSError as error:
                    self._journal.fault("listener", f"cannot accept a connection: {describe(error)}")
                    await trio.sleep(_LONGEST_PAUSE_S)

    async def _serve(self, stream: trio.abc.Stream) -> None:
        connection, address = Connection(stream, self._timeout_s), peer_address(stream)
        try:
            with self._unknown_clients.seat():
                await connection.answer(self._keys)
            with self._unproven_clients.seat():
                hello = await self._vet(connection)
            # The peer has given up its last connection, even if that still looks open from here.
            self._carrying.cancel()
            async with self._turn:
                session = self._join(hello, max(hello.session, self._next_session))
                await self._carry(connection, session, hello, address, dialled=False)
        except LinkError as error:
            self.rejected_clients += 1
            kind = "wrong-key" if isinstance(error, WrongKey) else "refused"
            self._journal.fault(kind, f"refused a client{f' at {address}' if address else ''}: {error}")
        finally:
            await trio.aclose_forcefully(stream)

    async def _vet(self, connection: Connection) -> Hello:
        try:
            hello = await self._receive_hello(connection)
            self._check_fit(hello)
        except Broken as error:
            raise Broken(f"it did not follow up its handshake, which may be a replay: {error}") from None
        except LinkError as error:
            await connection.part(Refused("mismatch", str(error)))
            raise
        if self.connected and self.session and hello.token != self.session.peer_token:
            reason = "another node with the same key is connected already"
            await connection.part(Refused("busy", reason))
            raise Broken(reason)
        return hello

    async def _receive_hello(self, connection: Connection) -> Hello:
        match message := decode(await connection.receive()):
            case Hello() if 0 <= message.session < _MAX_SESSION and len(message.token) == _TOKEN_BYTES:
                return message
            case Hello():
                raise PeerProtocolError("its session number or its token is out of range")
            case Refused(kind, reason):
                raise Mismatch(reason) if kind == "mismatch" else Broken(reason)
        raise out_of_turn(message)

    def _check_fit(self, hello: Hello) -> None:
        if hello.side == self._side:
            raise Mismatch(
                f'both configs name the same side, "{self._side}"; one must be "a" and the other "b"'
            )
        if hello.shipper != self._settings.shipper:
            raise Mismatch("the configs disagree on link.shipper; both must name the same side there")

    def _hello(self, session: Session | None, number: int) -> Hello:
        return Hello(
            side=self._side,
            shipper=self._settings.shipper,
            token=self._token,
            peer_token=session.peer_token if session else b"",
            received=session.inbox.added if session else 0,
            session=number,
        )

    def _open_session(self) -> Session | None:
        """The session to resume, if any. A new token tells the peer that there is none."""
        if self.session and self.session.end_reason:
            self.session, self._token = None, secrets.token_bytes(_TOKEN_BYTES)
        return self.session

    def _join(self, hello: Hello, number_if_new: int) -> Session:
        session = self._open_session()
        if session and session.peer_token == hello.token:
            return session
        if session:
            session.end("the peer has restarted")
        self.session = Session(number_if_new, hello.token)
        self._next_session = max(self._next_session, number_if_new + 1)
        self.heartbeat.forget_peer()
        return self.session

    async def _carry(
        self, connection: Connection, session: Session, hello: Hello, address: str | None, *, dialled: bool
    ) -> None:
        prove_key(self._keys, connection.key)
        connection.traffic = self.traffic
        self.traffic.connections += 1
        self.peer, self.down_reason, self.connected = address, "", True
        self._journal.note("connected", f"connected to the peer{f' at {address}' if address else ''}")
        try:
            session.attach(hello.received if hello.peer_token == self._token else 0)
        except PeerProtocolError as error:
            session.refuse(error)
        self.changed.ring()
        rekeying = Rekeying(connection, self._keys, self._settings.rekey_ps / PS_PER_S, dialled=dialled)
        reason = "the peer has connected anew"
        try:
            with trio.CancelScope() as self._carrying:
                if not dialled:
                    await connection.send(encode(self._hello(session, session.number)))
                await Carrier(connection, session, self.heartbeat, rekeying, self._timeout_s).run()
        except Broken as error:
            reason = str(error)
        finally:
            session.detach()
            self.down_reason, self.connected = session.end_reason or reason, False
            self.changed.ring()
        if not session.end_reason:
            self._journal.fault("link", f"lost the link: {reason}")
