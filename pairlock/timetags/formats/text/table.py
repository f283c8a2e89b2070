"""Works out from its first lines how a text table is laid out."""

import re
from collections import Counter
from fractions import Fraction

import attrs
import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.errors import InputError
from pairlock.timetags.formats.columns import (
    channels_in_headings,
    looks_like_channels,
    names_channel,
    names_time,
    unit_in,
)
from pairlock.timetags.formats.decoder import Sample
from pairlock.timetags.formats.lines import is_filler, sample_lines
from pairlock.timetags.formats.text.cells import is_name, is_number, is_pad, plain_number, split
from pairlock.timetags.model.read_options import DECIMAL_MARKS, ReadOptions, describe_option

SEPARATORS = ("\t", ";", "|", ",", " ")
MAX_COLUMNS = 256

_SAMPLE_LINES = 400
_LIVE_ROWS = 16
_ALONG_LINES = "its numbers run along its lines; save one event a line, or use an .npy file"
# Such as "Acquisition time (s): 10", which says nothing about the rows.
_SETTING = re.compile(r"[:=,;\t]\s*[0-9][0-9.,eE+-]*\s*[^\W\d]{0,3}[,;\s]*$|[)\]] +[0-9.,]+\s*$")
_UNIT_NOTE = re.compile(r"\W*(?:time ?(?:stamp)?[ _]?)?units?\b(.*)", re.I)


@attrs.frozen(kw_only=True)
class TableShape:
    preamble: list[str]
    """The lines above the first row of data."""
    separator: str
    decimal_mark: str
    names: list[str]
    """One for each column, empty where there is no heading."""
    has_header: bool
    noted_unit_ps: Fraction | None
    """From a line such as `# unit: ns`."""
    rows: list[list[str]]
    """The first rows, each of the full width."""
    values: dict[int, Floats]
    """The same, for each column of numbers."""

    @property
    def width(self) -> int:
        return len(self.names)

    def labels(self, time_column: int) -> dict[int, list[str]]:
        """The cells of the columns that hold words, with any small numbers among them."""
        rows = [row for row in self.rows if is_number(row[time_column])]
        columns = {column: [row[column] for row in rows] for column in range(self.width)}
        return {
            column: [cell for cell in cells if is_name(cell) or (cell.isdecimal() and len(cell) < 3)]
            for column, cells in columns.items()
            # A single word among numbers is a fault.
            if sum(map(is_name, cells)) >= min(max(len(cells), 1), 2)
        }


@attrs.frozen
class _Reading:
    """The sample as one separator splits it."""

    separator: str
    first_line: int
    width: int
    rows: list[list[str]]
    numeric: tuple[int, ...]
    """The columns that hold numbers in the most usual kind of row."""

    def fit(self) -> tuple[float, int]:
        """The share of the text that it reads as numbers, and the rows that it explains."""
        lengths = [
            (len(cell), column in self.numeric) for row in self.rows for column, cell in enumerate(row)
        ]
        return sum(length for length, is_read in lengths if is_read) / sum(n for n, _ in lengths), len(
            self.rows
        )

    def values(self, decimal_mark: str) -> dict[int, Floats]:
        cells = {
            column: [plain_number(row[column], decimal_mark) for row in self.rows if not is_pad(row[column])]
            for column in self.numeric
        }
        return {
            column: np.array([float(number) for number in numbers if number is not None])
            for column, numbers in cells.items()
            if 2 * numbers.count(None) < len(numbers)
        }


def _read_with(separator: str, lines: dict[int, str]) -> _Reading | None:
    rows = {index: split(line, separator)[:MAX_COLUMNS] for index, line in lines.items()}
    shapes = {index: tuple(c for c, cell in enumerate(row) if is_number(cell)) for index, row in rows.items()}
    # Reversed, so that in a tie the data wins over a title with numbers in it.
    counted = Counter(shape for shape in reversed(shapes.values()) if shape)
    if not counted:
        return None
    numeric = counted.most_common(1)[0][0]
    usual = [index for index, shape in shapes.items() if shape == numeric]
    width = Counter(len(rows[index]) for index in usual).most_common(1)[0][0]
    # Rows of other kinds belong to the data if they recur within it, as with channels H, V, +45 and -45.
    recurring = {
        shapes[index] for index in rows if usual[0] < index < usual[-1] and len(rows[index]) == width
    }
    matching = [
        index for index, shape in shapes.items() if shape == numeric or (shape and shape in recurring)
    ]
    if fuller := _fuller_rows(rows, shapes, matching[0]):
        matching, width = fuller + matching, max(width, len(rows[fuller[0]]))
    matched = [(rows[index] + [""] * width)[: max(width, numeric[-1] + 1)] for index in matching]
    return _Reading(separator, matching[0], width, matched, numeric)


def _fuller_rows(rows: dict[int, list[str]], shapes: dict[int, tuple[int, ...]], first: int) -> list[int]:
    """The rows above the first usual one in which short columns had not yet run out."""
    fuller, below = [], first
    above = [index for index in reversed(rows) if index < first]
    for index in above:
        cells = rows[below] + [""] * len(rows[index])
        extra = set(shapes[index]) - set(shapes[below])
        if not (set(shapes[index]) >= set(shapes[below]) and all(is_pad(cells[c]) for c in extra)):
            break
        fuller.append(below := index)
    if not fuller or len(rows[below]) <= len(rows[first]):
        return fuller[::-1]
    # Rows that just end early prove less, and need a header that is as long as the longest.
    header = above[len(fuller) :][:1]
    return fuller[::-1] * any(not shapes[i] and len(rows[i]) == len(rows[below]) for i in header)


def find_shape(sample: Sample, options: ReadOptions) -> TableShape:
    lines = sample_lines(sample)
    filled = dict([(index, line) for index, line in enumerate(lines) if not is_filler(line)][:_SAMPLE_LINES])
    if not any(lines) and not sample.is_whole and sample.data[-99:].strip():
        raise InputError(_ALONG_LINES)
    if not filled:
        raise InputError("it holds only blank lines and comments")
    text = "".join(filled.values())
    separators = [separator for separator in SEPARATORS if separator == "\t" or separator in text]
    readings = [reading for separator in separators if (reading := _read_with(separator, filled))]
    most_rows = max((len(reading.rows) for reading in readings), default=0)
    if not most_rows or (not sample.is_whole and most_rows < _LIVE_ROWS):
        first = next(iter(filled.values()))
        raise InputError(f"it is text, but holds no rows of times; it begins {first[:60]!r}")
    readings = [reading for reading in readings if 2 * len(reading.rows) > most_rows]
    reading = _choose_reading(readings, lines, options)

    if len(reading.rows) < _LIVE_ROWS and len(reading.numeric) > 4 * _LIVE_ROWS:
        raise InputError(_ALONG_LINES)
    reading = _below_column_numbers(reading, filled)
    header_line, names = _find_header(lines[: reading.first_line], reading)
    decimal_mark = _find_decimal_mark(reading, options)
    values = reading.values(decimal_mark)
    if not values:
        raise InputError(f"line {reading.first_line + 1} holds no number with a decimal {options.decimal}")
    first_line = reading.first_line
    if header_line is not None:
        # Below the header, a row that fits badly is a fault to report, not a title to pass over.
        below = (index for index in filled if index > header_line)
        words = {cell for row in reading.rows for cell in row if is_name(cell)}
        first_line = next(
            index
            for index in below
            if any(is_number(cell) or cell in words for cell in split(lines[index], reading.separator))
        )
    notes = (unit_in(f"unit {match[1]}") for line in lines[:first_line] if (match := _UNIT_NOTE.match(line)))
    return TableShape(
        preamble=lines[:first_line],
        separator=reading.separator,
        decimal_mark=decimal_mark,
        names=names,
        has_header=header_line is not None,
        noted_unit_ps=next(filter(None, notes), None),
        rows=reading.rows,
        values=values,
    )


def _below_column_numbers(reading: _Reading, filled: dict[int, str]) -> _Reading:
    """pandas heads columns that have no names with 0, 1, 2, ..."""
    cells = [cell for cell in reading.rows[0] if cell]
    if len(cells) < 2 or len(reading.rows) < 3 or cells != [str(number) for number in range(len(cells))]:
        return reading
    # "0,1" may as well be a first click, at time zero.
    times = reading.values(".").get(0, np.zeros(0))
    if reading.width == 2 and (times.size < 8 or 0 < 100 * np.median(np.diff(times)) >= times[1]):
        return reading
    second_line = next(index for index in filled if index > reading.first_line)
    return attrs.evolve(reading, first_line=second_line, rows=reading.rows[1:])


def _choose_reading(readings: list[_Reading], lines: list[str], options: ReadOptions) -> _Reading:
    best = max(readings, key=_Reading.fit)
    rivals = [reading for reading in readings if reading.fit()[0] == best.fit()[0]]
    single = next((reading for reading in rivals if reading.width == 1), None)
    columns = max((reading for reading in rivals if reading.width > 1), key=_Reading.fit, default=None)
    if single is None or columns is None:
        return best
    # "12,5" is one number or two. The header, the option or the numbers themselves may tell which.
    if _find_header(lines[: columns.first_line], columns)[0] is not None:
        return columns
    if _find_header(lines[: single.first_line], single)[0] is not None:
        return single
    # The digits behind a mark do not rise along with those before it.
    numbers = columns.values(".").values()
    if len(numbers) > 1 and all(
        column.size >= 8 and (np.diff(column) > 0).mean() > 0.9 for column in numbers
    ):
        return columns
    if len(single.rows) < len(columns.rows):
        return single if columns.width > 2 and 2 * len(single.rows) > len(columns.rows) else columns
    if columns.width > 2 or len(single.rows) > len(columns.rows) + 1:
        return single
    if columns.separator != "," or options.decimal is not None:
        return single if columns.separator == "," and options.decimal == "comma" else columns
    return _choose_comma(single, columns, options)


def _choose_comma(single: _Reading, columns: _Reading, options: ReadOptions) -> _Reading:
    values = columns.values(".")
    if list(values) != [0, 1]:
        return single
    left, right = values.values()
    if any(re.match("0[0-9]", row[1]) for row in columns.rows):
        return single
    if looks_like_channels(right) and np.unique(right).size < 9:
        return columns
    if not looks_like_channels(left) and not looks_like_channels(right):
        return single
    places = max(len(row[1]) for row in columns.rows)
    is_too_fine = (options.unit_ps or 0) < Fraction(10**places, 1000)
    if looks_like_channels(left) and (is_too_fine or (np.diff(left) < 0).any()):
        return columns
    raise InputError(
        f"line {single.first_line + 1}: {single.rows[0][0]!r} is either one number with a decimal comma or "
        f"two columns; say which with {describe_option('decimal')}: comma or point"
    )


def _find_header(preamble: list[str], reading: _Reading) -> tuple[int | None, list[str]]:
    """The line that names the columns, and their names, with any row of units below joined on."""
    below = [""] * reading.width
    for index in reversed(range(len(preamble))):
        cells = _headings(preamble[index], reading)
        if cells is None:
            continue
        names = [f"{cell} {unit}".strip() for cell, unit in zip(cells, below, strict=True)]
        is_unit_row = all(
            not cell or re.fullmatch(r"[(\[]?[\d., ]*(\w?s|-*|#)[)\]]?", cell) for cell in cells
        )
        if is_unit_row and any(unit_in(f"({cell})") for cell in cells) and not any(below):
            below = [f"({cell.strip('()[]')})" if unit_in(f"({cell})") else "" for cell in cells]
            unit_line = index
        elif (
            any(names_time(cell) or (names_channel(cell) and reading.width > 1) for cell in cells)
            or len(channels_in_headings(cells)) > 1
        ):
            return index, names
    return (unit_line, below) if any(below) else (None, below)


def _headings(line: str, reading: _Reading) -> list[str] | None:
    line = re.sub(r"^\s*(#+|%+|//|!)\s?(columns?:)?", "", line, flags=re.I)
    if _UNIT_NOTE.match(line) or _SETTING.search(line):
        return None
    # Between spaces, a unit in brackets belongs to the word before it.
    joined = re.sub(
        r"\s+(?=[(\[/])|(?<=/)\s+|\s+(?=[^(\[]*[)\]])|\s+(?=in\s)|(?<=\sin)\s+", "\N{THIN SPACE}", line
    )
    for separator in (reading.separator, *SEPARATORS):
        options = [split(line, separator)]
        if separator == " ":
            options = [split(joined, " "), re.split(r"\s{2,}", line.strip())]
        for cells in options:
            named = len(cells) - next((n for n, cell in enumerate(reversed(cells)) if cell), len(cells))
            is_split_elsewhere = reading.width == 1 and re.search(r"[\t;|]|,(?!\d)", line.strip())
            if (
                max(reading.numeric) < max(named, len(cells))
                and named <= reading.width
                and not is_split_elsewhere
            ):
                return (cells + [""] * reading.width)[: reading.width]
    return None


def _find_decimal_mark(reading: _Reading, options: ReadOptions) -> str:
    if options.decimal is not None:
        return DECIMAL_MARKS[options.decimal]
    cells = [row[column] for row in reading.rows for column in reading.numeric if is_number(row[column])]
    misfits = {mark: sum(plain_number(cell, mark) is None for cell in cells) for mark in ".,"}
    if misfits["."] != misfits[","]:
        return min(misfits, key=misfits.__getitem__)
    # What is left is like "1,234": a decimal, or a thousand and more.
    doubtful = next(
        (cell for cell in cells if "," in cell or ("." in cell and reading.separator == ";")), None
    )
    if doubtful is not None:
        raise InputError(
            f"the mark in {doubtful!r} is either a decimal mark or groups thousands; "
            f"name the decimal mark with {describe_option('decimal')}: comma or point"
        )
    return "."
