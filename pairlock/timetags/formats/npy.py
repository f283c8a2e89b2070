"""numpy's .npy: plain times, a record array, or a table."""

import io
import struct
import warnings
from collections.abc import Iterator
from tokenize import TokenError
from typing import IO, Any

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.errors import InputError
from pairlock.timetags.formats.arrays import (
    NUMBER_KINDS,
    SAMPLE_ROWS,
    WORD_KINDS,
    ArrayReader,
    as_floats,
    as_words,
)
from pairlock.timetags.formats.choice import ChannelColumns, choose_channel, choose_columns
from pairlock.timetags.formats.columns import unit_in
from pairlock.timetags.formats.decoder import Context, Decoder, FileDecoder, RowDecoder, Sample
from pairlock.timetags.formats.interleave import BLOCK_ROWS, Spool
from pairlock.timetags.formats.qutools import allow_for_markers
from pairlock.timetags.model.records import NO_RECORDS, Records

MAX_COLUMNS = 64
MAX_ROW_BYTES = 2**11

_MAX_HEADER_BYTES = 10_000


@attrs.frozen
class NpyHeader:
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]
    length: int


def read_npy_header(file: IO[bytes]) -> NpyHeader:
    try:
        major, _ = np.lib.format.read_magic(file)
        size_layout = struct.Struct("<H" if major == 1 else "<I")
        (size,) = size_layout.unpack(file.read(size_layout.size))
        if size > _MAX_HEADER_BYTES:
            raise ValueError(f"{size} bytes long")
        # numpy has no public reader for version 3, which is version 2 in UTF-8.
        text = (
            file.read(size).decode("utf-8" if major >= 3 else "latin-1").encode("ascii", "backslashreplace")
        )
        with warnings.catch_warnings(action="ignore"):
            shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(
                io.BytesIO(struct.pack("<I", len(text)) + text)
            )
    except (ValueError, SyntaxError, TypeError, LookupError, TokenError, struct.error) as error:
        raise InputError(f"its npy header is damaged ({str(error)[:100]!r})") from None
    return NpyHeader(shape, is_fortran, dtype, np.lib.format.MAGIC_LEN + size_layout.size + size)


def is_stored_by_column(shape: tuple[int, ...]) -> bool:
    """Of a table in C order, which may lie either way: its events run along the longer side."""
    return shape[1] > max(shape[0], 2)


def open_npy(context: Context, format: str, sample: Sample) -> Decoder:
    header = read_npy_header(io.BytesIO(sample.data))
    shape, dtype = header.shape, header.dtype
    kinds = [dtype[name].kind for name in dtype.names] if dtype.names else [dtype.kind]
    if dtype.hasobject or not set(kinds) & set(NUMBER_KINDS):
        raise InputError(f"it holds values of type {dtype!s:.60}, not numbers")
    if dtype.itemsize > MAX_ROW_BYTES:
        raise InputError(f"its records have {dtype.itemsize} bytes; the limit is {MAX_ROW_BYTES}")
    is_table = len(shape) == 2 and not dtype.names and min(shape) <= MAX_COLUMNS
    if not (len(shape) == 1 or is_table) or min(shape) < 0:
        raise InputError(
            f"its shape {shape} is neither a list of times nor a table of up to {MAX_COLUMNS} columns"
        )
    if min(shape) == 0:
        raise InputError("it holds an empty array")
    if len(shape) == 1:
        return _RowsDecoder(context, sample, header.length, dtype, shape[0])
    is_wide = is_stored_by_column(shape)
    count, columns = shape[::-1] if is_wide else shape
    if is_wide != header.is_fortran and columns > 1:
        return _ColumnsDecoder(context, header, count, columns)
    return _RowsDecoder(context, sample, header.length, np.dtype((dtype, (columns,))), count)


def _columns_of(rows: NDArray[Any]) -> tuple[list[str], list[NDArray[Any]]]:
    if rows.dtype.names:
        return list(rows.dtype.names), [rows[name] for name in rows.dtype.names]
    columns = list(rows.T) if rows.ndim == 2 else [rows]
    return [""] * len(columns), columns


class _Table:
    def __init__(self, context: Context, first_rows: NDArray[Any]) -> None:
        self._context = context
        names, columns = _columns_of(first_rows)
        flat = {index: column for index, column in enumerate(columns) if column.ndim == 1}
        values = {i: as_floats(column) for i, column in flat.items() if column.dtype.kind in NUMBER_KINDS}
        labels = {i: as_words(column) for i, column in flat.items() if column.dtype.kind in WORD_KINDS}
        self._choice = choice = choose_columns(names, values, context)
        times = list(choice.numbers) if isinstance(choice, ChannelColumns) else [choice]
        if not values.keys() >= set(times):
            raise InputError("a column that should hold times does not hold numbers")
        self._readers = {i: ArrayReader(context, columns[i], unit_in(names[i])) for i in times}
        self.wrap_period_ps = self._readers[times[0]].scale.wrap_period_ps
        self.has_channel_columns = isinstance(choice, ChannelColumns)
        if isinstance(choice, ChannelColumns):
            self._spool = Spool(choice.numbers)
        else:
            del values[choice]
            self._channel = choose_channel(names, values, labels, context)
            if self._channel in values:
                allow_for_markers(context, values[self._channel], is_likely=False)

    def records(self, rows: NDArray[Any]) -> Records:
        _, columns = _columns_of(rows)
        if isinstance(self._choice, ChannelColumns):
            for column, number in self._choice.numbers.items():
                self._spool.add(number, self._readers[column].padded_to_ps(columns[column]))
            return NO_RECORDS
        channels = None if self._channel is None else columns[self._channel]
        return self._readers[self._choice].filled_records(columns[self._choice], channels)

    def finish(self) -> Iterator[Records]:
        if isinstance(self._choice, ChannelColumns):
            yield from self._spool.records(self._context.channels)


class _RowsDecoder(RowDecoder):
    format = "npy"

    def __init__(self, context: Context, sample: Sample, offset: int, row: np.dtype[Any], count: int) -> None:
        super().__init__(context)
        self.row, self.rows_declared, self._offset = row, count, offset
        first_rows = sample.rows(row, offset)[: min(count, SAMPLE_ROWS)]
        if len(first_rows) < (1 if sample.is_whole else min(count, 16)):
            raise InputError("it holds a header but no events")
        self._table = _Table(context, first_rows)
        self.wrap_period_ps = self._table.wrap_period_ps
        self.waits_for_end = self._table.has_channel_columns

    def read_header(self, start: bytes) -> int | None:
        return self._offset

    def convert(self, rows: NDArray[Any]) -> Records:
        if self.rows_read + len(rows) > (self.rows_declared or 0):
            raise InputError("more follows its array; save all events as one array")
        return self._table.records(rows)

    def finish(self) -> Iterator[Records]:
        yield from super().finish()
        yield from self._table.finish()


class _ColumnsDecoder(FileDecoder):
    """A table stored one column after another."""

    format = "npy"

    def __init__(self, context: Context, header: NpyHeader, count: int, columns: int) -> None:
        super().__init__(context)
        self._offset, self._dtype = header.length, header.dtype
        self._count, self._columns = count, columns

    def read(self, file: IO[bytes], size_bytes: int) -> Iterator[Records]:
        stored = (size_bytes - self._offset) // self._dtype.itemsize
        count = min(stored - (self._columns - 1) * self._count, self._count)
        if count <= 0:
            raise InputError("it is cut short before its last column")
        table = _Table(self.context, self._rows(file, 0, min(count, SAMPLE_ROWS)))
        self.wrap_period_ps = table.wrap_period_ps
        for start in range(0, count, BLOCK_ROWS):
            self.share_read = min(start + BLOCK_ROWS, count) / count
            yield table.records(self._rows(file, start, min(count - start, BLOCK_ROWS)))
        yield from table.finish()
        if count < self._count:
            self.context.note_cut(f"record {count + 1}")

    def _rows(self, file: IO[bytes], start: int, count: int) -> NDArray[Any]:
        columns = []
        for column in range(self._columns):
            file.seek(self._offset + (column * self._count + start) * self._dtype.itemsize)
            columns.append(np.frombuffer(file.read(count * self._dtype.itemsize), self._dtype))
        return np.stack(columns).T
