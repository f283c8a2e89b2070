"""Everything that two nodes say to each other. docs/protocol.md gives the order."""

from typing import Literal, get_args

import attrs

from pairlock.common.arrays import Ints
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import Refusal
from pairlock.sync.settings import Side
from pairlock.transport.codec import Cursor, SortedInts, codec_for
from pairlock.transport.errors import Mismatch, PeerProtocolError

PROTOCOL_VERSION = 1


@attrs.frozen(kw_only=True)
class Hello:
    """The first sealed frame in each direction."""

    version: int = PROTOCOL_VERSION
    side: Side
    shipper: Side
    token: bytes
    """Random, and drawn anew whenever this node gives up a session."""
    peer_token: bytes
    """Whom this node last had a session with, if it still has it."""
    received: int
    """How many of that session's messages have arrived."""
    session: int
    """The dialler names the lowest number that it has not used; the listener names the one that holds."""


@attrs.frozen
class Refused:
    kind: Literal["mismatch", "busy", "nonsense"]
    reason: str


@attrs.frozen
class Ping:
    sent_s: float


@attrs.frozen
class Pong:
    sent_s: float
    reading_ps: int | None
    """What a live tagger's counter shows now, roughly."""


@attrs.frozen
class Ack:
    taken: int
    """How many of the session's messages have been used, which frees their room in the window."""


@attrs.frozen
class RekeyOffer:
    handshake: bytes


@attrs.frozen
class RekeyAnswer:
    handshake: bytes | None
    """None if the listener does not hold the offered key yet."""


@attrs.frozen
class RekeyDone:
    pass


@attrs.frozen
class Bye:
    """The session is over, and will not be resumed."""

    reason: str


@attrs.frozen(kw_only=True)
class Begin:
    """What kind of source the shipper has."""

    live: bool
    can_wait: bool
    first_ps: int | None = None
    """Where a recording starts. The shipper then waits for a `Question`."""
    wrap_period_ps: int | None = None


@attrs.frozen
class Question:
    reaches_ps: int | None
    """Does the recording last until this time? None if the answer is not needed."""


@attrs.frozen
class Answer:
    reaches: bool


@attrs.frozen(kw_only=True, eq=False)
class Times:
    first_index: int
    complete_ps: int
    resolution_ps: int
    withheld: Ints
    """Indices that must not be paired, because correcting the detectors' delays moved them."""
    ticks: SortedInts


@attrs.frozen
class End:
    """No more times will come."""

    stopped: bool
    """The node was told to stop, as opposed to its source running out."""


@attrs.frozen
class Farewell:
    """The shipper has every result."""


@attrs.frozen
class Rows:
    rows: tuple[ClockRow, ...]


@attrs.frozen
class Model:
    json: str


@attrs.frozen(kw_only=True, eq=False)
class Matches:
    index_a: Ints
    index_b: Ints
    residual_ps: Ints
    withheld: int
    """How many more pairs were found, but are used by neither side."""


@attrs.frozen
class Settled:
    index: int
    """No later match names one of the shipper's events below this."""


@attrs.frozen
class Finished:
    stopped: bool
    refusal: Refusal | None
    """Why the session never locked, if it never did."""


ConnectionMessage = Hello | Refused | Ping | Pong | Ack | RekeyOffer | RekeyAnswer | RekeyDone | Bye
"""These die with their connection."""
ShipperMessage = Begin | Answer | Times | End | Farewell
SolverMessage = (
    Question | StateChanged | Searched | Locked | Dropped | Rows | Model | Matches | Settled | Finished
)
SessionMessage = ShipperMessage | SolverMessage
"""These arrive once and in order, however often the connection is replaced."""
Message = ConnectionMessage | SessionMessage

_FIRST_SESSION_TAG = 32
KINDS: dict[int, type] = {
    tag: kind
    for first_tag, kinds in (
        (0, ConnectionMessage),
        (_FIRST_SESSION_TAG, ShipperMessage),
        (64, SolverMessage),
    )
    for tag, kind in enumerate(get_args(kinds), first_tag)
}
_TAGS = {kind: tag for tag, kind in KINDS.items()}


def encode(message: Message) -> bytes:
    kind: type = type(message)
    return bytes([_TAGS[kind]]) + codec_for(kind).write(message)


def decode(data: bytes) -> Message:
    cursor = Cursor(data)
    (tag,) = cursor.take(1)
    if tag not in KINDS:
        raise PeerProtocolError(f"a message has the unknown type {tag}")
    if KINDS[tag] is Hello:
        # Another version may lay out the rest differently.
        check_version(codec_for(int).read(Cursor(data[1:])))
    try:
        message: Message = codec_for(KINDS[tag]).read(cursor)
    except PeerProtocolError as error:
        raise PeerProtocolError(f"{error} ({KINDS[tag].__name__} message)") from None
    if cursor.bytes_left:
        raise PeerProtocolError(f"a {KINDS[tag].__name__} message has {cursor.bytes_left} bytes too many")
    return message


def belongs_to_session(data: bytes) -> bool:
    return bool(data) and data[0] >= _FIRST_SESSION_TAG


def check_version(version: int) -> None:
    if version != PROTOCOL_VERSION:
        raise Mismatch(
            f"one node speaks protocol version {version} and the other version {PROTOCOL_VERSION}; "
            "install the same release of pairlock at both sites"
        )


def out_of_turn(message: Message) -> PeerProtocolError:
    return PeerProtocolError(f"a {type(message).__name__} message came out of turn")
