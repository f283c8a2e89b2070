"""numpy's .npy: plain times, a record array, or a table with a column of times and one of channels."""

import io
import tempfile
from collections.abc import Iterator
from fractions import Fraction
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_UNIT, format_duration
from pairlock.timetags.block import Detectors
from pairlock.timetags.formats.columns import choose_columns, unit_in
from pairlock.timetags.formats.decoder import Context, Decoder, RowDecoder, Sample
from pairlock.timetags.model.records import Records
from pairlock.timetags.model.scale import Scale

MAGIC = b"\x93NUMPY"
MAX_COLUMNS = 64

_SAMPLE_ROWS = 256
_BLOCK_ROWS = 2**15


def open_npy(context: Context, sample: Sample) -> Decoder:
    file = io.BytesIO(sample.data)
    try:
        is_version_1 = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise InputError(f"its npy header is damaged ({str(error)[:100]!r})") from None
    kinds = [dtype[name].kind for name in dtype.names] if dtype.names else [dtype.kind]
    if dtype.hasobject or not set(kinds) & set("iufmM"):
        raise InputError(f"it holds values of type {dtype!s:.60}, not numbers")
    is_table = len(shape) == 2 and not dtype.names and min(shape) <= MAX_COLUMNS
    if not (len(shape) == 1 or is_table) or min(shape) < 0:
        raise InputError(
            f"its shape {shape} is neither a list of times nor a table of up to {MAX_COLUMNS} columns"
        )
    if min(shape) == 0:
        raise InputError("it holds an empty array")
    if len(shape) == 1:
        return _RowsDecoder(context, sample, file.tell(), dtype, shape[0])
    is_wide = shape[1] > max(shape[0], 2)
    count, columns = shape[::-1] if is_wide else shape
    if is_wide != is_fortran and columns > 1:
        return _ColumnsDecoder(context, file.tell(), dtype, count, columns)
    return _RowsDecoder(context, sample, file.tell(), np.dtype((dtype, (columns,))), count)


def _columns_of(rows: NDArray[Any]) -> tuple[list[str], list[NDArray[Any]]]:
    if rows.dtype.names:
        return list(rows.dtype.names), [rows[name] for name in rows.dtype.names]
    columns = list(rows.T) if rows.ndim == 2 else [rows]
    return [""] * len(columns), columns


def _as_numbers(column: NDArray[Any]) -> NDArray[Any]:
    return column.astype(np.int64) if column.dtype.kind in "mM" else column


class ArrayReader:
    """Reads columns of times and channels, once the first of them have shown the unit."""

    def __init__(self, context: Context, times: NDArray[Any], declared_ps: Fraction | None) -> None:
        self._context = context
        if times.dtype.kind in "mM":
            name, multiple = np.datetime_data(times.dtype)
            declared_ps = Fraction(PS_PER_UNIT[name] * multiple) if name in PS_PER_UNIT else declared_ps
        typical = np.sort(_as_numbers(times))[times.size // 2]
        self.scale: Scale = context.scale(context.unit_ps(declared_ps), float(typical))
        if times.dtype.kind == "f" and (step_ps := float(np.spacing(typical)) * self.scale.unit_ps) > 1000:
            context.tally.warn(f"as {times.dtype.name}, its times are rounded to {format_duration(step_ps)}")

    def records(self, times: NDArray[Any], channels: NDArray[Any] | None) -> Records:
        return Records(self.scale.numbers_to_ps(_as_numbers(times)), self._detectors(channels, times.size))

    def _detectors(self, channels: NDArray[Any] | None, count: int) -> Detectors:
        if channels is None:
            return self._context.channels.single(count, self._context.channel)
        if channels.dtype.kind == "f":
            is_whole = (channels == np.rint(channels)) & (np.abs(channels) < 2**31)
            if not is_whole.all():
                raise InputError(f"{channels[is_whole.argmin()]} is not a channel number")
            channels = channels.astype(np.int64)
        return self._context.channels.from_numbers(channels)


class _Table:
    def __init__(self, context: Context, first_rows: NDArray[Any]) -> None:
        names, columns = _columns_of(first_rows)
        values = {
            index: _as_numbers(column).astype(np.float64)
            for index, column in enumerate(columns)
            if column.ndim == 1 and column.dtype.kind in "iufmM"
        }
        self._time, self._channel = choose_columns(names, values, context.options)
        self.reader = ArrayReader(context, columns[self._time], unit_in(names[self._time]))

    def records(self, rows: NDArray[Any]) -> Records:
        _, columns = _columns_of(rows)
        return self.reader.records(
            columns[self._time], None if self._channel is None else columns[self._channel]
        )


class _RowsDecoder(RowDecoder):
    format = "npy"

    def __init__(self, context: Context, sample: Sample, offset: int, row: np.dtype[Any], count: int) -> None:
        super().__init__(context)
        self.row, self.rows_declared, self._offset = row, count, offset
        first_rows = sample.rows(row, offset)[:_SAMPLE_ROWS]
        if len(first_rows) < (1 if sample.is_whole else min(count, 16)):
            raise InputError("it holds a header but no events")
        self._table = _Table(context, first_rows)
        self.wrap_period_ps = self._table.reader.scale.wrap_period_ps

    def read_header(self, start: bytes) -> int | None:
        return self._offset

    def convert(self, rows: NDArray[Any]) -> Records:
        if self.rows_read + len(rows) > (self.rows_declared or 0):
            raise InputError("more follows its array; save all events as one array")
        return self._table.records(rows)


class _ColumnsDecoder(Decoder):
    """A table stored one column after another. It goes through a temporary file, to stay out of memory."""

    format = "npy"

    def __init__(self, context: Context, offset: int, dtype: np.dtype[Any], count: int, columns: int) -> None:
        self._context, self._offset, self._dtype = context, offset, dtype
        self._count, self._columns = count, columns
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def decode(self, data: bytes) -> Iterator[Records]:
        self._file.write(data)
        yield from ()

    def finish(self) -> Iterator[Records]:
        with self._file:
            stored = (self._file.tell() - self._offset) // self._dtype.itemsize
            count = min(stored - (self._columns - 1) * self._count, self._count)
            if count <= 0:
                raise InputError("it is cut short before its last column")
            table = _Table(self._context, self._rows(0, min(count, _SAMPLE_ROWS)))
            self.wrap_period_ps = table.reader.scale.wrap_period_ps
            for start in range(0, count, _BLOCK_ROWS):
                yield table.records(self._rows(start, min(count - start, _BLOCK_ROWS)))
            if count < self._count:
                self._context.note_cut(f"record {count + 1}")

    def _rows(self, start: int, count: int) -> NDArray[Any]:
        columns = []
        for column in range(self._columns):
            self._file.seek(self._offset + (column * self._count + start) * self._dtype.itemsize)
            columns.append(np.frombuffer(self._file.read(count * self._dtype.itemsize), self._dtype))
        return np.stack(columns).T
