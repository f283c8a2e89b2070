"""Text tables as people save them. Regular rows are read all at once, and odd ones tidied one by one."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction

import numpy as np

from pairlock.common.arrays import Bools, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, format_duration
from pairlock.timetags.formats import qutools
from pairlock.timetags.formats.cells import PADS, is_name, is_pad, plain_number, split, trim_cells
from pairlock.timetags.formats.choice import ChannelColumns, choose_channel, choose_columns
from pairlock.timetags.formats.columns import unit_in
from pairlock.timetags.formats.decimals import Cells, Numbers
from pairlock.timetags.formats.decoder import Context, Decoder, Sample
from pairlock.timetags.formats.idq import ReferenceClock, could_be_indexed
from pairlock.timetags.formats.interleave import Padding, Spool
from pairlock.timetags.formats.lines import NO_PHOTON, Lines, as_text, is_filler
from pairlock.timetags.formats.table import TableShape, find_shape
from pairlock.timetags.model.read_options import MAX_CHANNEL, describe_option
from pairlock.timetags.model.records import Records
from pairlock.timetags.model.scale import Scale

MAX_FOOTER_LINES = 20

_NO_PHOTON_LINE = re.compile(f"^ *{NO_PHOTON}$".encode(), re.M)
_BEYOND = "the time is beyond the 106 days that fit in 64 bits of picoseconds"


def open_text(context: Context, format: str, sample: Sample) -> Decoder:
    shape = find_shape(sample, context.options)
    choice = choose_columns(shape.names, shape.values, context)
    if isinstance(choice, ChannelColumns):
        return _ChannelColumnsDecoder(context, sample, shape, choice)
    return _EventRowsDecoder(context, sample, shape, choice)


def _to_ps(times: Numbers, wanted: Bools, scale: Scale) -> Ints:
    times_ps = scale.to_ps(times.whole[wanted], None if times.fraction is None else times.fraction[wanted])
    return np.where(times.is_negative[wanted], -times_ps, times_ps)


class _TableDecoder(Decoder):
    """Passes over the title, repeated headers and a footer."""

    format = "text"

    def __init__(self, context: Context, sample: Sample, shape: TableShape) -> None:
        self._context = context
        self._shape = shape
        self._lines = Lines(sample)
        self._headings = {line.strip() for line in shape.preamble}
        self._faults: list[tuple[int, str]] = []
        """Lines that are no rows. They are a footer if no row follows."""

    @abstractmethod
    def _convert(self, first_line: int, text: bytes) -> Iterator[Records]: ...

    @abstractmethod
    def _convert_unended(self, number: int, line: bytes) -> Iterator[Records]:
        """A last line that has no line ending, and so may be cut."""

    def decode(self, data: bytes) -> Iterator[Records]:
        first_line, text = self._lines.take(data)
        if (skipped := len(self._shape.preamble) + 1 - first_line) > 0:
            *passed, text = text.split(b"\n", skipped)
            first_line += len(passed)
        if text:
            yield from self._convert(first_line, text)

    def finish(self) -> Iterator[Records]:
        number, line = self._lines.rest()
        if number > len(self._shape.preamble) and not is_filler(as_text(line)):
            yield from self._convert_unended(number, line)
        if self._faults:
            number, fault = self._faults[0]
            self._context.tally.warn(f"the text from line {number} on was taken for a footer: {fault}")

    def _unit_of(self, column: int, hint: str = "") -> Fraction:
        heading = self._shape.names[column]
        declared_ps = unit_in(heading) or self._shape.noted_unit_ps
        if not (declared_ps or self._context.options.unit) and not heading.isascii():
            raise InputError(
                f"no unit can be made out in its heading {heading[:40]!r}; if that looks garbled, save the "
                f"file as UTF-8, or else give {describe_option('unit')}"
            )
        return self._context.unit_ps(declared_ps, hint=hint)

    def _cells_of(self, line: str) -> list[str] | None:
        """None for a line that is passed over."""
        if is_filler(line) or line.strip().lstrip("\N{ZERO WIDTH NO-BREAK SPACE}") in self._headings:
            return None
        return split(line, self._shape.separator)

    def _excess(self, line: str, cells: list[str]) -> list[str]:
        shape = self._shape
        is_overfull = any(plain_number(cell, shape.decimal_mark) for cell in cells[shape.width :])
        return [f"{line[:60]!r} has more than the {shape.width} columns of the rows above"] * is_overfull

    def _note_fault(self, number: int, fault: str) -> None:
        if len(self._faults) <= MAX_FOOTER_LINES:
            self._faults.append((number, fault))

    def _raise_faults_before(self, last_row: int) -> None:
        if self._faults and (self._faults[0][0] < last_row or len(self._faults) > MAX_FOOTER_LINES):
            raise InputError("line {}: {}".format(*self._faults[0]))

    def _warn_of_rounding(self, column: int, scale: Scale) -> None:
        """A spreadsheet saves long numbers as it shows them, such as 5.86E+11."""
        numbers = [plain_number(row[column], self._shape.decimal_mark) or "" for row in self._shape.rows]
        exponents = [int(Decimal(number).as_tuple().exponent) for number in numbers if "e" in number.lower()]
        if 2 * len(exponents) > len(numbers) > 8 and len(set(numbers)) < 0.9 * len(numbers):
            step = format_duration(10.0 ** min(min(exponents), 30) * float(scale.unit_ps))
            self._context.tally.warn(
                f"its times were rounded to {step} when it was saved, and many are equal"
            )


class _EventRowsDecoder(_TableDecoder):
    def __init__(self, context: Context, sample: Sample, shape: TableShape, time_column: int) -> None:
        super().__init__(context, sample, shape)
        self._time_column = time_column
        others = {column: values for column, values in shape.values.items() if column != time_column}
        labels = shape.labels(time_column)
        self._second_column = choose_channel(shape.names, others, labels, context)
        self._is_picoquant = not {"CH", "CHN"}.isdisjoint(shape.rows[0])
        self._has_names = self._second_column in labels
        self._reference = ReferenceClock(context) if self._is_idq() else None
        if self._reference:
            self.format = "idq-text"
            self._time_column, self._second_column = 0, 1 if shape.width > 1 else None
            unit_ps = context.options.unit_ps or Fraction(1)
        else:
            unit_ps = self._unit_of(
                time_column, f"ns, 156.25ps, {qutools.UNIT_HINT}" * self._allow_for_markers()
            )
        self._scale = context.scale(unit_ps, float(np.median(shape.values[self._time_column])))
        self.wrap_period_ps = self._scale.wrap_period_ps
        self._warn_of_rounding(self._time_column, self._scale)
        if self._second_column in labels:
            context.channels.numbers_of_names(labels[self._second_column])
        self._last_line = b""
        self._last_ps = -MAX_TIME_PS

    def _allow_for_markers(self) -> bool:
        """Whether this could be qutools' text."""
        shape, column = self._shape, self._second_column
        if column is None or column not in shape.values or self._has_names:
            return False
        # S-Fifteen's scripts write the inputs as a pattern of bits, such as 0100.
        if any(len(row[column]) == 4 and row[column].startswith("0") for row in shape.rows):
            return False
        is_named = any(qutools.is_named_in(line) for line in shape.preamble)
        is_likely = is_named or (not shape.has_header and shape.width == 2 and self._time_column == 0)
        return (
            qutools.allow_for_markers(self._context, shape.values[column], is_likely=is_likely) and is_likely
        )

    def _convert(self, first_line: int, text: bytes) -> Iterator[Records]:
        if self._is_picoquant:
            text, count = _NO_PHOTON_LINE.subn(b"", text)
            self._context.tally.counts.dummies += count
        self._last_line = text[text.rfind(b"\n", 0, -1) + 1 : -1]
        times_ps, seconds = self._parse(first_line, text)
        if times_ps.size:
            yield self._records(times_ps, seconds)

    def _convert_unended(self, number: int, line: bytes) -> Iterator[Records]:
        had_faults = bool(self._faults)
        times_ps, seconds = self._parse(number, line + b"\n")
        # A row that is shorter and earlier than the one before has lost digits.
        if times_ps.size and (len(line) >= len(self._last_line) or times_ps[0] >= self._last_ps):
            yield self._records(times_ps, seconds)
        elif not had_faults and (times_ps.size or self._faults):
            self._faults.clear()
            self._context.note_cut(f"line {number}")

    def _is_idq(self) -> bool:
        shape, options = self._shape, self._context.options
        format = self._context.known_format or options.format
        if format is not None or options.reference_period is not None:
            is_idq = format in (None, "idq-text")
            if is_idq and list(shape.values) not in ([0], [0, 1]):
                raise InputError("its rows are neither `time` nor `time;index`, as in ID Quantique's files")
            return is_idq
        is_bare_pair = shape.separator == ";" and not shape.has_header and list(shape.values) == [0, 1]
        columns = list(shape.values.values())
        if (
            is_bare_pair
            and self._time_column == 0
            and columns[0].size == columns[1].size
            and could_be_indexed(*columns)
        ):
            raise InputError(
                "its second column is either a channel or ID Quantique's count of reference pulses; "
                f"say which with {describe_option('format')}: text or idq-text"
            )
        return False

    def _records(self, times_ps: Ints, seconds: Ints | None) -> Records:
        channels = self._context.channels
        self._last_ps = int(times_ps[-1])
        if self._reference and seconds is None:
            times_ps = self._reference.without_index(times_ps)
        elif self._reference and seconds is not None:
            times_ps = self._reference.with_index(times_ps, seconds)
        elif seconds is not None:
            return Records(times_ps, channels.from_numbers(seconds))
        return Records(times_ps, channels.single(times_ps.size, self._context.channel))

    def _parse(self, first_line: int, text: bytes) -> tuple[Ints, Ints | None]:
        """The times of these lines, and their second column: channels, or reference indices."""
        shape = self._shape
        trimmed = trim_cells(text, shape.separator)
        cells = Cells(
            self._with_numbers(trimmed) if self._has_names else trimmed, shape.separator, shape.width
        )
        lines, times_ps, seconds = self._read(
            cells, self._time_column, self._second_column, shape.decimal_mark
        )
        is_odd = ~cells.is_empty
        is_odd[lines] = False
        if is_odd.any():
            originals = text.split(b"\n")
            odd = np.flatnonzero(is_odd)
            tidy = [self._tidy(first_line + index, as_text(originals[index])) for index in odd.tolist()]
            tidy_cells = Cells("".join(f"{row}\n" for row in tidy).encode(), "\t", 2)
            mended, more_ps, more_seconds = self._read(tidy_cells, 0, None if seconds is None else 1, ".")
            for index in np.setdiff1d(tidy_cells.rows, mended)[:1].tolist():
                raise InputError(
                    f"line {first_line + odd[index]}: in {as_text(originals[odd[index]])[:60]!r}, {_BEYOND}, "
                    f"or the channel is not a whole number up to {MAX_CHANNEL}"
                )
            lines = np.concatenate((lines, odd[mended]))
            order = np.argsort(lines, kind="stable")
            times_ps = np.concatenate((times_ps, more_ps))[order]
            if seconds is not None and more_seconds is not None:
                seconds = np.concatenate((seconds, more_seconds))[order]
        self._raise_faults_before(first_line + int(lines.max()) if lines.size else 0)
        return times_ps, seconds

    def _with_numbers(self, text: bytes) -> bytes:
        """Put its number in place of each channel's name."""
        separator = self._shape.separator.encode()
        before = b"\n" if self._second_column == 0 else separator
        after = b"\n" if self._second_column == self._shape.width - 1 else separator
        text = b"\n" + text
        for name, number in self._context.channels.names.items():
            if not name.isdecimal() and self._shape.separator not in name:
                text = text.replace(before + name.encode() + after, b"%s%d%s" % (before, number, after))
        return text[1:]

    def _read(
        self, cells: Cells, time_column: int, second_column: int | None, decimal_mark: str
    ) -> tuple[Ints, Ints, Ints | None]:
        times = cells.numbers(time_column, decimal_mark, kept_digits=self._scale.kept_digits)
        is_valid: Bools = times.is_valid & (times.whole < self._scale.max_ticks)
        seconds = None
        if second_column is not None:
            second = cells.numbers(second_column, decimal_mark)
            is_valid &= second.is_valid & (second.whole <= (MAX_TIME_PS if self._reference else MAX_CHANNEL))
            if second.fraction is not None:
                is_valid &= second.fraction == 0
            signed = second.whole.view(np.int64)
            seconds = np.where(second.is_negative, -signed, signed)[is_valid]
        return cells.rows[is_valid], _to_ps(times, is_valid, self._scale), seconds

    def _tidy(self, number: int, line: str) -> str:
        """An odd line as a plain row of two cells, or empty if it is no row."""
        cells = self._cells_of(line)
        if cells is None:
            return ""
        cells += [""] * self._shape.width
        if is_pad(cells[self._time_column]) and self._context.options.time_column is not None:
            return ""  # one of several columns of times, and a shorter one
        wanted = {"time": cells[self._time_column]}
        wanted["channel"] = "1" if self._second_column is None else cells[self._second_column]
        numbers = {kind: plain_number(cell, self._shape.decimal_mark) for kind, cell in wanted.items()}
        if self._has_names and numbers["time"] and is_name(wanted["channel"]):
            numbers["channel"] = str(*self._context.channels.numbers_of_names([wanted["channel"]]))
        faults = [f"the {kind} {wanted[kind][:60]!r} is not a number" for kind in wanted if not numbers[kind]]
        faults += self._excess(line, cells)
        if faults:
            self._note_fault(number, faults[0])
        return "" if faults else f"{numbers['time']}\t{numbers['channel']}"


class _ChannelColumnsDecoder(_TableDecoder):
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
                raise InputError(f"line {first_line + index}: in {lines[index][:60]!r}, {_BEYOND}")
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
        return _to_ps(times, self._paddings[column].is_time(values), self._scales[column])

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
