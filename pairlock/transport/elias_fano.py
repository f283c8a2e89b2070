"""Elias-Fano coding of sorted integers: at most 0.6 bits a value above a Poisson stream's entropy.

Each value, less the first, is cut in two. The low parts are stored as they are, a plane at a time.
The high parts rise slowly, and are stored as the gaps between set bits.
"""

import struct

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.transport.errors import PeerProtocolError

MAX_VALUES = 16384
_HEADER = struct.Struct("<HqB")  # count, first value, low bits
_LARGEST = 2**63 - 1


def encode(values: Ints) -> bytes:
    count = values.size
    first = int(values[0]) if count else 0
    rises = values - first
    span = int(rises[-1]) if count else 0
    low_bits = min(range(63), key=lambda bits: count * bits + (span >> bits))
    whole_bytes, odd_bits = divmod(low_bits, 8)

    columns = rises.astype("<i8", copy=False).view(np.uint8).reshape(count, 8)
    odd_planes = (columns[:, whole_bytes] >> np.arange(odd_bits, dtype=np.uint8)[:, None]) & 1
    marks = np.zeros(count + (span >> low_bits), np.uint8)
    marks[(rises >> low_bits) + np.arange(count)] = 1
    bits = np.packbits(np.concatenate([odd_planes.ravel(), marks]))
    return _HEADER.pack(count, first, low_bits) + columns[:, :whole_bytes].T.tobytes() + bits.tobytes()


def decode(data: bytes) -> Ints:
    if len(data) < _HEADER.size:
        raise PeerProtocolError("a list of times is cut short")
    count, first, low_bits = _HEADER.unpack_from(data)
    if count > MAX_VALUES or low_bits > 62:
        raise PeerProtocolError(f"a list of times claims {count} values with {low_bits} low bits")
    whole_bytes, odd_bits = divmod(low_bits, 8)
    body = np.frombuffer(data, np.uint8, offset=_HEADER.size)
    bits = np.unpackbits(body[count * whole_bytes :])
    marks = np.flatnonzero(bits[count * odd_bits :].view(np.bool_))
    if marks.size != count:
        raise PeerProtocolError(f"a list of times claims {count} values and holds {marks.size}")
    if not count:
        return np.empty(0, np.int64)
    highs = marks - np.arange(count)
    if int(highs[-1]) << low_bits > _LARGEST:
        raise PeerProtocolError("a list of times spans more than 64 bits")

    columns = np.zeros((count, 8), np.uint8)
    columns[:, :whole_bytes] = body[: count * whole_bytes].reshape(whole_bytes, count).T
    odd_planes = bits[: count * odd_bits].reshape(odd_bits, count)
    columns[:, whole_bytes] = (odd_planes << np.arange(odd_bits, dtype=np.uint8)[:, None]).sum(0, np.uint8)
    rises: Ints = (highs << low_bits) | columns.view("<i8")[:, 0]
    if (rises[1:] < rises[:-1]).any():
        raise PeerProtocolError("times run backwards within a block")
    if first + int(rises[-1]) > _LARGEST:
        raise PeerProtocolError("a time does not fit in 64 bits")
    return rises + np.int64(first)
