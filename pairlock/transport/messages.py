"""Everything that two nodes say to each other. layouts.py gives the bytes, docs/protocol.md the order."""

import json
from typing import Literal, Self

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import LinkPeak, Refusal
from pairlock.sync.settings import Side
from pairlock.transport.errors import Mismatch, PeerProtocolError

HANDSHAKE_VERSION = 1
"""Of the preamble and the `Hello`. All that came later is agreed by name, in `Understands`."""
MAX_MARKERS = 4000
"""In one message."""


@attrs.frozen(kw_only=True)
class Hello:
    """The first sealed frame in each direction."""

    version: int = HANDSHAKE_VERSION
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


@attrs.frozen
class Understands:
    """The features that the sender can use, by name."""

    features: tuple[str, ...]


@attrs.frozen(kw_only=True)
class TaggerCondition:
    """Sent with each ping, so that it passes a full window."""

    tagger: Literal["starting", "delivering", "absent", "stalled", "ended"]
    cause: str
    singles_per_s: float | None


@attrs.frozen(kw_only=True)
class HeldPairs:
    """What a run folder has of one earlier session."""

    session: int
    first_pair: tuple[int, int] | None
    spans: tuple[tuple[int, int], ...]
    """Half-open ranges of index_a."""


@attrs.frozen
class EarlierSessions:
    held: tuple[HeldPairs, ...]


@attrs.frozen(kw_only=True)
class Begin:
    """What kind of source the shipper has."""

    live: bool
    can_wait: bool
    first_ps: int | None = None
    """Where a recording starts. The shipper then waits for a `Question`."""
    wrap_period_ps: int | None = None
    history_events: int | None = None
    """The most events that the shipper can keep while their fate is open."""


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
    cause: str = ""
    """Why, if a new session is to follow at once."""


@attrs.frozen(eq=False)
class MarkerTimes:
    """Pulses on the tagger's PPS input, sent before the `Times` that they lie among."""

    times_ps: Ints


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
    peak_ps: Ints = attrs.Factory(lambda self: np.zeros(self.index_a.size, np.int64), takes_self=True)


@attrs.frozen
class Findings:
    """The peaks that are followed now, and what the user should know about the link."""

    peaks: tuple[LinkPeak, ...]
    warnings: tuple[str, ...]


@attrs.frozen
class Settled:
    index: int
    """No later match names one of the shipper's events below this."""


@attrs.frozen
class Finished:
    stopped: bool
    refusal: Refusal | None
    """Why the session never locked, if it never did."""
    cause: str = ""
    """Why the session ends, if a new one is to follow at once."""


RekeyMessage = RekeyOffer | RekeyAnswer | RekeyDone
ConnectionMessage = (
    Hello | Understands | Refused | Ping | Pong | Ack | RekeyMessage | Bye | TaggerCondition | EarlierSessions
)
"""These die with their connection."""
ShipperMessage = Begin | Answer | MarkerTimes | Times | End | Farewell
SolverMessage = (
    Question
    | StateChanged
    | Searched
    | Locked
    | Dropped
    | Rows
    | Model
    | Matches
    | Findings
    | Settled
    | Finished
)
SessionMessage = ShipperMessage | SolverMessage
"""These arrive once and in order, however often the connection is replaced."""
Message = ConnectionMessage | SessionMessage


def check_version(version: int) -> None:
    if version != HANDSHAKE_VERSION:
        raise Mismatch(
            f"one node speaks protocol version {version} and the other version {HANDSHAKE_VERSION}; "
            "install the same release of pairlock at both sites"
        )


def out_of_turn(message: Message) -> PeerProtocolError:
    return PeerProtocolError(f"a {type(message).__name__} message came out of turn")
