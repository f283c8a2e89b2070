"""A table with a column of times for each channel."""

from collections.abc import Iterator

import numpy as np

from pairlock.common.arrays import Bools, Ints
from pairlock.common.errors import InputError
from pairlock.timetags.formats.choice import ChannelColumns
from pairlock.timetags.formats.columns import unit_in
from pairlock.timetags.formats.decoder import Context, Sample
from pairlock.timetags.formats.interleave import Padding, Spool
from pairlock.timetags.formats.lines import as_text
from pairlock.timetags.formats.text.cells import PADS, is_pad, plain_number, trim_cells
from pairlock.timetags.formats.text.decimals import Cells, Numbers
from pairlock.timetags.formats.text.table import TableShape
from pairlock.timetags.formats.text.table_decoder import BEYOND, TableDecoder, signed_ps
from pairlock.timetags.model.records import Records
from pairlock.timetags.model.scale import Scale


class ChannelColumnsDecoder(TableDecoder):
    waits_for_end = True

    def __init__(self, context: Context, sample: Sample, shape: TableShape, choice: ChannelColumns) -> None:
        super().__init__(context, sample, shape)
        self._numbers = choice.numbers
        self._scales: dict[int, Scale] = {}
        # One heading may give the unit of all.
        stated = [column for column in choice.numbers if unit_in(shape.names[column])]
        is_one_unit = len({unit_in(shape.names[column]) for column in stated}) == 1
        typical = max((np.median(shape.values[c]) for c in choice.numbers if c in shape.values), default=0)
        for column in choice.numbers:
            unit_ps = self._unit_of(stated[0] if is_one_unit else column)
            self._scales[column] = context.scale(unit_ps, float(typical) if is_one_unit or not stated else 0)
        first = next(iter(choice.numbers))
        self.wrap_period_ps = self._scales[first].wrap_period_ps
        self._warn_of_rounding(first, self._scales[first])
        self._paddings = {column: Padding() for column in choice.numbers}
        self._spool = Spool(choice.numbers)

    def finish(self) -> Iterator[Records]:
        yield from super().finish()
        yield from self._spool.records(self._context.channels)

    def _convert(self, first_line: int, text: bytes) -> Iterator[Records]:
        for column, times_ps in self._parse(first_line, text).items():
            self._spool.add(self._numbers[column], times_ps)
        yield from ()

    def _convert_unended(self, number: int, line: bytes) -> Iterator[Records]:
        for column, times_ps in self._parse(number, line + b"\n").items():
            if self._spool.would_fall(self._numbers[column], times_ps):
                self._context.note_cut(f"line {number}")
            else:
                self._spool.add(self._numbers[column], times_ps)
        yield from ()

    def _parse(self, first_line: int, text: bytes) -> dict[int, Ints]:
        shape = self._shape
        emptied = trim_cells(text, shape.separator)
        for pad in PADS:
            emptied = emptied.replace(pad.encode(), b"") if pad.encode() in emptied else emptied
        cells = Cells(emptied, shape.separator, shape.width)
        columns, is_sound = self._read(cells, shape.decimal_mark)
        if cells.rows.size < np.count_nonzero(~cells.is_empty) or not is_sound.all():
            lines = [as_text(line) for line in text.split(b"\n")[:-1]]
            tidy = "".join(f"{self._tidy(number, line)}\n" for number, line in enumerate(lines, first_line))
            cells = Cells(tidy.encode(), "\t", shape.width)
            columns, is_sound = self._read(cells, ".")
            for index in cells.rows[~is_sound][:1].tolist():
                raise InputError(f"line {first_line + index}: in {lines[index][:60]!r}, {BEYOND}")
        self._raise_faults_before(first_line + int(cells.rows[-1]) if cells.rows.size else 0)
        return {column: self._times_of(column, times) for column, times in columns.items()}

    def _read(self, cells: Cells, decimal_mark: str) -> tuple[dict[int, Numbers], Bools]:
        columns, is_sound = {}, np.ones(cells.rows.size, bool)
        for column, scale in self._scales.items():
            columns[column] = times = cells.numbers(column, decimal_mark, kept_digits=scale.kept_digits)
            is_sound &= (times.is_valid & (times.whole < scale.max_ticks)) | cells.is_blank(column)
        return columns, is_sound

    def _times_of(self, column: int, times: Numbers) -> Ints:
        values = times.whole + (0.0 if times.fraction is None else times.fraction)
        values = np.where(times.is_valid, np.where(times.is_negative, -values, values), np.nan)
        return signed_ps(times, self._paddings[column].is_time(values), self._scales[column])

    def _tidy(self, number: int, line: str) -> str:
        shape = self._shape
        cells = self._cells_of(line)
        if cells is None:
            return ""
        faults = self._excess(line, cells)
        if shape.separator == " " and len(cells) < shape.width:
            faults.append(f"{line[:60]!r} has empty cells between spaces; write NaN in them, or use commas")
        cells += [""] * shape.width
        row = [""] * shape.width
        for column in self._numbers:
            row[column] = plain_number(cells[column], shape.decimal_mark) or ""
            if not row[column] and not is_pad(cells[column]):
                faults.append(f"the time {cells[column][:60]!r} is not a number")
        if faults:
            self._note_fault(number, faults[0])
        return "" if faults else "\t".join(row)
