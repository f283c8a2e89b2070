"""Works out from its first lines how a text table is laid out."""

import csv
import re
from collections import Counter
from fractions import Fraction

import attrs
import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.errors import InputError
from pairlock.timetags.formats.columns import (
    looks_like_channels,
    names_channel,
    names_time,
    unit_in,
)
from pairlock.timetags.formats.decoder import Sample
from pairlock.timetags.formats.lines import is_filler, sample_lines
from pairlock.timetags.model.read_options import DECIMAL_MARKS, ReadOptions, describe_option

SEPARATORS = ("\t", ";", "|", ",", " ")
MAX_COLUMNS = 256

_SAMPLE_LINES = 400
_LIVE_ROWS = 16
_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_OTHER_GROUP_MARKS = _SPACES + "'\N{RIGHT SINGLE QUOTATION MARK}_"
_EDGES = _SPACES + "\t\"'=\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}"
_CHANNEL_LABEL = re.compile(r"(?:c|ch|chan|channel|d|det|detector|in|input)[ _.#]?(-?[0-9]{1,4})", re.I)
# Such as "Acquisition time (s): 10", which says nothing about the rows.
_SETTING = re.compile(r"[:=,;\t]\s*[0-9][0-9.,eE+-]*\s*[^\W\d]{0,3}[,;\s]*$|[)\]] +[0-9.,]+\s*$")
_UNIT_NOTE = re.compile(r"\W*(?:time ?(?:stamp)?[ _]?)?units?\b(.*)", re.I)


def _number_pattern(decimal_mark: str) -> re.Pattern[str]:
    point, group = re.escape(decimal_mark), f"[{_OTHER_GROUP_MARKS}{',' if decimal_mark == '.' else '.'}]"
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?P<group>{group})[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    return re.compile(f"([+-]?)(?={point}?[0-9])({whole})?(?:{point}([0-9]*))?([eE][+-]?[0-9]{{1,3}})?")


_NUMBERS = {mark: _number_pattern(mark) for mark in ".,"}


def plain_number(cell: str, decimal_mark: str) -> str | None:
    """A cell's number with a decimal point and no grouping, or None if it holds no number."""
    if label := _CHANNEL_LABEL.fullmatch(cell):
        return label[1]
    match = _NUMBERS[decimal_mark].fullmatch(cell.replace("\N{MINUS SIGN}", "-"))
    if not match:
        return None
    sign, whole, _, fraction, exponent = match.groups("")
    return f"{sign}{re.sub('[^0-9]', '', whole).lstrip('0') or 0}{'.' * bool(fraction)}{fraction}{exponent}"


def split(line: str, separator: str) -> list[str]:
    """A line's cells, without any comment after them."""
    line = re.split(r"\s(?:#|//)", line, maxsplit=1)[0] if "#" in line or "//" in line else line
    if separator == " ":
        line = line.replace("\t", " ").strip(" ")
    if '"' in line:
        cells = next(csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True))
    else:
        cells = [cell for cell in line.split(separator) if cell or separator != " "]
    return [cell.strip(_EDGES) for cell in cells]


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
    values: dict[int, Floats]
    """The first rows of each column of numbers."""

    @property
    def width(self) -> int:
        return len(self.names)


@attrs.frozen
class _Reading:
    """The sample as one separator splits it."""

    separator: str
    first_line: int
    rows: list[list[str]]
    numeric: tuple[int, ...]
    """The columns that hold numbers."""

    @property
    def width(self) -> int:
        return Counter(map(len, self.rows)).most_common(1)[0][0]

    def fit(self) -> tuple[float, int]:
        """The share of the text that it reads as numbers, and the rows that it explains."""
        lengths = [
            (len(cell), column in self.numeric) for row in self.rows for column, cell in enumerate(row)
        ]
        return sum(length for length, is_number in lengths if is_number) / sum(n for n, _ in lengths), len(
            self.rows
        )

    def values(self, decimal_mark: str) -> dict[int, Floats]:
        cells = {
            column: [plain_number(row[column], decimal_mark) for row in self.rows] for column in self.numeric
        }
        return {
            column: np.array([float(number) for number in numbers if number is not None])
            for column, numbers in cells.items()
            if 2 * numbers.count(None) < len(numbers)
        }


def _is_number(cell: str) -> bool:
    return cell.isdecimal() or any(plain_number(cell, mark) for mark in ".,")


def _read_with(separator: str, lines: dict[int, str]) -> _Reading | None:
    rows = {index: split(line, separator)[:MAX_COLUMNS] for index, line in lines.items()}
    shapes = {
        index: tuple(c for c, cell in enumerate(row) if _is_number(cell)) for index, row in rows.items()
    }
    # Reversed, so that in a tie the data wins over a title with numbers in it.
    counted = Counter(shape for shape in reversed(shapes.values()) if shape)
    if not counted:
        return None
    numeric = counted.most_common(1)[0][0]
    matching = [index for index, shape in shapes.items() if shape == numeric]
    return _Reading(separator, matching[0], [rows[index] for index in matching], numeric)


def find_shape(sample: Sample, options: ReadOptions) -> TableShape:
    lines = sample_lines(sample)
    filled = dict([(index, line) for index, line in enumerate(lines) if not is_filler(line)][:_SAMPLE_LINES])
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

    header_line, names = _find_header(lines[: reading.first_line], reading)
    decimal_mark = _find_decimal_mark(reading, options)
    values = reading.values(decimal_mark)
    if not values:
        raise InputError(f"line {reading.first_line + 1} holds no number with a decimal {options.decimal}")
    first_line = reading.first_line
    if header_line is not None:
        # Below the header, a row that fits badly is a fault to report, not a title to pass over.
        below = (index for index in filled if index > header_line)
        first_line = next(i for i in below if any(map(_is_number, split(lines[i], reading.separator))))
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
        elif any(names_time(cell) or (names_channel(cell) and reading.width > 1) for cell in cells):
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
    cells = [row[column] for row in reading.rows for column in reading.numeric]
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
