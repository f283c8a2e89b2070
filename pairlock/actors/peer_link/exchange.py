"""One session as the node's other actors see it: their messages in, the peer's out."""

import attrs
import trio

from pairlock.actors.link_messages import (
    RECEIVED_AHEAD,
    CloseSession,
    FolderHoldings,
    FromLink,
    Received,
    SendProgress,
    SendToPeer,
    SessionClosed,
    SessionOpened,
    Used,
)
from pairlock.actors.mail import tell
from pairlock.runfolder.agreement import Holding
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.features import protocol_of
from pairlock.transport.ledger import WINDOW_MESSAGES, SessionLedger
from pairlock.transport.messages import Bye, EarlierSessions, HeldPairs


class Exchange:
    def __init__(
        self,
        session: SessionLedger,
        synchronizer: trio.MemorySendChannel[FromLink],
        recorder: trio.MemorySendChannel[FolderHoldings],
    ) -> None:
        self.session = session
        self.earlier_sessions: EarlierSessions | None = None
        """What this node's run folder holds, to be said on each of the session's connections."""
        self._synchronizer = synchronizer
        self._recorder = recorder
        self._progress = SendProgress(session.number, 0, 0)
        self._has_peers_holdings = False
        self._is_closed = False
        tell(synchronizer, SessionOpened(session.number, protocol_of(session.features)))

    def take(self, message: SendToPeer | Used | CloseSession | FolderHoldings) -> None:
        match message:
            case SendToPeer():
                self.session.send(message.message)
            case Used():
                self.session.used(message.count, is_awaited=message.is_awaited)
            case CloseSession(is_peers_fault=True):
                self.session.refuse(message.reason)
            case CloseSession():
                self.session.end(message.reason, Bye(message.reason))
            case FolderHoldings():
                self.earlier_sessions = EarlierSessions(
                    tuple(
                        HeldPairs(session=held.session, first_pair=held.first_pair, spans=held.spans)
                        for held in message.holdings
                    )
                )

    def pass_on_holdings(self, peers: EarlierSessions) -> None:
        if not self._has_peers_holdings:
            self._has_peers_holdings = True
            holdings = tuple(Holding(**attrs.asdict(held, recurse=False)) for held in peers.held)
            tell(self._recorder, FolderHoldings(self.session.number, holdings))

    def pass_on(self) -> None:
        """Tell the synchronizer whatever has changed."""
        if self._is_closed:
            return
        session = self.session
        try:
            while message := session.hand_out(WINDOW_MESSAGES if session.end_reason else RECEIVED_AHEAD):
                tell(self._synchronizer, Received(session.number, message))
        except PeerProtocolError as error:
            session.refuse(str(error))
        if (progress := SendProgress(session.number, session.accepted, session.confirmed)) != self._progress:
            self._progress = progress
            tell(self._synchronizer, progress)
        if session.end_reason:
            self._is_closed = True
            tell(self._synchronizer, SessionClosed(session.number, session.end_reason))
