"""The kinds of field that messages are made of, to and from bytes.

No type is ever named on the wire, so the peer cannot choose what gets built.
"""

import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.transport import elias_fano
from pairlock.transport.errors import PeerProtocolError

MAX_TEXT_BYTES = 8000
_FLOAT = struct.Struct("<d")
_WIDTHS = (1, 2, 4, 8)


class Cursor:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    @property
    def bytes_left(self) -> int:
        return len(self._data) - self._position

    def take(self, size: int) -> bytes:
        if not 0 <= size <= self.bytes_left:
            raise PeerProtocolError("a message is cut short")
        self._position += size
        return self._data[self._position - size : self._position]


class Codec(NamedTuple):
    write: Callable[[Any], bytes]
    read: Callable[[Cursor], Any]


def _write_int(value: int) -> bytes:
    value = int(value)
    rest, written = 2 * value if value >= 0 else -2 * value - 1, bytearray()
    while rest > 127:
        written.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*written, rest])


def _read_int(cursor: Cursor) -> int:
    folded = 0
    for shift in range(0, 70, 7):
        (byte,) = cursor.take(1)
        folded |= (byte & 127) << shift
        if byte < 128 and folded < 2**64:
            return -(folded + 1) // 2 if folded & 1 else folded // 2
    raise PeerProtocolError("a number does not fit in 64 bits")


def _read_float(cursor: Cursor) -> float:
    value: float = _FLOAT.unpack(cursor.take(_FLOAT.size))[0]
    if math.isnan(value):
        raise PeerProtocolError("a number is NaN")
    return value


def _write_bytes(data: bytes) -> bytes:
    return _write_int(len(data)) + data


def _read_bytes(cursor: Cursor) -> bytes:
    return cursor.take(_read_int(cursor))


def _write_text(text: str) -> bytes:
    return _write_bytes(text.encode(errors="replace")[:MAX_TEXT_BYTES])


def _read_text(cursor: Cursor) -> str:
    """The peer's words end up in logs and on terminals, so control characters go."""
    text = _read_bytes(cursor)[:MAX_TEXT_BYTES].decode(errors="ignore")
    return text if text.isprintable() else "".join(char if char.isprintable() else " " for char in text)


def _write_ints(values: Ints) -> bytes:
    """The least value, then each one's excess over it in as few bytes as the greatest needs."""
    least, greatest = (int(values.min()), int(values.max())) if values.size else (0, 0)
    width = next(width for width in _WIDTHS if greatest - least < 256**width)
    return _write_int(least) + bytes([width]) + _write_bytes((values - least).astype(f"<u{width}").tobytes())


def _read_ints(cursor: Cursor) -> Ints:
    least, (width,), data = _read_int(cursor), cursor.take(1), _read_bytes(cursor)
    if width not in _WIDTHS or len(data) % width:
        raise PeerProtocolError(f"an array of {len(data)} bytes claims {width} bytes a value")
    excess = np.frombuffer(data, f"<u{width}")
    if least + int(excess.max(initial=0)) >= 2**63:
        raise PeerProtocolError("a number does not fit in 64 bits")
    return excess.astype(np.int64) + np.int64(least)


def _read_floats(cursor: Cursor) -> Floats:
    data = _read_bytes(cursor)
    if len(data) % _FLOAT.size:
        raise PeerProtocolError("an array is cut short")
    values = np.frombuffer(data, "<f8").astype(np.float64)
    if not np.isfinite(values).all():
        raise PeerProtocolError("an array holds NaN or infinity")
    return values


def choice(*options: Any) -> Codec:
    def read(cursor: Cursor) -> Any:
        (position,) = cursor.take(1)
        if position >= len(options):
            raise PeerProtocolError(f"a field has the value {position}, of {len(options)} possible")
        return options[position]

    return Codec(lambda value: bytes([options.index(value)]), read)


def optional(inner: Codec) -> Codec:
    return Codec(
        lambda value: b"\0" if value is None else b"\1" + inner.write(value),
        lambda cursor: inner.read(cursor) if BOOL.read(cursor) else None,
    )


def sequence(inner: Codec) -> Codec:
    # A false count does no harm: every item takes bytes, and those run out.
    return Codec(
        lambda items: _write_int(len(items)) + b"".join(map(inner.write, items)),
        lambda cursor: tuple(inner.read(cursor) for _ in range(_read_int(cursor))),
    )


def pair(inner: Codec) -> Codec:
    return Codec(
        lambda both: inner.write(both[0]) + inner.write(both[1]),
        lambda cursor: (inner.read(cursor), inner.read(cursor)),
    )


def record(build: Callable[..., Any], /, **fields: Codec) -> Codec:
    """Exactly these attributes, in this order. Any others stay at home, and arrive as their defaults."""
    return Codec(
        lambda value: b"".join(codec.write(getattr(value, name)) for name, codec in fields.items()),
        lambda cursor: build(**{name: codec.read(cursor) for name, codec in fields.items()}),
    )


BOOL = choice(False, True)
INT = Codec(_write_int, _read_int)
FLOAT = Codec(_FLOAT.pack, _read_float)
BYTES = Codec(_write_bytes, _read_bytes)
TEXT = Codec(_write_text, _read_text)
INTS = Codec(_write_ints, _read_ints)
FLOATS = Codec(lambda values: _write_bytes(values.astype("<f8").tobytes()), _read_floats)
SORTED_INTS = Codec(
    lambda values: _write_bytes(elias_fano.encode(values)),
    lambda cursor: elias_fano.decode(_read_bytes(cursor)),
)
