"""The tag and the bytes of every message.

A layout that has been released never changes, whatever becomes of the class that it fills. A message that
gains fields gets a second layout under a new tag, which is used with peers that have its feature.
"""

import math
from functools import cache
from typing import Any, NamedTuple

from pairlock.common.arrays import Ints
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import LinkPeak, Lock, Peak, Refusal, SearchPass, TwoWay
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
    pair,
    record,
    sequence,
)
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.features import PROTOCOL_1, Feature, Features

_FIRST_SESSION_TAG = 32


class MessageLayout(NamedTuple):
    tag: int
    kind: type
    codec: Codec
    feature: Feature | None


def _layout(tag: int, kind: type, feature: Feature | None = None, /, **fields: Codec) -> MessageLayout:
    return MessageLayout(tag, kind, record(kind, **fields), feature)


def _read_amount(cursor: Cursor) -> float:
    value: float = FLOAT.read(cursor)
    if not 0 <= value < math.inf:
        raise PeerProtocolError("a rate, a width or an uncertainty is negative or infinite")
    return value


def _labelled_matches(*, peak_ps: Ints, **fields: Any) -> m.Matches:
    if not peak_ps.size:
        return m.Matches(**fields)
    if peak_ps.size != fields["index_a"].size:
        raise PeerProtocolError("its matches have columns of unequal length")
    return m.Matches(peak_ps=peak_ps, **fields)


_AMOUNT = Codec(FLOAT.write, _read_amount)
_EMPTY_IF_ZERO = Codec(lambda values: INTS.write(values if values.any() else values[:0]), INTS.read)
_SENTENCES = sequence(TEXT)
# However much there is to warn of, it must fit in a frame.
_WARNINGS = Codec(lambda texts: _SENTENCES.write([text[:500] for text in texts[:12]]), _SENTENCES.read)
_SIDE = choice("a", "b")
_STATE = choice(*map(State, ("coarse-offset", "frequency", "refine", "fine-fit", "track", "holdover")))
_HISTOGRAM = record(Peak, delay_ps=FLOATS, counts=INTS, accidentals_per_bin=FLOAT)
_PASS_FIELDS = {
    "description": TEXT,
    "data_ps": INT,
    "weakest_pairs_per_s": FLOAT,
    "share_done": FLOAT,
    "best_significance": FLOAT,
    "noise_significance": FLOAT,
}
_REFUSAL = record(
    Refusal,
    reason=TEXT,
    weakest_pairs_per_s=optional(FLOAT),
    period_ps=optional(FLOAT),
    peak=optional(_HISTOGRAM),
)
_LINK_PEAKS = sequence(record(LinkPeak, delay_ps=INT, pairs_per_s=FLOAT, fwhm_ps=_AMOUNT))
_TWO_WAY = optional(
    record(
        TwoWay,
        clock_offset_ps=INT,
        sigma_clock_offset_ps=FLOAT,
        path_delay_ps=FLOAT,
        sigma_path_delay_ps=FLOAT,
    )
)
_BEGIN_FIELDS = {"live": BOOL, "can_wait": BOOL, "first_ps": optional(INT), "wrap_period_ps": optional(INT)}
_MATCH_FIELDS = {"index_a": INTS, "index_b": INTS, "residual_ps": INTS, "withheld": INT}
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

_PROTOCOL_1 = (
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
    _layout(32, m.Begin, **_BEGIN_FIELDS),
    _layout(33, m.Answer, reaches=BOOL),
    _layout(
        34, m.Times, first_index=INT, complete_ps=INT, resolution_ps=INT, withheld=INTS, ticks=SORTED_INTS
    ),
    _layout(35, m.End, stopped=BOOL),
    _layout(36, m.Farewell),
    _layout(64, m.Question, reaches_ps=optional(INT)),
    _layout(65, StateChanged, state=_STATE, reason=TEXT, t_a_ps=optional(INT)),
    _layout(66, Searched, rung=record(SearchPass, **_PASS_FIELDS)),
    _layout(67, Locked, lock=record(Lock, **_LOCK_FIELDS)),
    _layout(68, Dropped, side=_SIDE, first_index=INT, count=INT, reason=TEXT),
    _layout(69, m.Rows, rows=sequence(record(ClockRow, **_ROW_FIELDS))),
    _layout(70, m.Model, json=TEXT),
    _layout(71, m.Matches, **_MATCH_FIELDS),
    _layout(72, m.Settled, index=INT),
    _layout(73, m.Finished, stopped=BOOL, refusal=optional(_REFUSAL)),
)
_PROTOCOL_2 = (
    _layout(9, m.Understands, features=sequence(TEXT)),
    _layout(
        10,
        m.TaggerCondition,
        Feature.CONDITION,
        tagger=choice("starting", "delivering", "absent", "stalled", "ended"),
        cause=TEXT,
        singles_per_s=optional(_AMOUNT),
    ),
    _layout(
        11,
        m.EarlierSessions,
        Feature.AGREEMENT,
        held=sequence(
            record(m.HeldPairs, session=INT, first_pair=optional(pair(INT)), spans=sequence(pair(INT)))
        ),
    ),
    _layout(37, m.Begin, Feature.BUFFERS, **_BEGIN_FIELDS, history_events=optional(INT)),
    _layout(38, m.MarkerTimes, Feature.MARKERS, times_ps=INTS),
    _layout(39, m.End, Feature.CAUSES, stopped=BOOL, cause=TEXT),
    _layout(
        74,
        Locked,
        Feature.PEAKS,
        lock=record(Lock, **_LOCK_FIELDS, peaks=_LINK_PEAKS, warnings=_WARNINGS, two_way=_TWO_WAY),
    ),
    _layout(75, m.Rows, Feature.TWO_WAY, rows=sequence(record(ClockRow, **_ROW_FIELDS, two_way=_TWO_WAY))),
    MessageLayout(
        76, m.Matches, record(_labelled_matches, **_MATCH_FIELDS, peak_ps=_EMPTY_IF_ZERO), Feature.PEAKS
    ),
    _layout(77, m.Findings, Feature.PEAKS, peaks=_LINK_PEAKS, warnings=_WARNINGS),
    _layout(78, m.Finished, Feature.CAUSES, stopped=BOOL, refusal=optional(_REFUSAL), cause=TEXT),
    _layout(
        79,
        Searched,
        Feature.SEARCH_LIMITS,
        rung=record(
            SearchPass,
            **_PASS_FIELDS,
            offset_ps=optional(INT),
            max_offset_ps=optional(INT),
            max_frequency=optional(_AMOUNT),
        ),
    ),
)
LAYOUTS = (*_PROTOCOL_1, *_PROTOCOL_2)
_BY_TAG = {layout.tag: layout for layout in LAYOUTS}


@cache
def _newest_layouts(features: Features) -> dict[type, MessageLayout]:
    return {layout.kind: layout for layout in LAYOUTS if layout.feature is None or layout.feature in features}


def can_encode(message: m.Message, features: Features) -> bool:
    return type(message) in _newest_layouts(features)


def encode(message: m.Message, features: Features = PROTOCOL_1) -> bytes:
    """As much of the message as a peer with these features understands."""
    layout = _newest_layouts(features)[type(message)]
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
