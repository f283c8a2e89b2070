"""What the readers of both kinds of table share."""

from abc import abstractmethod
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction

import numpy as np

from pairlock.common.arrays import Bools, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import format_duration
from pairlock.timetags.formats.columns import unit_in
from pairlock.timetags.formats.decoder import Context, Decoder, Sample
from pairlock.timetags.formats.lines import Lines, as_text, is_filler
from pairlock.timetags.formats.text.cells import plain_number, split
from pairlock.timetags.formats.text.decimals import Numbers
from pairlock.timetags.formats.text.table import TableShape
from pairlock.timetags.model.read_options import describe_option
from pairlock.timetags.model.records import Records
from pairlock.timetags.model.scale import Scale

MAX_FOOTER_LINES = 20
BEYOND = "the time is beyond the 106 days that fit in 64 bits of picoseconds"


def signed_ps(times: Numbers, wanted: Bools, scale: Scale) -> Ints:
    times_ps = scale.to_ps(times.whole[wanted], None if times.fraction is None else times.fraction[wanted])
    return np.where(times.is_negative[wanted], -times_ps, times_ps)


class TableDecoder(Decoder):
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
