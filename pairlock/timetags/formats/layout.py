"""Binary records with no header, whose fields the user gives, and the layouts that a file could have."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.errors import InputError
from pairlock.timetags.formats.arrays import SAMPLE_ROWS, ArrayReader, as_floats
from pairlock.timetags.formats.columns import looks_like_channels, looks_like_times, unit_in
from pairlock.timetags.formats.decoder import Context, RowDecoder, Sample, ShortCounter
from pairlock.timetags.model.read_options import describe_option
from pairlock.timetags.model.record_layout import parse_layout
from pairlock.timetags.model.records import Records

_FEWEST_ROWS = 16
_HEADER_BYTES = (0, 4, 8)
"""LabVIEW puts each of an array's lengths in front of it."""
_TIME_TYPES = ("i8", "f8", "u4")
_CHANNEL_TYPES = ("u1", "i2", "i4", "i8", "f8")


class LayoutDecoder(RowDecoder):
    format = "layout"

    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        super().__init__(context)
        assert context.options.layout is not None
        layout = parse_layout(context.options.layout)
        self.row, self._header_bytes = layout.record, layout.header_bytes
        self._fields = layout.record.names or ()
        times = sample.rows(self.row, layout.header_bytes)["time"]
        if times.size < (1 if sample.is_whole else _FEWEST_ROWS):
            raise InputError(f"it is shorter than one record of {context.options.layout}")
        filled = as_floats(times[: int(np.flatnonzero(times).max(initial=times.size - 1)) + 1][:SAMPLE_ROWS])
        if filled.size >= _FEWEST_ROWS and not (looks_like_times(filled, distinct=0.1) and _is_sane(filled)):
            raise InputError(
                f"with the layout {context.options.layout} its times do not rise{_advice(sample)}"
            )
        self._reader = ArrayReader(context, times, unit_in(layout.time_name))
        self.wrap_period_ps = self._reader.scale.wrap_period_ps
        is_short = times.dtype.kind != "f" and times.dtype.itemsize < 8
        self._counter = ShortCounter(8 * times.dtype.itemsize, context.tally) if is_short else None

    def read_header(self, start: bytes) -> int | None:
        return self._header_bytes

    def convert(self, rows: NDArray[Any]) -> Records:
        times = self._counter.unwrap(rows["time"].astype(np.int64)) if self._counter else rows["time"]
        return self._reader.filled_records(times, rows["channel"] if "channel" in self._fields else None)


def _advice(sample: Sample) -> str:
    fitting = fitting_layouts(sample)
    return f"; they would with {' or '.join(fitting[:3])}" if fitting else ""


def ask_for_layout(layouts: list[str], others: list[str]) -> InputError:
    doubt = (
        f"it could be {' or '.join(others)}, and"
        if others
        else "it is in no format that pairlock recognises, but"
    )
    return InputError(
        f"{doubt} its bytes fit the layout {' or '.join(layouts[:3])}; give the right one as "
        f"{describe_option('layout')}, with {describe_option('unit')}"
        + f", or give {describe_option('format')}"
        * bool(others)
    )


def fitting_layouts(sample: Sample, *, telling: bool = False) -> list[str]:
    """The usual layouts under which times rise. If `telling`, only those that plain times never fit."""
    sample = Sample(sample.data[: 16 * SAMPLE_ROWS], False)
    for header_bytes in _HEADER_BYTES[: 1 if telling else None]:
        header = f"header:{header_bytes}," if header_bytes else ""
        if fitting := [header + text for text in _usual_layouts() if _fits(sample, header + text, telling)]:
            return fitting
    return []


def _usual_layouts() -> Iterator[str]:
    for order, time in itertools.product(("", ">"), _TIME_TYPES):
        yield f"time:{order}{time}"
        for channel in (f"channel:{order * (name != 'u1')}{name}" for name in _CHANNEL_TYPES):
            yield f"{channel},time:{order}{time}"
            yield f"time:{order}{time},{channel}"


def _fits(sample: Sample, text: str, telling: bool) -> bool:
    layout = parse_layout(text)
    rows = sample.rows(layout.record, layout.header_bytes)[:SAMPLE_ROWS]
    if rows.size < _FEWEST_ROWS // 2:
        return False
    times = rows["time"]
    if np.count_nonzero(times[1:] > times[:-1]) < 0.9 * (times.size - 1):
        return False
    is_float_in_disguise = times.dtype.kind == "i" and not 0 <= times.min() <= times.max() < 2**61
    if is_float_in_disguise or not _is_sane(as_floats(times)):
        return False
    if layout.record.names == ("time",):
        return not telling or times.itemsize < 8
    channels = as_floats(rows["channel"])
    if not (_is_sane(channels) and looks_like_channels(channels)):
        return False
    return not telling or bool((np.diff(channels) < 0).any())


def _is_sane(numbers: NDArray[np.float64]) -> bool:
    """Other bytes, read as floats, are mostly tiny or huge."""
    sizes = np.abs(numbers)
    return bool(((sizes == 0) | ((sizes > 1e-15) & (sizes < 2e19))).mean() > 0.9)
