"""Everything that two nodes say to each other. layouts.py gives the bytes, docs/protocol.md the order."""

import json
from typing import Any, Literal, Self

import attrs

from pairlock.common.arrays import Ints
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import Refusal
from pairlock.sync.settings import Side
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
    ticks: Ints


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
    """The causal clock model, in version 1 of the format that saved models have."""

    json: str

    @classmethod
    def of(cls, model: ClockModel) -> Self:
        fields = {
            "format_version": 1,
            "t_ref_ps": int(model.t_ref_ps),
            "offset_ps": int(model.offset_ps),
            "frequency": float(model.frequency),
            "drift_per_s": float(model.drift_per_s),
            "covariance": model.covariance,
            "noise": model.noise,
        }
        return cls(json.dumps(fields))

    def clock_model(self) -> ClockModel:
        try:
            return ClockModel.from_dict(json.loads(self.json))
        except (ValueError, RecursionError) as error:
            raise PeerProtocolError(f"its clock model cannot be read: {str(error)[:200]}") from None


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


def check_version(version: int) -> None:
    if version != PROTOCOL_VERSION:
        raise Mismatch(
            f"one node speaks protocol version {version} and the other version {PROTOCOL_VERSION}; "
            "install the same release of pairlock at both sites"
        )


def out_of_turn(message: Message) -> PeerProtocolError:
    return PeerProtocolError(f"a {type(message).__name__} message came out of turn")


def __getattr__(name: str) -> Any:
    if name not in ("encode", "decode", "belongs_to_session"):
        raise AttributeError(name)
    from pairlock.transport import layouts

    return getattr(layouts, name)
