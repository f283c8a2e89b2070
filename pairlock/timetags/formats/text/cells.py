"""The cells of a line of text, and what each holds."""

import csv
import re

import numpy as np

from pairlock.timetags.formats.lines import NEWLINE

PADS = ("NaN", "nan")
"""What most programs fill a short column with."""

_PAD = re.compile(r"|[+-]?nan|n/?a|#n/a|<na>|nat|null|none|-+", re.I)
_BRACKETED = re.compile(r"[(\[{]+([^()\[\]{}]*)[)\]}]+,?\s*")
"""A row as Python prints a tuple or a list."""
_MAX_NAME_LENGTH = 40
_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_OTHER_GROUP_MARKS = _SPACES + "'\N{RIGHT SINGLE QUOTATION MARK}_"
_EDGES = _SPACES + "\t\"'=\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}"


def _number_pattern(decimal_mark: str) -> re.Pattern[str]:
    point, group = re.escape(decimal_mark), f"[{_OTHER_GROUP_MARKS}{',' if decimal_mark == '.' else '.'}]"
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?P<group>{group})[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    return re.compile(f"([+-]?)(?={point}?[0-9])({whole})?(?:{point}([0-9]*))?([eE][+-]?[0-9]{{1,3}})?")


_NUMBERS = {mark: _number_pattern(mark) for mark in ".,"}


def plain_number(cell: str, decimal_mark: str) -> str | None:
    """A cell's number with a decimal point and no grouping, or None if it holds no number."""
    if cell.isdecimal() and cell.isascii():
        return cell.lstrip("0") or "0"
    match = _NUMBERS[decimal_mark].fullmatch(cell.replace("\N{MINUS SIGN}", "-"))
    if not match:
        return None
    sign, whole, _, fraction, exponent = match.groups("")
    return f"{sign}{re.sub('[^0-9]', '', whole).lstrip('0') or 0}{'.' * bool(fraction)}{fraction}{exponent}"


def split(line: str, separator: str) -> list[str]:
    """A line's cells, without any comment after them."""
    line = re.split(r"\s(?:#|//)", line, maxsplit=1)[0] if "#" in line or "//" in line else line
    if line[:1] in "([{" and (inside := _BRACKETED.fullmatch(line)):
        line = inside[1]
    if separator == " ":
        line = line.replace("\t", " ").strip(" ")
    if '"' in line:
        cells = next(csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True))
    else:
        cells = [cell for cell in line.split(separator) if cell or separator != " "]
    return [cell.strip(_EDGES) for cell in cells]


def is_number(cell: str) -> bool:
    return cell.isdecimal() or any(plain_number(cell, mark) for mark in ".,")


def is_pad(cell: str) -> bool:
    return not cell.isdecimal() and _PAD.fullmatch(cell) is not None


def is_name(cell: str) -> bool:
    """Could this name a channel? A lone sign could, but not a spreadsheet's #VALUE!."""
    if cell.isdecimal():
        return False
    is_word = len(cell) <= _MAX_NAME_LENGTH and any(map(str.isalpha, cell)) and not cell.startswith("#")
    return cell in ("+", "-") or (is_word and not is_pad(cell) and not is_number(cell))


def trim_cells(text: bytes, separator: str) -> bytes:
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
