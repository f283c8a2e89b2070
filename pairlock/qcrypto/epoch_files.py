"""One T1 or T2 epoch with its raw bits, which sifting needs and a recording does not keep."""

from pathlib import Path

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.timetags.formats.epochs import (
    EPOCH_PS,
    LOCAL_EPOCHS,
    T1_HEADER,
    T2_DATA_BITS,
    T2_HEADER,
    TICK_PS,
    unpack_entries,
)
from pairlock.timetags.formats.s15 import swap_halves, times_of
from pairlock.timetags.sources.compression import decompressor_for

MAX_EPOCH_BYTES = 2**27
"""31 M clicks/s as T1."""

UNIVERSAL_TAG_BIT = 0x100
_DUMMY_BIT, _INPUT_BITS = 0x10, 0x0F

Patterns = NDArray[np.uint8]


@attrs.frozen(kw_only=True, eq=False)
class EpochContent:
    times_ps: Ints = attrs.Factory(lambda: np.empty(0, np.int64))
    """In order, from the start of the epoch. Of a T2 file every entry is here, so indices hold."""
    patterns: Patterns = attrs.field(factory=lambda: np.empty(0, np.uint8), repr=False)
    """The mask of inputs, or a T2 entry's data bits. Key material."""
    protocol: int | None = None
    """Of a T2 file."""
    is_universal: bool | None = None
    is_whole: bool = True
    strays: int = 0
    """Clicks that were left out, since their times lie in another epoch."""

    def inputs(self) -> Patterns:
        """The mask of inputs, where a T2 entry's data bits count as an input's number from 0."""
        return np.left_shift(np.uint8(1), self.patterns) if self.protocol else self.patterns


def read_epoch(path: Path, number: int) -> EpochContent:
    """As much as the file holds by now."""
    data = _bytes_of(path)
    if len(data) < T2_HEADER.size:
        return EpochContent(is_whole=False)
    tag, stated_number = T1_HEADER.unpack_from(data)[:2]
    decode = {1: _decode_t1, 2: _decode_t2}.get(tag & ~UNIVERSAL_TAG_BIT)
    if decode is None:
        raise InputError(f"it begins with the tag {tag:#x}, which is not that of a T1 or T2 file")
    if (stated_number - number) % LOCAL_EPOCHS:
        raise InputError(f"its header says that it is epoch {stated_number:08x}")
    return attrs.evolve(decode(data, number), is_universal=bool(tag & UNIVERSAL_TAG_BIT))


def _bytes_of(path: Path) -> bytes:
    too_large = InputError(f"it is larger than the limit of {MAX_EPOCH_BYTES >> 20} MiB an epoch")
    if path.stat().st_size > MAX_EPOCH_BYTES:
        raise too_large
    data = path.read_bytes()
    if not (decompressor := decompressor_for(data)):
        return data
    unpacked = bytearray()
    for piece in decompressor.decompress(data):
        unpacked += piece
        if len(unpacked) > MAX_EPOCH_BYTES:
            raise too_large
    return bytes(unpacked)


def _decode_t1(data: bytes, number: int) -> EpochContent:
    declared = T1_HEADER.unpack_from(data)[2]
    words = np.frombuffer(data, "<u8", (len(data) - T1_HEADER.size) // 8, T1_HEADER.size)
    is_whole = words.size > declared and not words[-1]
    words = swap_halves(words)
    flags = words.astype(np.uint8) & np.uint8(_DUMMY_BIT | _INPUT_BITS)
    times_ps = times_of(words) - number % LOCAL_EPOCHS * EPOCH_PS
    is_click = (flags > 0) & (flags < _DUMMY_BIT)
    kept = is_click & (times_ps >= 0) & (times_ps < EPOCH_PS)
    times_ps, flags = times_ps[kept], flags[kept]
    if (times_ps[1:] < times_ps[:-1]).any():
        order = np.argsort(times_ps, kind="stable")
        times_ps, flags = times_ps[order], flags[order]
    strays = int(np.count_nonzero(is_click)) - times_ps.size
    return EpochContent(times_ps=times_ps, patterns=flags, is_whole=is_whole, strays=strays)


def _decode_t2(data: bytes, _: int) -> EpochContent:
    _, _, declared, time_bits, data_bits, protocol = T2_HEADER.unpack_from(data)
    if not 2 <= time_bits <= 32 or T2_DATA_BITS.get(protocol) != data_bits:
        raise InputError(
            f"its header is damaged: protocol {protocol} with {time_bits} time bits and {data_bits} data bits"
        )
    words = np.frombuffer(data, "<u4", (len(data) - T2_HEADER.size) // 4, T2_HEADER.size)
    steps, patterns, _, has_ended = unpack_entries(words, 0, time_bits, data_bits)
    if has_ended and declared not in (0, steps.size):
        raise InputError(f"it is damaged: its header counts {declared} events, but it holds {steps.size}")
    # chopper stretches steps of one tick, which can push the last entries past the epoch's end.
    times_ps = np.minimum(np.cumsum(steps), 2**32 - 1) * TICK_PS
    return EpochContent(times_ps=times_ps, patterns=patterns, protocol=protocol, is_whole=has_ended)
