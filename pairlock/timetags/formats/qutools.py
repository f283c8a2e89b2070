"""qutools quTAG and quTAU: 10 bytes a record, or 5 in the compressed form."""

import re
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.timetags.formats.decoder import Context, RowDecoder, Sample, ShortCounter, looks_ordered
from pairlock.timetags.model.records import Records

MAGIC = b"\x87\xb3\x91\xfa"
MARKERS = range(100, 109)

_TIMER = 104
_MAX_INPUTS = 32
_HEADER_BYTES = 40
_ROW = np.dtype([("time", "<i8"), ("channel", "<u2")])
_PACKED_ROW = np.dtype([("low", "<u4"), ("high", "u1")])
_PACKED_TIME_BITS = 37
UNIT_HINT = "1ps for a quTAG, or the time base that a quTAU reports, about 81ps"


def _could_be_rows(rows: NDArray[Any]) -> bool:
    return bool(rows.size and (rows["channel"] <= MARKERS[-1]).all() and looks_ordered(rows["time"]))


def _packed_ticks(rows: NDArray[Any]) -> Ints:
    ticks: Ints = (rows["high"] & 31).astype(np.int64) << 32 | rows["low"]
    return ticks


def qutools_formats(sample: Sample) -> list[str]:
    has_header = sample.data.startswith(MAGIC)
    rows = sample.rows(_ROW, _HEADER_BYTES * has_header)
    if has_header:
        return ["qutools" if not rows.size or _could_be_rows(rows) else "qutools-compressed"]
    return ["qutools-raw"] * bool(rows.size >= 4 and rows["time"].any() and _could_be_rows(rows))


def is_named_in(line: str) -> bool:
    return re.search(r"qu ?(tools|tag|tau)|daisy", line, re.I) is not None


def allow_for_markers(context: Context, first_channels: NDArray[Any], *, is_likely: bool) -> bool:
    """Tables from qutools' programs list markers among the channels, and do not say so."""
    format, seen = context.options.format, set(first_channels.tolist())
    if format == "qutools-text":
        context.channels.keep_for_markers(MARKERS)
        return True
    # Other taggers number all their inputs from 101, if they do so at all.
    inputs = seen - set(MARKERS)
    fits = all(0 <= number <= _MAX_INPUTS for number in inputs) and bool(inputs or seen == {_TIMER})
    if format == "text" or not fits or not (is_likely or _TIMER in seen):
        return False
    assumption = "channels 100 to 108 are assumed to be qutools' markers, and no photons"
    context.channels.keep_for_markers(MARKERS, lambda: context.assume(assumption, "channels"))
    return True


class QutoolsDecoder(RowDecoder):
    row = _ROW

    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        super().__init__(context)
        self.format = format
        context.channels.keep_for_markers(MARKERS)
        is_qutag = format == "qutools" and context.options.unit is None
        if is_qutag:
            context.assume("its tick is assumed to be a quTAG's 1 ps, where a quTAU's is about 81 ps", "unit")
        self._scale = context.scale(Fraction(1) if is_qutag else context.unit_ps(hint=UNIT_HINT))

    def read_header(self, start: bytes) -> int | None:
        return _HEADER_BYTES if self.format == "qutools" else 0

    def convert(self, rows: NDArray[Any]) -> Records:
        detectors = self.context.channels.from_numbers(rows["channel"].astype(np.intp))
        return Records(self._scale.to_ps(rows["time"].copy()), detectors)


class PackedQutoolsDecoder(RowDecoder):
    format = "qutools-compressed"
    row = _PACKED_ROW

    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        super().__init__(context)
        self._scale = context.scale(context.unit_ps(hint=UNIT_HINT))
        self._counter = ShortCounter(_PACKED_TIME_BITS, context.tally)

    def read_header(self, start: bytes) -> int | None:
        return _HEADER_BYTES

    def convert(self, rows: NDArray[Any]) -> Records:
        times_ps = self._scale.to_ps(self._counter.unwrap(_packed_ticks(rows)))
        return Records(times_ps, self.context.channels.from_numbers(rows["high"] >> 5))
