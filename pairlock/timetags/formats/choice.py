"""Which columns of a table hold the times, and which the channels."""

import re
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.errors import InputError
from pairlock.timetags.formats.columns import (
    channels_in_headings,
    is_row_number,
    looks_like_channels,
    looks_like_times,
    names_channel,
    names_time,
    without_padding,
)
from pairlock.timetags.formats.decoder import Context
from pairlock.timetags.model.channels import number_in_name
from pairlock.timetags.model.read_options import describe_option

EVERY_COLUMN = "all"
NO_COLUMN = "none"
MAX_CHANNEL_COLUMNS = 64
HOW_TO_NAME_TIMES = (
    f"name one with {describe_option('time_column')}, "
    f"or, if each is a channel, give it a list of them or {EVERY_COLUMN}"
)

_PULSES = re.compile("pps|sync|trig", re.I)
_MAX_UNNAMED_LABELS = 16
_MAX_UNNAMED_LABEL_LENGTH = 8


@attrs.frozen
class EventRows:
    """One event a row."""

    time: int
    channel: int | None


@attrs.frozen
class ChannelColumns:
    """One column of times for each channel."""

    numbers: dict[int, int]
    """The channel of each column."""


def choose_columns(
    names: Sequence[str], values: Mapping[int, Floats], context: Context
) -> int | ChannelColumns:
    """The one column of times, or several. `values` holds the first rows of the columns of numbers."""
    wanted = context.options.time_column
    if wanted is None:
        candidates = _time_candidates(names, values)
        if several := _channel_columns(names, values, context):
            return number_channels(names, several, context)
        if len(candidates) != 1:
            labels = " and ".join(_label(column, names) for column in candidates[:8])
            raise InputError(
                f"{labels} could each hold the times; {HOW_TO_NAME_TIMES}"
                if candidates
                else f"no column holds rising times; name one with {describe_option('time_column')}"
            )
        time = candidates[0]
    elif _lookup(wanted, names) is not None:
        time = _find(wanted, names, values)
    elif wanted.strip().lower() == EVERY_COLUMN:
        others = {column for column in values if not _holds_times(values[column])}
        return number_channels(names, [c for c in range(len(names)) if c not in others], context)
    else:
        found_columns = [_find(part, names, range(len(names))) for part in wanted.split(",")]
        return number_channels(names, found_columns, context)
    steps = np.diff(values[time])
    if steps.size >= 3 and np.count_nonzero(steps < 0) > 0.8 * steps.size:
        raise InputError(f"the times in {_label(time, names)} fall; sort the rows by rising time")
    return time


def choose_channel(
    names: Sequence[str],
    values: Mapping[int, Floats],
    labels: Mapping[int, Sequence[str]],
    context: Context,
) -> int | None:
    """Among the columns other than the times: those of numbers, and those of words."""
    wanted = context.options.channel_column
    if wanted is not None:
        is_refused = wanted.lower() == NO_COLUMN and _lookup(wanted, names) is None
        return None if is_refused else _find(wanted, names, sorted({*values, *labels}))
    candidates = [column for column in sorted({*values, *labels}) if names_channel(names[column])] or [
        column
        for column, numbers in values.items()
        if looks_like_channels(numbers) and not names_time(names[column]) and column not in labels
    ] + [column for column, words in labels.items() if _clearly_name_channels(words)]
    if not candidates:
        candidates = [column for column, words in labels.items() if _could_name_channels(words)]
        if len(candidates) == 1 and names[candidates[0]]:
            assumption = f"{_label(candidates[0], names)} is assumed to name the channels"
            context.assume(assumption, "channel_column", also=NO_COLUMN)
    if len(candidates) > 1:
        listed = " and ".join(_label(column, names) for column in candidates[:8])
        raise InputError(
            f"{listed} could each hold the channels; name one with {describe_option('channel_column')}"
        )
    for column, words in labels.items():
        if column not in candidates and len(set(words)) > 1 and _could_name_channels(words):
            context.assume(
                f"{_label(column, names)} is assumed not to tell detectors apart", "channel_column"
            )
    return candidates[0] if candidates else None


def number_channels(names: Sequence[str], columns: Sequence[int], context: Context) -> ChannelColumns:
    """By their headings if each has a channel of its own there, and otherwise from 1."""
    columns = list(dict.fromkeys(columns))
    if not 0 < len(columns) <= MAX_CHANNEL_COLUMNS:
        raise InputError(
            f"it has {len(columns)} columns of times; from 1 to {MAX_CHANNEL_COLUMNS} can be read"
        )
    named = channels_in_headings([names[column] for column in columns])
    if len(set(named.values())) == len(columns):
        numbers = context.channels.numbers_of_names(named.values())
    else:
        numbers = list(range(1, len(columns) + 1))
    return ChannelColumns(dict(zip(columns, numbers, strict=True)))


def _holds_times(numbers: Floats) -> bool:
    """Of a column that may end in padding, and be nothing else."""
    filled = without_padding(numbers)
    is_few_times = filled.size < 2 and (
        numbers.size < 2 or not filled.size or not looks_like_channels(filled)
    )
    return is_few_times or (
        looks_like_times(filled) and not looks_like_channels(filled) and not is_row_number(filled)
    )


def _channel_columns(names: Sequence[str], values: Mapping[int, Floats], context: Context) -> list[int]:
    """The columns of a table that has one for each channel; none for any other table."""
    filled = [column for column, numbers in values.items() if not is_row_number(numbers)]
    if context.options.channel_column or not all(_holds_times(values[column]) for column in filled):
        return []
    named = channels_in_headings(names)
    if len(set(named.values())) == len(named) > 1 and filled and named.keys() >= set(filled):
        for column, name in enumerate(names):
            if column not in named and column not in values and (names_time(name) or _PULSES.search(name)):
                context.assume(f"{_label(column, names)} is assumed to be no channel", "time_column")
        return list(named)
    # Two columns are as likely to be the two sites.
    if not any(names) and sum(without_padding(values[column]).size > 0 for column in filled) > 2:
        context.assume("each column is assumed to hold the times of one channel", "time_column")
        return [column for column in range(len(names)) if column in filled or column not in values]
    return []


def _clearly_name_channels(words: Sequence[str]) -> bool:
    return {"H", "V"} <= set(words) or all(number_in_name(word) is not None for word in words)


def _could_name_channels(words: Sequence[str]) -> bool:
    distinct, longest = len(set(words)), max(map(len, words))
    is_varied = 1 < distinct <= _MAX_UNNAMED_LABELS and longest <= _MAX_UNNAMED_LABEL_LENGTH
    return longest == 1 or is_varied


def _time_candidates(names: Sequence[str], values: Mapping[int, Floats]) -> list[int]:
    if len(values) == 1:
        return [c for c in values if not (names_channel(names[c]) and looks_like_channels(values[c]))]
    if named := [column for column in values if names_time(names[column])]:
        return [column for column in named if not looks_like_channels(values[column])] or named
    rising = {
        column: numbers
        for column, numbers in values.items()
        if looks_like_times(numbers) and not (names_channel(names[column]) and looks_like_channels(numbers))
    }
    # Row numbers rise too, and in a very short table so may the channels.
    return [
        column
        for column, numbers in rising.items()
        if not (numbers.size > 1 and (np.diff(numbers) == 1).all()) and not looks_like_channels(numbers)
    ] or list(rising)


def _lookup(wanted: str, names: Sequence[str]) -> int | None:
    wanted = wanted.strip()
    for column, name in enumerate(names):
        if name.strip().casefold() == wanted.casefold():
            return column
    # "ch1" will do for "ch1 (ps)".
    short = [c for c, name in enumerate(names) if name.casefold().split()[:1] == [wanted.casefold()]]
    if wanted.isdecimal() and len(wanted) < 6:
        return int(wanted) - 1
    return short[0] if len(short) == 1 else None


def _find(wanted: str, names: Sequence[str], usable: Sequence[int] | Mapping[int, Floats]) -> int:
    column = _lookup(wanted, names)
    if column is None or column not in usable:
        labels = ", ".join(_label(column, names) for column in list(usable)[:16])
        raise InputError(f"it has no column of numbers {wanted[:60]!r}, only {labels or 'the times'}")
    return column


def _label(column: int, names: Sequence[str]) -> str:
    return f"column {column + 1}" + (f" ({names[column][:40]!r})" if names[column] else "")
