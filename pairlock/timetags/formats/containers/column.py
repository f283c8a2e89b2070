"""What the containers have in common: columns that can be read piece by piece."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.errors import InputError
from pairlock.timetags.formats.arrays import NUMBER_KINDS, WORD_KINDS
from pairlock.timetags.formats.npy import MAX_COLUMNS, MAX_ROW_BYTES, is_stored_by_column

MAX_ARRAYS = 2000

Pieces = Iterator[NDArray[Any]]


@attrs.frozen(eq=False, kw_only=True)
class Column:
    array: str
    """The path of its array, with / between groups."""
    part: str = ""
    """In a table, its field or its number from 1."""
    length: int
    dtype: np.dtype[Any]
    pieces: Callable[[int], Pieces]
    """Gives all its values, so many at a time."""
    unit_ps: Fraction | None = None
    """If the file states it elsewhere than in the name."""

    @property
    def name(self) -> str:
        return f"{self.array}:{self.part}" if self.part else self.array

    @property
    def own_name(self) -> str:
        """What it is called within its group."""
        return self.part if self.part and not self.part.isdecimal() else self.array.rpartition("/")[2]

    @property
    def group(self) -> str:
        return self.array if self.part else self.array.rpartition("/")[0]


@attrs.define
class Catalogue:
    columns: list[Column] = attrs.Factory(list)
    passed_over: list[str] = attrs.Factory(list)
    """Arrays that cannot be read, each with the reason."""
    _count: int = 0

    def count_one(self) -> None:
        self._count += 1
        if self._count > MAX_ARRAYS:
            raise InputError(f"it holds more than {MAX_ARRAYS} arrays; save the events as one or two")

    def add(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        pieces: Callable[[int, int, int], Pieces],
        unit_ps: Fraction | None = None,
    ) -> None:
        """Add a list, a list of records or a table; other shapes hold no events.

        `pieces(axis, index, size)` runs along an axis, at this index of the other one if there is one.
        """
        if not 1 <= len(shape) <= 2 or min(shape) <= 0 or dtype.itemsize > MAX_ROW_BYTES:
            return
        axis = int(len(shape) == 2 and (is_stored_by_column(shape) or shape[0] == 1))
        width = shape[1 - axis] if len(shape) == 2 else 1
        if width > MAX_COLUMNS or (dtype.names and width > 1):
            return
        for index, field in enumerate(dtype.names or [""] * width):
            own = dtype[field] if field else dtype

            def read(size: int, index: int = index, field: str = field) -> Pieces:
                return (piece[field] if field else piece for piece in pieces(axis, index % width, size))

            if own.kind in NUMBER_KINDS + WORD_KINDS and own.itemsize:
                part = field or (str(index + 1) if width > 1 else "")
                self.columns.append(
                    Column(array=name, part=part, length=shape[axis], dtype=own, pieces=read, unit_ps=unit_ps)
                )
