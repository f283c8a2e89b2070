"""Messages that arrive once and in order, over however many connections it takes. No I/O.

A message stays in the sender's outbox until the peer has used it, and the outbox is limited. So the
receiver can always go on reading its socket, and a slow peer slows the sender without looking dead.
"""

from collections import deque
from typing import cast

from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.features import Features
from pairlock.transport.layouts import can_encode, decode, encode
from pairlock.transport.messages import Ack, Bye, Refused, SessionMessage

WINDOW_BYTES = 16 * 2**20
WINDOW_MESSAGES = 4096
_MESSAGES_PER_ACK = 32


class _MessageWindow:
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

    def remove(self) -> None:
        self.removed += 1
        self.size_bytes -= len(self.items.popleft())


class SessionLedger:
    def __init__(self, number: int, peer_token: bytes, features: Features) -> None:
        self.number = number
        self.peer_token = peer_token
        self.features = features
        self.end_reason: str | None = None
        self.last_word: Bye | Refused | None = None
        """What to tell the peer, if it was this node that ended the session."""
        self.outbox = _MessageWindow()
        self.inbox = _MessageWindow()
        self.accepted = 0
        """Messages that have found room in the outbox, or were left out since the peer lacks them."""
        self._waiting: deque[SessionMessage] = deque()
        self._accepted_before: deque[int] = deque()
        self._transmitted = 0
        self._handed_out = 0
        self._acknowledged = 0
        self._is_ack_awaited = False

    def end(self, reason: str, last_word: Bye | Refused | None = None) -> None:
        if not self.end_reason:
            self.end_reason, self.last_word = reason, last_word

    def refuse(self, nonsense: str) -> None:
        self.end(f"the peer sent nonsense: {nonsense}", Refused("nonsense", nonsense))

    # To the peer.

    @property
    def confirmed(self) -> int:
        """How many of the accepted messages the peer is done with."""
        return self._accepted_before[0] if self._accepted_before else self.accepted

    def send(self, message: SessionMessage) -> None:
        self._waiting.append(message)
        self._accept_what_fits()

    def resume_after(self, peer_received: int) -> None:
        if not self.outbox.removed <= peer_received <= self.outbox.added:
            raise PeerProtocolError(
                f"it asks to resume after message {peer_received}, of {self.outbox.added} sent"
            )
        self._transmitted = peer_received

    def next_to_transmit(self) -> bytes | None:
        if self._transmitted == self.outbox.added:
            return None
        self._transmitted += 1
        return self.outbox.items[self._transmitted - 1 - self.outbox.removed]

    def take_ack(self, ack: Ack) -> None:
        if not self.outbox.removed <= ack.taken <= self._transmitted:
            raise PeerProtocolError(f"it acknowledges message {ack.taken}, of {self._transmitted} sent")
        while self.outbox.removed < ack.taken:
            self.outbox.remove()
            self._accepted_before.popleft()
        self._accept_what_fits()

    def _accept_what_fits(self) -> None:
        while self._waiting and self.outbox.has_room:
            if can_encode(message := self._waiting.popleft(), self.features):
                self.outbox.add(encode(message, self.features))
                self._accepted_before.append(self.accepted)
            self.accepted += 1

    # From the peer.

    def arrived(self, data: bytes) -> None:
        if not self.inbox.has_room:
            raise PeerProtocolError("it sent more than the window allows")
        self.inbox.add(data)

    def hand_out(self, most_unused: int) -> SessionMessage | None:
        """The next message, unless so many are out already that have not been used."""
        unused = self._handed_out - self.inbox.removed
        if unused >= min(most_unused, len(self.inbox.items)):
            return None
        message = cast(SessionMessage, decode(self.inbox.items[unused]))
        self._handed_out += 1
        return message

    def used(self, count: int, *, is_awaited: bool) -> None:
        while self.inbox.removed < min(count, self._handed_out):
            self.inbox.remove()
        self._is_ack_awaited |= is_awaited

    @property
    def owes_ack(self) -> bool:
        return self._is_ack_awaited or self.inbox.removed - self._acknowledged >= _MESSAGES_PER_ACK

    def make_ack(self) -> Ack:
        self._acknowledged, self._is_ack_awaited = self.inbox.removed, False
        return Ack(self._acknowledged)
