"""A table with one event a row."""

import re
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from pairlock.common.arrays import Bools, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS
from pairlock.timetags.formats import qutools
from pairlock.timetags.formats.choice import choose_channel
from pairlock.timetags.formats.decoder import Context, Sample
from pairlock.timetags.formats.idq import ReferenceClock, could_be_indexed
from pairlock.timetags.formats.lines import NO_PHOTON, as_text
from pairlock.timetags.formats.text.cells import is_name, is_pad, plain_number, trim_cells
from pairlock.timetags.formats.text.decimals import Cells
from pairlock.timetags.formats.text.table import TableShape
from pairlock.timetags.formats.text.table_decoder import BEYOND, TableDecoder, signed_ps
from pairlock.timetags.model.read_options import MAX_CHANNEL, describe_option
from pairlock.timetags.model.records import Records

_NO_PHOTON_LINE = re.compile(f"^ *{NO_PHOTON}$".encode(), re.M)


class EventRowsDecoder(TableDecoder):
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
                if self._drops_first_digits():
                    return self._parse(first_line, text)
                raise InputError(
                    f"line {first_line + odd[index]}: in {as_text(originals[odd[index]])[:60]!r}, {BEYOND}, "
                    f"or the channel is not a whole number up to {MAX_CHANNEL}"
                )
            lines = np.concatenate((lines, odd[mended]))
            order = np.argsort(lines, kind="stable")
            times_ps = np.concatenate((times_ps, more_ps))[order]
            if seconds is not None and more_seconds is not None:
                seconds = np.concatenate((seconds, more_seconds))[order]
        self._raise_faults_before(first_line + int(lines.max()) if lines.size else 0)
        return times_ps, seconds

    def _drops_first_digits(self) -> bool:
        """Picoseconds that run on for ever outgrow 19 digits. From then on they are a shorter counter."""
        has_overflowed = -MAX_TIME_PS < self._last_ps < -MAX_TIME_PS // 2
        if not (self._context.is_endless and has_overflowed and self._scale.kept_digits is None):
            return False
        self._scale = self._context.scale(self._scale.unit_ps, float("inf"))
        return self._scale.kept_digits is not None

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
        return cells.rows[is_valid], signed_ps(times, is_valid, self._scale), seconds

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
