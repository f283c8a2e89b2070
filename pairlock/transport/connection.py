"""One authenticated, encrypted connection over any trio stream."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import attrs
import trio

from pairlock.crypto.cipher import Cipher, Forged
from pairlock.crypto.frames import BadFrame, Frames, OversizeFrame
from pairlock.crypto.handshake import MESSAGE_BYTES, Initiator, respond
from pairlock.crypto.keys import Key, KeyRing
from pairlock.transport.errors import Broken, Mismatch, PeerProtocolError
from pairlock.transport.layouts import encode
from pairlock.transport.messages import HANDSHAKE_VERSION, Message, check_version

_MAGIC = b"pairlock"
PREAMBLE = _MAGIC + HANDSHAKE_VERSION.to_bytes(2, "big")
"""Opens the stream in both directions, and is the handshake's prologue."""
_ACCEPTED, _REJECTED = b"\0", b"\1"
_SHORTEST_READ_BYTES, _LONGEST_READ_BYTES = 2**12, 2**18
_PARTING_S = 1.0


class WrongKey(Mismatch):
    def __init__(self) -> None:
        super().__init__("wrong key: the two nodes hold different keys; copy the same key file to both sites")


class Stranger(Mismatch):
    def __init__(self) -> None:
        super().__init__("the other end does not speak pairlock's protocol")


@attrs.define
class Traffic:
    """Totals over all of a node's connections with its peer."""

    bytes_sent: int = 0
    bytes_received: int = 0
    connections: int = 0
    rekeys: int = 0


class Connection:
    """Call `dial` or `answer` first. One task may then send while another receives."""

    frames: Frames
    key: Key
    """The pre-shared key that the present ciphers rest on."""

    def __init__(self, stream: trio.abc.Stream, timeout_s: float) -> None:
        self.traffic = Traffic()
        self._stream = stream
        self._timeout_s = timeout_s
        self._read_bytes = _SHORTEST_READ_BYTES

    async def dial(self, key: Key) -> None:
        initiator = Initiator(key, PREAMBLE)
        await self._write(PREAMBLE + initiator.message)
        check_version(await self._read_version())
        if await self._read_exactly(1) != _ACCEPTED:
            raise WrongKey
        try:
            ciphers = initiator.finish(await self._read_exactly(MESSAGE_BYTES))
        except Forged:
            raise WrongKey from None
        self.frames, self.key = Frames(ciphers), key

    async def answer(self, keys: KeyRing) -> None:
        """The client may be replaying a recording: it has proved nothing until a frame of its opens."""
        version = await self._read_version()
        try:
            check_version(version)
            answer, ciphers = respond(keys.usable, PREAMBLE, await self._read_exactly(MESSAGE_BYTES))
        except (Mismatch, Forged) as error:
            await self._part_with(PREAMBLE + _REJECTED)
            raise (error if isinstance(error, Mismatch) else WrongKey()) from None
        await self._write(PREAMBLE + _ACCEPTED + answer)
        self.frames, self.key = Frames(ciphers), ciphers.key

    async def send(self, plaintext: bytes, *, then_use: Cipher | None = None) -> None:
        frame = self.frames.seal(plaintext)
        if then_use:
            self.frames.sending = then_use
        await self._write(frame)

    async def receive(self) -> bytes:
        await trio.lowlevel.checkpoint()
        try:
            while (plaintext := self.frames.open_next()) is None:
                self.frames.feed(await self._read_what_has_come())
        except OversizeFrame as error:
            raise PeerProtocolError(str(error)) from None
        except BadFrame as error:
            raise Broken(str(error)) from None
        return plaintext

    async def part(self, *last_words: Message) -> None:
        await self._part_with(b"".join(self.frames.seal(encode(word)) for word in last_words))

    async def _part_with(self, data: bytes) -> None:
        # Closing a socket with unread data resets it, and the reset can overtake what was just sent.
        with trio.move_on_after(_PARTING_S), suppress(Broken):
            await self._write(data)
            while True:
                await self._read_what_has_come()

    async def _read_version(self) -> int:
        preamble = await self._read_exactly(len(PREAMBLE))
        if not preamble.startswith(_MAGIC):
            raise Stranger
        return int.from_bytes(preamble[len(_MAGIC) :], "big")

    async def _read_exactly(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            data += await self._read(size - len(data))
        return data

    async def _read_what_has_come(self) -> bytes:
        """Each read allocates all that it asks for. A large one fits no hole in the heap, and grows it."""
        data = await self._read(self._read_bytes)
        self._read_bytes = min(max(2 * len(data), _SHORTEST_READ_BYTES), _LONGEST_READ_BYTES)
        return data

    async def _read(self, most_bytes: int) -> bytes:
        with trio.move_on_after(self._timeout_s), _as_broken():
            if not (data := await self._stream.receive_some(most_bytes)):
                raise Broken("the other end closed the connection")
            self.traffic.bytes_received += len(data)
            return bytes(data)
        raise Broken(f"the other end was silent for {self._timeout_s:g} s")

    async def _write(self, data: bytes) -> None:
        with _as_broken():
            await self._stream.send_all(data)
        self.traffic.bytes_sent += len(data)


@contextmanager
def _as_broken() -> Iterator[None]:
    try:
        yield
    except (trio.BrokenResourceError, trio.ClosedResourceError, OSError) as error:
        cause = getattr(error.__cause__ or error, "strerror", None)
        raise Broken(f"the connection was cut ({cause})" if cause else "the connection was cut") from None
