"""What the peer link is told, and what it tells.

A message that names a session which has ended is ignored. Counts start from zero in each session.
"""

import attrs

from pairlock.actors.reports import SiteCondition
from pairlock.crypto.keys import Key
from pairlock.runfolder.agreement import Holding
from pairlock.transport.messages import SessionMessage

RECEIVED_AHEAD = 32
"""The link passes on at most this many messages beyond those that were `Used`."""


@attrs.frozen
class SendToPeer:
    """The link keeps it until the window has room. `SendProgress` is the sender's credit."""

    session: int
    message: SessionMessage


@attrs.frozen
class Used:
    """So many of the peer's messages have been acted on. Only these are acknowledged to it."""

    session: int
    count: int
    is_awaited: bool = False
    """The peer holds pairs back until it hears of this, so it is acknowledged at once."""


@attrs.frozen
class CloseSession:
    session: int
    reason: str
    is_peers_fault: bool = False
    """The peer broke the protocol, and is told so."""


@attrs.frozen
class CounterLead:
    """A live tagger's counter shows about this much more than trio's clock. None while that is unknown."""

    lead_ps: int | None


@attrs.frozen
class NewKey:
    key: Key


@attrs.frozen
class FolderHoldings:
    """What one run folder holds of earlier sessions. Each node's goes to the other's recorder."""

    session: int
    """The session at whose start this was true."""
    holdings: tuple[Holding, ...]


ToLink = SendToPeer | Used | CloseSession | CounterLead | SiteCondition | NewKey | FolderHoldings


@attrs.frozen
class SessionOpened:
    """It follows the last session's `SessionClosed`, and `ConnectionChanged` follows it."""

    session: int
    protocol: int


@attrs.frozen
class ConnectionChanged:
    connected: bool
    reason: str = ""
    """Why there is no connection. Told again whenever it changes."""


@attrs.frozen
class Received:
    session: int
    message: SessionMessage


@attrs.frozen
class SendProgress:
    session: int
    accepted: int
    """So many of the `SendToPeer`s have found room in the window."""
    confirmed: int
    """So many of them the peer has used."""


@attrs.frozen
class SessionClosed:
    """Once for each session, whoever ended it. Whatever had arrived before has been passed on."""

    session: int
    reason: str


@attrs.frozen
class CountersCompared:
    """What the pings say, when both taggers are live. Told after each one."""

    session: int
    peer_ahead_ps: int
    margin_ps: int


@attrs.frozen
class LinkRefused:
    """The peer has refused a link that never worked, and the link has given up."""

    reason: str


FromLink = (
    SessionOpened
    | ConnectionChanged
    | Received
    | SendProgress
    | SessionClosed
    | CountersCompared
    | LinkRefused
)
