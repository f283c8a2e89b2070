"""The bytes of what sifting leaves: B's raw key (T3), and the answer for A's splicer (T4)."""

import os
import struct
from pathlib import Path

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.qcrypto.epoch_files import UNIVERSAL_TAG_BIT

MIN_INDEX_BITS, MAX_INDEX_BITS = 3, 20

_ESCAPE_BITS = 32
_END_TOKEN, _FIRST_STEP_VALUE = 1, 2


def encode_t3(number: int, is_universal: bool, entries: Ints, entry_bits: int) -> bytes:
    header = struct.pack("<4I", _tag(3, is_universal), number, entries.size, entry_bits)
    return header + _packed(entries, np.full(entries.size, entry_bits))


def encode_t4(
    number: int, is_universal: bool, indices: Ints, index_bits: int, data: Ints, data_bits: int
) -> bytes:
    """`indices` count the T2 file's entries from 0, and rise."""
    header = struct.pack("<5I", _tag(4, is_universal), number, indices.size, index_bits, data_bits)
    values = np.append(_step_values(indices) << data_bits | data, _END_TOKEN << data_bits)
    # An escape is the same value in a longer field, whose first bits are then all zero.
    is_escape = values >> (index_bits + data_bits) > 0
    return header + _packed(values, index_bits + data_bits + _ESCAPE_BITS * is_escape)


def best_index_bits(indices: Ints) -> int:
    """The width that makes the shortest T4 file."""
    values = _step_values(indices)
    return min(
        range(MIN_INDEX_BITS, MAX_INDEX_BITS + 1),
        key=lambda bits: bits * values.size + _ESCAPE_BITS * np.count_nonzero(values >> bits),
    )


def write_whole(path: Path, data: bytes, mode: int) -> None:
    """The name appears only once all of the file is on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None


def _tag(kind: int, is_universal: bool) -> int:
    return kind | UNIVERSAL_TAG_BIT * is_universal


def _step_values(indices: Ints) -> Ints:
    return np.diff(indices, prepend=0) + _FIRST_STEP_VALUE


def _packed(values: Ints, widths: Ints) -> bytes:
    """Fields of up to 64 bits, filled into little-endian words from each word's highest bit down."""
    ends = np.cumsum(widths)
    bits = np.zeros(-(-int(widths.sum()) // 32) * 32, np.uint8)
    for bit in range(int(values.max(initial=0)).bit_length()):
        bits[ends[values >> bit & 1 == 1] - 1 - bit] = 1
    return np.packbits(bits).view(">u4").astype("<u4").tobytes()
