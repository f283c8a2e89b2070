"""Text columns as people save them. Regular rows are read all at once, and odd ones tidied one by one."""

from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction

import numpy as np

from pairlock.common.arrays import Bools, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, format_duration
from pairlock.timetags.formats.columns import choose_columns, unit_in
from pairlock.timetags.formats.decimals import Cells
from pairlock.timetags.formats.decoder import Context, Decoder, Sample
from pairlock.timetags.formats.idq import ReferenceClock, could_be_indexed
from pairlock.timetags.formats.lines import NEWLINE, Lines, as_text, is_filler
from pairlock.timetags.formats.table import find_shape, plain_number, split
from pairlock.timetags.model.read_options import MAX_CHANNEL, describe_option
from pairlock.timetags.model.records import Records

MAX_FOOTER_LINES = 20


class TextDecoder(Decoder):
    def __init__(self, context: Context, sample: Sample) -> None:
        self._context = context
        self._layout = layout = find_shape(sample, context.options)
        self._lines = Lines(sample)
        self._time_column, self._second_column = choose_columns(layout.names, layout.values, context.options)
        self._reference = ReferenceClock(context) if self._is_idq() else None
        self.format = "idq-text" if self._reference else "text"
        if self._reference:
            self._time_column, self._second_column = 0, 1 if layout.width > 1 else None
            unit_ps = context.options.unit_ps or Fraction(1)
        else:
            unit_ps = context.unit_ps(unit_in(layout.names[self._time_column]) or layout.noted_unit_ps)
        self._scale = context.scale(unit_ps, float(np.median(layout.values[self._time_column])))
        self.wrap_period_ps = self._scale.wrap_period_ps
        self._warn_of_rounding()
        self._headings = {line.strip() for line in layout.preamble}
        self._faults: list[tuple[int, str]] = []
        """Lines that are no rows. They are a footer if no row follows."""
        self._last_line = b""
        self._last_ps = -MAX_TIME_PS

    def decode(self, data: bytes) -> Iterator[Records]:
        first_line, text = self._lines.take(data)
        if (skipped := len(self._layout.preamble) + 1 - first_line) > 0:
            *passed, text = text.split(b"\n", skipped)
            first_line += len(passed)
        if text:
            self._last_line = text[text.rfind(b"\n", 0, -1) + 1 : -1]
            times_ps, seconds = self._parse(first_line, text)
            if times_ps.size:
                yield self._records(times_ps, seconds)

    def finish(self) -> Iterator[Records]:
        number, line = self._lines.rest()
        if number > len(self._layout.preamble) and not is_filler(as_text(line)):
            had_faults = bool(self._faults)
            times_ps, seconds = self._parse(number, line + b"\n")
            # With no line ending, a row that is shorter and earlier than the one before has lost digits.
            if times_ps.size and (len(line) >= len(self._last_line) or times_ps[0] >= self._last_ps):
                yield self._records(times_ps, seconds)
            elif not had_faults and (times_ps.size or self._faults):
                self._faults.clear()
                self._context.note_cut(f"line {number}")
        if self._faults:
            number, fault = self._faults[0]
            self._context.tally.warn(f"the text from line {number} on was taken for a footer: {fault}")

    def _is_idq(self) -> bool:
        layout, options = self._layout, self._context.options
        if options.format is not None or options.reference_period is not None:
            is_idq = options.format != "text"
            if is_idq and list(layout.values) not in ([0], [0, 1]):
                raise InputError("its rows are neither `time` nor `time;index`, as in ID Quantique's files")
            return is_idq
        is_bare_pair = layout.separator == ";" and not layout.has_header and list(layout.values) == [0, 1]
        columns = list(layout.values.values())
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

    def _warn_of_rounding(self) -> None:
        """A spreadsheet saves long numbers as it shows them, such as 5.86E+11."""
        numbers = [
            plain_number(row[self._time_column], self._layout.decimal_mark) or "" for row in self._layout.rows
        ]
        exponents = [int(Decimal(number).as_tuple().exponent) for number in numbers if "e" in number.lower()]
        if 2 * len(exponents) > len(numbers) > 8 and len(set(numbers)) < 0.9 * len(numbers):
            step = format_duration(10.0 ** min(min(exponents), 30) * float(self._scale.unit_ps))
            self._context.tally.warn(
                f"its times were rounded to {step} when it was saved, and many are equal"
            )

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
        layout = self._layout
        cells = Cells(_without_padding(text, layout.separator), layout.separator, layout.width)
        lines, times_ps, seconds = self._read(
            cells, self._time_column, self._second_column, layout.decimal_mark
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
                line = as_text(originals[odd[index]])
                raise InputError(f"line {first_line + odd[index]}: {self._out_of_range(line)}")
            lines = np.concatenate((lines, odd[mended]))
            order = np.argsort(lines, kind="stable")
            times_ps = np.concatenate((times_ps, more_ps))[order]
            if seconds is not None and more_seconds is not None:
                seconds = np.concatenate((seconds, more_seconds))[order]
        last_row = first_line + int(lines.max()) if lines.size else 0
        if self._faults and (self._faults[0][0] < last_row or len(self._faults) > MAX_FOOTER_LINES):
            raise InputError("line {}: {}".format(*self._faults[0]))
        return times_ps, seconds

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
        fractions = None if times.fraction is None else times.fraction[is_valid]
        times_ps = self._scale.to_ps(times.whole[is_valid], fractions)
        return cells.rows[is_valid], np.where(times.is_negative[is_valid], -times_ps, times_ps), seconds

    def _tidy(self, number: int, line: str) -> str:
        """An odd line as a plain row of two cells, or empty if it is no row."""
        layout = self._layout
        if is_filler(line) or line.strip().lstrip("\N{ZERO WIDTH NO-BREAK SPACE}") in self._headings:
            return ""
        cells = split(line, layout.separator)
        is_overfull = any(plain_number(cell, layout.decimal_mark) for cell in cells[layout.width :])
        cells += [""] * layout.width
        if not cells[self._time_column] and self._context.options.time_column is not None:
            return ""  # one of several columns of times, and a shorter one
        wanted = {"time": cells[self._time_column]}
        wanted["channel"] = "1" if self._second_column is None else cells[self._second_column]
        numbers = {kind: plain_number(cell, layout.decimal_mark) for kind, cell in wanted.items()}
        faults = [f"the {kind} {wanted[kind][:60]!r} is not a number" for kind in wanted if not numbers[kind]]
        if is_overfull:
            faults.append(f"{line[:60]!r} has more than the {layout.width} columns of the rows above")
        if faults and len(self._faults) <= MAX_FOOTER_LINES:
            self._faults.append((number, faults[0]))
        return "" if faults else f"{numbers['time']}\t{numbers['channel']}"

    def _out_of_range(self, line: str) -> str:
        return (
            f"in {line[:60]!r}, the time is beyond the 106 days that fit in 64 bits of picoseconds, "
            f"or the channel is not a whole number up to {MAX_CHANNEL}"
        )


def _without_padding(text: bytes, separator: str) -> bytes:
    """Drop the spaces and quotes around cells. Those inside a cell stay, and make its line odd."""
    if separator == " ":
        text = text.replace(b"\t", b" ")
    for padding in (b" ", b'"'):
        if padding in text:
            text = _strip_cells(text, ord(padding), ord(separator))
    return text


def _strip_cells(text: bytes, padding: int, separator: int) -> bytes:
    characters = np.frombuffer(b"\n" + text, np.uint8)
    is_padding = characters == padding
    repeats = is_padding[1:] & is_padding[:-1]
    if repeats.any():
        characters = characters[np.append(True, ~repeats)]
        is_padding = characters == padding
    is_border = characters == NEWLINE
    if separator != padding:
        is_border |= characters == separator
    is_edge = is_padding[1:-1] & (is_border[:-2] | is_border[2:])
    return characters[1:][np.append(~is_edge, True)].tobytes() if is_edge.any() else characters[1:].tobytes()
