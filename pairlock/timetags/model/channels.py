"""From a format's channel numbers, names or input masks to detectors, keeping only those selected."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.timetags.block import Detectors
from pairlock.timetags.model.read_options import MAX_CHANNEL, ReadOptions, number_of_letter
from pairlock.timetags.model.records import BLANK, DUMMY, MARKER, UNSELECTED, Records
from pairlock.timetags.model.tally import Tally

FIRST_ALIAS = 200
"""A detector is one byte. Channels that are negative or this high get numbers from here up."""
MAX_NAMES = 160

DUMMY_BIT = 0x10
INPUT_BITS = 0x0F
_UNSEEN = BLANK
_FIRST_NUMBER_FOR_WORDS = 31
_NUMBERED = re.compile(r"(?:(?:c|ch|chan|channel|d|det|detector|in|input)[ _.#]?)?(-?[0-9]{1,4})", re.I)


def number_in_name(name: str) -> int | None:
    """The 2 of "2", "CH2" or "det_2"."""
    match = _NUMBERED.fullmatch(name)
    return int(match[1]) if match else None


def translate(codes: Detectors, table: bytes) -> Detectors:
    return np.frombuffer(codes.tobytes().translate(table), np.uint8)


class Channels:
    def __init__(self, options: ReadOptions, tally: Tally) -> None:
        self.names: dict[str, int] = {}
        """The numbers of channels that the source calls by name."""
        self._selected = options.channels
        self._pps = options.pps_channel
        self._tally = tally
        self._aliases: dict[int, int] = {}
        self._markers = range(0)
        self._on_marker: Callable[[], None] = lambda: None
        self._by_number = np.full(2 * MAX_CHANNEL + 1, _UNSEEN, np.uint8)
        self._by_mask = bytes(self._detector_of_mask(mask) for mask in range(32)) * 8
        for number in self._selected or ():
            self.detector(number)

    def detector(self, number: int) -> int:
        if number == self._pps:
            return MARKER
        if number in self._markers and number not in (self._selected or ()):
            self._on_marker()
            return DUMMY
        if self._selected is not None and number not in self._selected:
            return UNSELECTED
        if 0 <= number < FIRST_ALIAS:
            return number
        if number not in self._aliases:
            alias = FIRST_ALIAS + len(self._aliases)
            if alias >= MARKER:
                raise InputError(
                    f"more than {MARKER - FIRST_ALIAS} channels lie outside 0 to 199; select fewer"
                )
            self._aliases[number] = alias
            self._tally.warn(f"channel {number} appears as detector {alias}, since detectors fit in a byte")
        return self._aliases[number]

    def keep_for_markers(self, numbers: range, on_marker: Callable[[], None] = lambda: None) -> None:
        """These channels are no detectors, unless they are selected."""
        self._markers, self._on_marker = numbers, on_marker

    def number(self, detector: int) -> int:
        """The channel, as the source numbers it, that a delivered detector stands for."""
        return next((number for number, alias in self._aliases.items() if alias == detector), detector)

    def numbers_of_names(self, names: Iterable[str]) -> list[int]:
        """A letter has its place in the alphabet, and so the same number in every file."""
        names = list(names)
        new = sorted(set(names) - self.names.keys(), key=lambda name: (not name.isdecimal(), name))
        if len(self.names) + len(new) > MAX_NAMES:
            raise InputError(f"its channels have more than {MAX_NAMES} different names")
        for name in new:
            taken = set(self.names.values())
            own = number_in_name(name)
            own = number_of_letter(name) if own is None else own
            free = next(n for n in range(_FIRST_NUMBER_FOR_WORDS, FIRST_ALIAS) if n not in taken)
            self.names[name] = free if own is None or own in taken else own
        if said := [
            f"{name[:20]!r} is {self.names[name]}" for name in new if number_in_name(name) != self.names[name]
        ]:
            self._tally.warn(f"its channels have names, and are given numbers: {', '.join(said)}")
        return [self.names[name] for name in names]

    def from_numbers(self, numbers: NDArray[np.integer[Any]], *, limit: int = MAX_CHANNEL) -> Detectors:
        extreme = max(int(numbers.min(initial=0)), int(numbers.max(initial=0)), key=abs)
        if abs(extreme) > limit:
            raise InputError(f"{extreme} is not a channel number: the limit is {limit}")
        if abs(extreme) > MAX_CHANNEL:
            distinct, first_seen, which = np.unique(numbers, return_index=True, return_inverse=True)
            table = np.empty(distinct.size, np.uint8)
            for at in np.argsort(first_seen):
                table[at] = self.detector(int(distinct[at]))
            return table.take(which)
        detectors: Detectors = self._by_number.take(numbers.astype(np.intp, copy=False))
        if (detectors == _UNSEEN).any():
            distinct, first_seen = np.unique(numbers[detectors == _UNSEEN], return_index=True)
            for number in distinct[np.argsort(first_seen)].tolist():
                self._by_number[number] = self.detector(number)
            return self.from_numbers(numbers)
        return detectors

    def from_masks(self, times_ps: Ints, low_bytes: Detectors) -> Records:
        """Read S-Fifteen flags. Several inputs at once make one event, on the lowest that is selected."""
        detectors = translate(low_bytes, self._by_mask)
        if self._pps is None or not 1 <= self._pps <= 4:
            return Records(times_ps, detectors)
        # A pulse may share its word with a photon, so it gets a record of its own.
        pps_bit = 1 << self._pps - 1
        at = np.flatnonzero((low_bytes & (DUMMY_BIT | pps_bit) == pps_bit) & (detectors != MARKER))
        return Records(np.insert(times_ps, at, times_ps[at]), np.insert(detectors, at, MARKER))

    def single(self, count: int, number: int = 1) -> Detectors:
        """For a source with no channel field."""
        return np.full(count, self.detector(number), np.uint8)

    def _detector_of_mask(self, mask: int) -> int:
        if mask & DUMMY_BIT:
            return DUMMY
        inputs = [bit + 1 for bit in range(4) if mask >> bit & 1]
        if inputs == [self._pps]:
            return MARKER
        wanted = [number for number in inputs if number != self._pps and number in (self._selected or inputs)]
        return wanted[0] if wanted else UNSELECTED if inputs else BLANK
