"""qutools quTAG and quTAU: 10 bytes a record, or 5 in the compressed form."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.timetags.formats.decoder import Context, RowDecoder, Sample, looks_ordered
from pairlock.timetags.model.records import Records

MAGIC = b"\x87\xb3\x91\xfa"
MARKERS = range(100, 109)

_HEADER_BYTES = 40
_ROW = np.dtype([("time", "<i8"), ("channel", "<u2")])
_PACKED_ROW = np.dtype([("low", "<u4"), ("high", "u1")])
_PACKED_TIME_BITS = 37
_UNIT_HINT = "1ps for a quTAG, or the time base that a quTAU reports, about 81ps"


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


class QutoolsDecoder(RowDecoder):
    row = _ROW

    def __init__(self, context: Context, format: str) -> None:
        super().__init__(context)
        self.format = format
        context.channels.keep_for_markers(MARKERS)
        is_qutag = format == "qutools" and context.options.unit is None
        if is_qutag:
            context.assume("its tick is assumed to be a quTAG's 1 ps, where a quTAU's is about 81 ps", "unit")
        self._scale = context.scale(Fraction(1) if is_qutag else context.unit_ps(hint=_UNIT_HINT))

    def read_header(self, start: bytes) -> int | None:
        return _HEADER_BYTES if self.format == "qutools" else 0

    def convert(self, rows: NDArray[Any]) -> Records:
        detectors = self.context.channels.from_numbers(rows["channel"].astype(np.intp))
        return Records(self._scale.to_ps(rows["time"].copy()), detectors)


class PackedQutoolsDecoder(RowDecoder):
    format = "qutools-compressed"
    row = _PACKED_ROW

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._scale = context.scale(context.unit_ps(hint=_UNIT_HINT))
        self._last_ticks: int | None = None

    def read_header(self, start: bytes) -> int | None:
        return _HEADER_BYTES

    def convert(self, rows: NDArray[Any]) -> Records:
        # This counter wraps within seconds, too soon to be left to the time line: any step is taken
        # as forward, unless it goes back by less than a thousandth of the period.
        ticks, period = _packed_ticks(rows), 2**_PACKED_TIME_BITS
        last = int(ticks[0]) if self._last_ticks is None else self._last_ticks
        steps = ((np.diff(ticks, prepend=last) + period // 1024) & (period - 1)) - period // 1024
        ticks = last + np.cumsum(steps)
        self._last_ticks = int(ticks[-1])
        return Records(self._scale.to_ps(ticks), self.context.channels.from_numbers(rows["high"] >> 5))
