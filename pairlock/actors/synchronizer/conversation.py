"""One session's traffic with the peer, as the synchronizer sees it."""

from collections import deque

from pairlock.actors.link_messages import (
    CountersCompared,
    SendProgress,
    SendToPeer,
    SessionOpened,
    ToLink,
    Used,
)
from pairlock.actors.mail import Recipient, tell
from pairlock.transport.messages import Farewell, Matches, SessionMessage

# One step may overdraw this by what it has to say.
UNACCEPTED_MESSAGES = 64


class Conversation:
    def __init__(self, opened: SessionOpened, link: Recipient[ToLink]) -> None:
        self.session = opened.session
        self.protocol = opened.protocol
        self.is_connected = False
        self.counters: CountersCompared | None = None
        self.sent = 0
        self.progress = SendProgress(self.session, accepted=0, confirmed=0)
        self._link = link
        self._received: deque[SessionMessage] = deque()
        self._used = 0

    @property
    def has_room(self) -> bool:
        return self.sent - self.progress.accepted < UNACCEPTED_MESSAGES

    @property
    def next_message(self) -> SessionMessage | None:
        return self._received[0] if self._received else None

    def send(self, message: SessionMessage) -> None:
        self.sent += 1
        tell(self._link, SendToPeer(self.session, message))

    def receive(self, message: SessionMessage) -> None:
        self._received.append(message)

    def mark_used(self) -> None:
        """Only after acting on the next message: the peer takes this as its confirmation."""
        message = self._received.popleft()
        self._used += 1
        tell(self._link, Used(self.session, self._used, isinstance(message, Matches | Farewell)))
