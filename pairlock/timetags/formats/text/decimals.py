"""Reads a column of decimal numbers from text, all rows at once and without passing through a float."""

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.timetags.formats.lines import NEWLINE

MAX_WHOLE_DIGITS = 19
_FRACTION_DIGITS = 16
_PADDING = 32
_NOT_DIGITS = bytes(set(range(256)) - set(b"0123456789"))
_DIGIT_VALUES = bytes((byte - ord("0")) % 256 for byte in range(256))
_POWERS = 10 ** np.arange(MAX_WHOLE_DIGITS + 1, dtype=np.uint64)


@attrs.frozen(eq=False)
class Numbers:
    is_valid: Bools
    is_negative: Bools
    whole: NDArray[np.uint64]
    fraction: Floats | None
    """None if no row has one."""


class Cells:
    """Lines of text, split at one separator.

    Every byte that is not a digit is a mark. A number is read by stepping over the few marks in its cell:
    sign, decimal mark, exponent and the exponent's sign, each of them optional.
    """

    def __init__(self, text: bytes, separator: str, width: int) -> None:
        characters = np.frombuffer(text, np.uint8)
        places = np.flatnonzero(characters - np.uint8(ord("0")) > 9)
        self._marks = np.append(characters[places], np.zeros(4, np.uint8))
        # How many digits of the whole text stand before each mark, and before the first line.
        self._digits_before = np.concatenate(([0], places - np.arange(places.size), np.zeros(4, np.int64)))
        padding = bytes(_PADDING)
        self._digits = np.frombuffer(padding + text.translate(_DIGIT_VALUES, _NOT_DIGITS) + padding, np.uint8)

        self._borders = np.append(
            -1, np.flatnonzero((self._marks == NEWLINE) | (self._marks == ord(separator)))
        )
        line_ends = np.flatnonzero(self._marks[self._borders[1:]] == NEWLINE) + 1
        widths = np.diff(line_ends, prepend=0)
        self.is_empty: Bools = np.diff(places[self._borders[line_ends]], prepend=-1) == 1
        self.rows: Ints = np.flatnonzero((widths == width) & ~self.is_empty)
        """The lines that have the expected number of cells. Only these are read."""
        self._first_borders = line_ends[self.rows] - width

    def numbers(self, column: int, decimal_mark: str, *, kept_digits: int | None = None) -> Numbers:
        marks, before = self._marks, self._digits_before[1:]
        at = self._borders[self._first_borders + column] + 1
        stop = self._borders[self._first_borders + column + 1]
        start = self._digits_before[at]
        is_negative = np.zeros(at.size, bool)
        point = end = before[at]
        is_valid = end > start
        if (at != stop).any():
            is_negative, at = self._sign(at, start)
            point = before[at]
            at = at + ((marks[at] == ord(decimal_mark)) & (at < stop))
            end = before[at]
            is_valid = end > start
            has_exponent = marks[at] | 0x20 == ord("e")
            if has_exponent.any():
                is_small, after = self._sign(at + 1, end)
                at = np.where(has_exponent, after, at)
                length = np.where(has_exponent, before[at] - end, 0)
                is_valid &= ~has_exponent | ((length >= 1) & (length <= 3))
                exponent = self._read(end, end + length, end + length, 3).view(np.int64)
                point = point + np.where(is_small, -exponent, exponent)
            is_valid &= at == stop
        if kept_digits is None:
            is_valid &= point - start <= MAX_WHOLE_DIGITS
        whole = self._read(start, end, point, kept_digits or MAX_WHOLE_DIGITS)
        places = min(int((end - point).max(initial=0, where=is_valid)), _FRACTION_DIGITS)
        if places <= 0:
            return Numbers(is_valid, is_negative, whole, None)
        return Numbers(
            is_valid, is_negative, whole, self._read(start, end, point + places, places) / 10**places
        )

    def is_blank(self, column: int) -> Bools:
        at, stop = (
            self._borders[self._first_borders + column] + 1,
            self._borders[self._first_borders + column + 1],
        )
        is_blank: Bools = (at == stop) & (self._digits_before[at] == self._digits_before[at + 1])
        return is_blank

    def _sign(self, at: Ints, digits_before: Ints) -> tuple[Bools, Ints]:
        """Step over a sign, if one stands before the next digit."""
        marks, is_first = self._marks[at], self._digits_before[at + 1] == digits_before
        is_minus = is_first & (marks == ord("-"))
        return is_minus, at + (is_minus | (is_first & (marks == ord("+"))))

    def _read(self, start: Ints, end: Ints, until: Ints, most: int) -> NDArray[np.uint64]:
        """The number made by the `most` places before `until`, where only `start` to `end` hold digits."""
        last = np.minimum(end, until)
        lengths = np.clip(last - np.maximum(start, until - most), 0, None)
        width = int(lengths.max(initial=0))
        if not width:
            return np.zeros(start.size, np.uint64)
        windows = sliding_window_view(self._digits, width)[np.maximum(last, 0) + (_PADDING - width)]
        values: NDArray[np.uint64] = np.einsum("ij,j->i", windows, _POWERS[:width][::-1])
        if lengths.min() < width:
            values %= _POWERS[lengths]
        if (until > last).any():
            values *= _POWERS[np.minimum(until - last, MAX_WHOLE_DIGITS)]
        return values
