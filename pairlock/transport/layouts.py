"""The tag and the bytes of every message.

A layout that has been released never changes, whatever becomes of the class that it fills.
"""

from typing import NamedTuple

from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import Lock, Peak, Refusal, SearchPass
from pairlock.sync.states import State
from pairlock.transport import messages as m
from pairlock.transport.codec import (
    BOOL,
    BYTES,
    FLOAT,
    FLOATS,
    INT,
    INTS,
    SORTED_INTS,
    TEXT,
    Codec,
    Cursor,
    choice,
    optional,
    record,
    sequence,
)
from pairlock.transport.errors import PeerProtocolError

_FIRST_SESSION_TAG = 32


class MessageLayout(NamedTuple):
    tag: int
    kind: type
    codec: Codec


def _layout(tag: int, kind: type, /, **fields: Codec) -> MessageLayout:
    return MessageLayout(tag, kind, record(kind, **fields))


_SIDE = choice("a", "b")
_STATE = choice(*map(State, ("coarse-offset", "frequency", "refine", "fine-fit", "track", "holdover")))
_HISTOGRAM = record(Peak, delay_ps=FLOATS, counts=INTS, accidentals_per_bin=FLOAT)
_SEARCH_PASS = record(
    SearchPass,
    description=TEXT,
    data_ps=INT,
    weakest_pairs_per_s=FLOAT,
    share_done=FLOAT,
    best_significance=FLOAT,
    noise_significance=FLOAT,
)
_REFUSAL = record(
    Refusal,
    reason=TEXT,
    weakest_pairs_per_s=optional(FLOAT),
    period_ps=optional(FLOAT),
    peak=optional(_HISTOGRAM),
)
_LOCK_FIELDS = {
    "t_ref_ps": INT,
    "offset_ps": INT,
    "frequency": FLOAT,
    "drift_per_s": FLOAT,
    "sigma_offset_ps": FLOAT,
    "sigma_frequency": FLOAT,
    "sigma_drift_per_s": FLOAT,
    "start_ps": INT,
    "stop_ps": INT,
    "pairs_per_s": FLOAT,
    "peak_sigma_ps": FLOAT,
    "false_alarm_probability": FLOAT,
    "data_ps": INT,
    "period_ps": optional(FLOAT),
    "peak": _HISTOGRAM,
}
_ROW_FIELDS = {
    "t_a_ps": INT,
    "offset_ps": INT,
    "frequency": FLOAT,
    "sigma_ps": FLOAT,
    "state": _STATE,
    "sigma_frequency": FLOAT,
    "singles_a_per_s": FLOAT,
    "singles_b_per_s": FLOAT,
    "pairs_per_s": FLOAT,
    "accidentals_per_s": FLOAT,
    "peak_fwhm_ps": FLOAT,
    "window_ps": FLOAT,
}

LAYOUTS = (
    _layout(
        0,
        m.Hello,
        version=INT,
        side=_SIDE,
        shipper=_SIDE,
        token=BYTES,
        peer_token=BYTES,
        received=INT,
        session=INT,
    ),
    _layout(1, m.Refused, kind=choice("mismatch", "busy", "nonsense"), reason=TEXT),
    _layout(2, m.Ping, sent_s=FLOAT),
    _layout(3, m.Pong, sent_s=FLOAT, reading_ps=optional(INT)),
    _layout(4, m.Ack, taken=INT),
    _layout(5, m.RekeyOffer, handshake=BYTES),
    _layout(6, m.RekeyAnswer, handshake=optional(BYTES)),
    _layout(7, m.RekeyDone),
    _layout(8, m.Bye, reason=TEXT),
    _layout(32, m.Begin, live=BOOL, can_wait=BOOL, first_ps=optional(INT), wrap_period_ps=optional(INT)),
    _layout(33, m.Answer, reaches=BOOL),
    _layout(
        34, m.Times, first_index=INT, complete_ps=INT, resolution_ps=INT, withheld=INTS, ticks=SORTED_INTS
    ),
    _layout(35, m.End, stopped=BOOL),
    _layout(36, m.Farewell),
    _layout(64, m.Question, reaches_ps=optional(INT)),
    _layout(65, StateChanged, state=_STATE, reason=TEXT, t_a_ps=optional(INT)),
    _layout(66, Searched, rung=_SEARCH_PASS),
    _layout(67, Locked, lock=record(Lock, **_LOCK_FIELDS)),
    _layout(68, Dropped, side=_SIDE, first_index=INT, count=INT, reason=TEXT),
    _layout(69, m.Rows, rows=sequence(record(ClockRow, **_ROW_FIELDS))),
    _layout(70, m.Model, json=TEXT),
    _layout(71, m.Matches, index_a=INTS, index_b=INTS, residual_ps=INTS, withheld=INT),
    _layout(72, m.Settled, index=INT),
    _layout(73, m.Finished, stopped=BOOL, refusal=optional(_REFUSAL)),
)
_BY_TAG = {layout.tag: layout for layout in LAYOUTS}
_BY_KIND = {layout.kind: layout for layout in LAYOUTS}


def encode(message: m.Message) -> bytes:
    layout = _BY_KIND[type(message)]
    return bytes([layout.tag]) + layout.codec.write(message)


def decode(data: bytes) -> m.Message:
    cursor = Cursor(data)
    (tag,) = cursor.take(1)
    if (layout := _BY_TAG.get(tag)) is None:
        raise PeerProtocolError(f"a message has the unknown type {tag}")
    if layout.kind is m.Hello:
        # Another version may lay out the rest differently.
        m.check_version(INT.read(Cursor(data[1:])))
    try:
        message: m.Message = layout.codec.read(cursor)
    except PeerProtocolError as error:
        raise PeerProtocolError(f"{error} ({layout.kind.__name__} message)") from None
    if cursor.bytes_left:
        raise PeerProtocolError(f"a {layout.kind.__name__} message has {cursor.bytes_left} bytes too many")
    return message


def belongs_to_session(data: bytes) -> bool:
    return bool(data) and data[0] >= _FIRST_SESSION_TAG
