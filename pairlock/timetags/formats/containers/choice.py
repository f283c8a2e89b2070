"""Which of a container's arrays hold the events, by their names, shapes and first values."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.errors import InputError
from pairlock.timetags.formats.arrays import NUMBER_KINDS, SAMPLE_ROWS, WORD_KINDS, as_floats, as_numbers
from pairlock.timetags.formats.choice import EVERY_COLUMN, HOW_TO_NAME_TIMES, NO_COLUMN
from pairlock.timetags.formats.columns import (
    channels_in_headings,
    looks_like_channels,
    looks_like_times,
    names_channel,
    names_time,
    without_padding,
)
from pairlock.timetags.formats.containers.column import Catalogue, Column
from pairlock.timetags.formats.decoder import Context
from pairlock.timetags.model.read_options import describe_option

_LISTED = 12
_MUCH_SHORTER = 20
_DIGITS = re.compile(r"\d+|(?<![a-zA-Z])[HVDARL](?![a-zA-Z])")


def _listed(columns: Sequence[Column]) -> str:
    listed = [f"{column.name[:60]!r} ({column.length} x {column.dtype.name})" for column in columns[:_LISTED]]
    return ", ".join(listed) + f" and {len(columns) - _LISTED} more" * (len(columns) > _LISTED)


class ArrayChooser:
    def __init__(self, catalogue: Catalogue, context: Context) -> None:
        self._catalogue = catalogue
        self._context = context
        self._numeric = [column for column in catalogue.columns if column.dtype.kind in NUMBER_KINDS]
        self.first_values = cache(self._first_values)

    @staticmethod
    def _first_values(column: Column) -> NDArray[Any]:
        return next(column.pieces(SAMPLE_ROWS)).copy()

    def times(self) -> list[Column]:
        """One column, or one for each channel."""
        wanted = self._context.options.time_column
        if wanted is None:
            return self._times_among(self._numeric)
        if found := self._lookup(wanted, self._numeric):
            return found if len(found) == 1 else self._times_among(found)
        if wanted.strip().lower() == EVERY_COLUMN:
            return self._rising(self._numeric)
        parts = [(part, self._lookup(part, self._numeric)) for part in wanted.split(",")]
        for part, found in parts:
            if not found:
                raise InputError(f"it has no array of numbers {part[:60]!r}; {self._contents()}")
        return [
            column for _, found in parts for column in (found if len(found) == 1 else self._rising(found))
        ]

    def channels(self, times: Column) -> Column | None:
        others = [c for c in self._catalogue.columns if c is not times and c.length == times.length]
        wanted = self._context.options.channel_column
        if wanted is not None:
            candidates = self._lookup(wanted, others)
            if not candidates and wanted.lower() != NO_COLUMN:
                raise InputError(f"it has no array {wanted[:60]!r} as long as its times; {self._contents()}")
        elif not (candidates := [c for c in others if names_channel(c.own_name) and not self._rises(c)]):
            candidates = [column for column in others if self._could_be_channels(column, times)]
            if len(candidates) == 1 and candidates[0].array != times.array:
                assumption = f"{candidates[0].name[:60]!r} is assumed to hold the channels"
                self._context.assume(assumption, "channel_column", also=NO_COLUMN)
            self._refuse_unmatched_channels(times, candidates)
        candidates = [column for column in candidates if column.group == times.group] or candidates
        if len(candidates) > 1:
            raise InputError(
                f"{_listed(candidates)} could each hold the channels; "
                f"name one with {describe_option('channel_column')}"
            )
        return candidates[0] if candidates else None

    def _refuse_unmatched_channels(self, times: Column, candidates: list[Column]) -> None:
        """An array of channels that has lost some of its end would otherwise be passed over."""
        for column in () if candidates else self._catalogue.columns:
            is_alike = column.group == times.group and 2 * column.length > times.length > SAMPLE_ROWS // 8
            if (
                is_alike
                and column is not times
                and names_channel(column.own_name)
                and not self._rises(column)
            ):
                raise InputError(
                    f"{_listed([times, column])} differ in length; to read the times alone, "
                    f"give {describe_option('channel_column')} as {NO_COLUMN}"
                )

    def _times_among(self, columns: list[Column]) -> list[Column]:
        rising = self._rising(columns)
        longest = max(rising, key=lambda column: column.length)
        rivals = [column for column in rising if _MUCH_SHORTER * column.length > longest.length]
        if (family := self._channel_family(longest, columns)) and set(family) >= set(rivals):
            chosen = family
        elif len(rivals) > 2 and all(c.array == longest.array and c.part.isdecimal() for c in rivals):
            self._context.assume(
                f"each column of {longest.array[:60]!r} is assumed to be a channel", "time_column"
            )
            chosen = rivals
        else:
            chosen = [column for column in rivals if names_time(column.own_name)] or rivals
            if len(chosen) > 1:
                raise InputError(f"{_listed(rivals)} could each hold the times; {HOW_TO_NAME_TIMES}")
        if others := [column for column in rising if column not in chosen]:
            assumption = f"the events are assumed to be in {_listed(chosen)}, and not in {_listed(others)}"
            self._context.assume(assumption, "time_column")
        return chosen

    def _channel_family(self, member: Column, columns: list[Column]) -> list[Column]:
        """Arrays named alike but for their channel, such as ch1 and ch2, however few events they have."""
        stem = _DIGITS.sub("#", member.name)
        alike = [column for column in columns if _DIGITS.sub("#", column.name) == stem]
        named = channels_in_headings([column.name for column in alike])
        return alike if len(set(named.values())) == len(alike) > 1 else []

    def _rising(self, columns: list[Column]) -> list[Column]:
        rising = [column for column in columns if self._rises(column)]
        if not rising:
            raise InputError(f"none of its arrays holds rising times; {self._contents()}")
        # The axis of a histogram rises too, but in equal steps.
        return [column for column in rising if not self._is_axis(column)] or rising

    def _rises(self, column: Column) -> bool:
        if column.dtype.kind in WORD_KINDS:
            return False
        values = without_padding(as_floats(self.first_values(column)))
        if names_time(column.own_name) and not column.part.isdecimal():
            return values.size > 0 and looks_like_times(values, distinct=0.1)
        return values.size > 1 and looks_like_times(values) and not looks_like_channels(values)

    def _is_axis(self, column: Column) -> bool:
        steps = as_floats(np.diff(as_numbers(self.first_values(column))))
        with np.errstate(all="ignore"):
            return steps.size < 2 or bool(np.ptp(steps) <= 1e-3 * abs(steps[0]))

    def _could_be_channels(self, column: Column, times: Column) -> bool:
        values = self.first_values(column)
        if column.group != times.group or (names_time(column.own_name) and not column.part.isdecimal()):
            return False
        if column.array != times.array and np.unique(values).size == 1:
            return False
        return (
            np.unique(values).size <= 16
            if values.dtype.kind in WORD_KINDS
            else looks_like_channels(as_floats(values))
        )

    def _lookup(self, wanted: str, columns: list[Column]) -> list[Column]:
        """By its whole name, else by the end of it, else all that lie in a group or a cell of that name."""
        wanted = wanted.strip().strip("/").casefold().replace(".", "/")
        names = [column.name.casefold().replace(".", "/") for column in columns]
        for pattern in ("{}", ".*[/:]{}", "(.*/)?{}[/:{{].*"):
            fits = re.compile(pattern.format(re.escape(wanted)), re.S).fullmatch
            if found := [column for column, name in zip(columns, names, strict=True) if fits(name)]:
                return found
        return []

    def _contents(self) -> str:
        contents = f"it holds {_listed(self._catalogue.columns) or 'no list or table of numbers'}"
        passed_over = [reason[:120] for reason in dict.fromkeys(self._catalogue.passed_over)][:3]
        return contents + f"; it cannot be read in {', '.join(passed_over)}" * bool(passed_over)
