"""A small table of numbers, such as a predicted range, read as any other text table is."""

from pathlib import Path

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.errors import InputError
from pairlock.timetags.formats.decoder import Sample
from pairlock.timetags.formats.lines import is_filler, is_text, sample_lines
from pairlock.timetags.formats.text.cells import plain_number, split
from pairlock.timetags.formats.text.table import find_shape
from pairlock.timetags.model.read_options import ReadOptions
from pairlock.timetags.sources.compression import decompressor_for
from pairlock.timetags.sources.reader import naming

MAX_TABLE_BYTES = 2**25


@attrs.frozen(eq=False)
class NumberTable:
    name: str
    headings: tuple[str, ...]
    """One for each column of numbers, with any row of units joined on. Empty without a header."""
    columns: tuple[Floats, ...]
    lines: Ints
    """The number of each row's line."""


def read_number_table(path: Path, *, decimal: str | None = None) -> NumberTable:
    """Columns of other text are left out. A row that lacks one of its numbers is an error."""
    with naming(str(path)):
        sample = Sample(_content(path), True)
        if not is_text(sample):
            raise InputError("it is not a table of text" if sample.data else "it is empty")
        shape = find_shape(sample, ReadOptions(decimal=decimal))
        headings = {line.strip() for line in shape.preamble}
        rows: dict[int, list[float]] = {}
        for number, line in enumerate(sample_lines(sample), 1):
            if number <= len(shape.preamble) or is_filler(line) or line.strip() in headings:
                continue
            cells = split(line, shape.separator) + [""] * shape.width
            if any(plain_number(cell, shape.decimal_mark) for cell in cells[shape.width :]):
                raise InputError(f"line {number}: {line[:60]!r} has more than {shape.width} columns")
            rows[number] = [_number(cells[column], shape.decimal_mark, number) for column in shape.values]
        columns = np.array(list(rows.values())).T.copy()
        names = tuple(shape.names[column] for column in shape.values)
        return NumberTable(str(path), names, tuple(columns), np.array(list(rows), np.int64))


def _number(cell: str, decimal_mark: str, line: int) -> float:
    value = float(plain_number(cell, decimal_mark) or "nan")
    if not abs(value) < float("inf"):
        raise InputError(f"line {line}: {cell[:60]!r} is not a number")
    return value


def _content(path: Path) -> bytes:
    with path.open("rb") as file:
        stored = file.read(MAX_TABLE_BYTES + 1)
    decompressor = decompressor_for(stored)
    content = bytearray()
    for piece in decompressor.decompress(stored) if decompressor else (stored,):
        content += piece
        if max(len(content), len(stored)) > MAX_TABLE_BYTES:
            raise InputError(
                f"it is larger than the limit of {MAX_TABLE_BYTES // 2**20} MiB for such a table"
            )
    if decompressor and decompressor.is_cut_short:
        raise InputError(f"it is cut short inside its {decompressor.name} stream")
    return bytes(content)
