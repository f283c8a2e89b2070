"""Messages that arrive once and in order, over however many connections it takes.

A message stays in the sender's outbox until the peer has used it, and the outbox is limited. So the
receiver can always go on reading its socket, and a slow peer slows the sender without looking dead.
"""

from collections import deque
from collections.abc import Iterator

import trio

from pairlock.transport.bell import Bell
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.layouts import decode, encode
from pairlock.transport.messages import Ack, Bye, Message, Refused, SessionMessage

WINDOW_BYTES = 16 * 2**20
WINDOW_MESSAGES = 4096
_MESSAGES_PER_ACK = 32


class SessionEnded(Exception):
    """The peer is gone for good. The message says why."""


class _Window:
    def __init__(self) -> None:
        self.items: deque[bytes] = deque()
        self.size_bytes = 0
        self.removed = 0

    @property
    def added(self) -> int:
        return self.removed + len(self.items)

    @property
    def has_room(self) -> bool:
        return self.size_bytes < WINDOW_BYTES and len(self.items) < WINDOW_MESSAGES

    @property
    def fill(self) -> float:
        return min(max(self.size_bytes / WINDOW_BYTES, len(self.items) / WINDOW_MESSAGES), 1.0)

    def add(self, data: bytes) -> None:
        self.items.append(data)
        self.size_bytes += len(data)

    def remove(self) -> bytes:
        self.removed += 1
        self.size_bytes -= len(self.items[0])
        return self.items.popleft()


class Session:
    def __init__(self, number: int, peer_token: bytes) -> None:
        self.number = number
        self.peer_token = peer_token
        self.connected = False
        self.full_since_s: float | None = None
        self.end_reason: str | None = None
        self.last_word: Bye | Refused | None = None
        """What to tell the peer, if it was this node that ended the session."""
        self.changed = Bell()
        self.outbox = _Window()
        self.inbox = _Window()
        self._transmitted = 0
        self._acknowledged = 0

    # For the actor that uses the session.

    async def send(self, message: SessionMessage) -> None:
        self.full_since_s = None if self.outbox.has_room else trio.current_time()
        await self.changed.until(lambda: self.outbox.has_room or self.end_reason)
        self.full_since_s = None
        self.check()
        self.outbox.add(encode(message))
        self.changed.ring()

    async def receive(self) -> Message:
        await self.changed.until(lambda: self.inbox.items or self.end_reason)
        message = self.receive_nowait()
        assert message is not None
        return message

    def receive_nowait(self) -> Message | None:
        """What arrived before the session ended is still handed out."""
        if not self.inbox.items:
            self.check()
            return None
        data = self.inbox.remove()
        if self.owes_ack:
            self.changed.ring()
        return decode(data)

    def check(self) -> None:
        if self.end_reason:
            raise SessionEnded(self.end_reason)

    def end(self, reason: str, last_word: Bye | Refused | None = None) -> None:
        if not self.end_reason:
            self.end_reason, self.last_word = reason, last_word
            self.changed.ring()

    def refuse(self, nonsense: PeerProtocolError) -> None:
        self.end(f"the peer sent nonsense: {nonsense}", Refused("nonsense", str(nonsense)))

    def unacknowledged(self) -> Iterator[Message]:
        return map(decode, self.outbox.items)

    # For the connection that carries it.

    def attach(self, peer_received: int) -> None:
        if not self.outbox.removed <= peer_received <= self.outbox.added:
            raise PeerProtocolError(
                f"it asks to resume after message {peer_received}, of {self.outbox.added} sent"
            )
        self._transmitted = peer_received
        self.connected = True
        self.changed.ring()

    def detach(self) -> None:
        self.connected = False
        self.changed.ring()

    def next_to_transmit(self) -> bytes | None:
        if self._transmitted == self.outbox.added:
            return None
        self._transmitted += 1
        return self.outbox.items[self._transmitted - 1 - self.outbox.removed]

    def arrived(self, data: bytes) -> None:
        if not self.inbox.has_room:
            raise PeerProtocolError("it sent more than the window allows")
        self.inbox.add(data)
        self.changed.ring()

    @property
    def owes_ack(self) -> bool:
        return self.inbox.removed - self._acknowledged >= _MESSAGES_PER_ACK

    def make_ack(self) -> Ack:
        self._acknowledged = self.inbox.removed
        return Ack(self._acknowledged)

    def take_ack(self, ack: Ack) -> None:
        if not self.outbox.removed <= ack.taken <= self._transmitted:
            raise PeerProtocolError(f"it acknowledges message {ack.taken}, of {self._transmitted} sent")
        while self.outbox.removed < ack.taken:
            self.outbox.remove()
        self.changed.ring()
