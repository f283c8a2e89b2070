"""Which column of a table holds the times and which the channels, and what unit a heading names."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.errors import InputError
from pairlock.timetags.model.read_options import MAX_CHANNEL, ReadOptions, describe_option, parse_unit_ps

_TIME_WORDS = re.compile(r"t|ts|time\w*|\w*time|\w*stamps?|tags?|ticks?|toa|zeit\w*|temps|tiempo|tempo")
_CHANNEL_WORDS = re.compile(r"ch|chn|chan|chann?els?\w*|det|detectors?|input|port|kanal|canal|detektor")
_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "": ""}
_UNIT = re.compile(
    r"(?:^|[\s(\[{/_:=,.-])(?:(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[\s_*x]*)?"
    r"(?:([pnum\N{GREEK SMALL LETTER MU}]?)s(?:ecs?)?|(pico|nano|micro|milli|)seconds?)"
    r"(?=$|[\s)\]}_,;.*])"
)


def _plain(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name)).lower().strip()


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", _plain(name))


def names_time(name: str) -> bool:
    return any(_TIME_WORDS.fullmatch(word) for word in _words(name)) or unit_in(name) is not None


def names_channel(name: str) -> bool:
    return not names_time(name) and any(_CHANNEL_WORDS.fullmatch(word) for word in _words(name))


def unit_in(name: str) -> Fraction | None:
    """The unit in a heading such as `time_ps`, `Time (ns)` or `ticks [156.25 ps]`."""
    plain = _plain(name)
    matches = list(_UNIT.finditer(plain))
    if len(matches) != 1 or re.search(r"\w\(s\)|\^|\d/\d", plain.replace("time(s)", "").removeprefix("t(s)")):
        return None  # "Timestamp(s)" is a plural, and "1/256 ns" or "10^-9 s" more than is read here
    match = matches[0]
    number, prefix, spelled_prefix = match.groups()
    # In `time_2_ps` or `Time 2 ns` the number is more likely a channel than a factor.
    if number and not re.search(r"[(\[{/]\s*$|\b(in|units?( of)?)[\s:=]*$", plain[: match.start(1)]):
        return None
    unit = (prefix if prefix is not None else _PREFIXES[spelled_prefix]) + "s"
    return parse_unit_ps((number or "").replace(",", ".") + unit)


def choose_columns(
    names: Sequence[str], values: Mapping[int, Floats], options: ReadOptions
) -> tuple[int, int | None]:
    """The time column and any channel column, from all headings and the first rows of the numeric columns."""
    if options.time_column is not None:
        time = _find(options.time_column, names, values)
    else:
        time = _only("time", _time_candidates(names, values), names)
    steps = np.diff(values[time])
    if steps.size >= 3 and np.count_nonzero(steps < 0) > 0.8 * steps.size:
        raise InputError(f"the times in {_label(time, names)} fall; sort the rows by rising time")
    if options.channel_column is not None:
        return time, _find(options.channel_column, names, values)
    others = {column: numbers for column, numbers in values.items() if column != time}
    candidates = [column for column in others if names_channel(names[column])] or [
        column
        for column, numbers in others.items()
        if looks_like_channels(numbers) and not names_time(names[column])
    ]
    return time, _only("channel", candidates, names) if candidates else None


def looks_like_channels(numbers: Floats) -> bool:
    highest, distinct = np.abs(numbers).max(), np.unique(numbers).size
    if highest > MAX_CHANNEL or (numbers != np.rint(numbers)).any():
        return False
    # A table of a few rows is too short for channels to repeat.
    is_row_number = numbers.size > 4 and (np.diff(numbers) == 1).all()
    return bool(distinct <= min(numbers.size // 2, 64) or (highest <= 16 and not is_row_number))


def _time_candidates(names: Sequence[str], values: Mapping[int, Floats]) -> list[int]:
    if len(values) == 1:
        return [column for column in values if not names_channel(names[column])]
    if named := [column for column in values if names_time(names[column])]:
        return named
    rising = {
        column: numbers
        for column, numbers in values.items()
        if not names_channel(names[column])
        and np.count_nonzero(np.diff(numbers) >= 0) >= 0.6 * (numbers.size - 1)
        and np.unique(numbers).size > numbers.size // 2
    }
    # Row numbers rise too, and in a very short table so may the channels.
    return [
        column
        for column, numbers in rising.items()
        if not (numbers.size > 1 and (np.diff(numbers) == 1).all()) and not looks_like_channels(numbers)
    ] or list(rising)


def _only(kind: str, candidates: list[int], names: Sequence[str]) -> int:
    if len(candidates) == 1:
        return candidates[0]
    labels = " and ".join(_label(column, names) for column in candidates[:8])
    problem = f"{labels} could each hold the {kind}s" if candidates else "no column holds rising times"
    raise InputError(f"{problem}; name one with {describe_option(f'{kind}_column')}")


def _find(wanted: str, names: Sequence[str], values: Mapping[int, Floats]) -> int:
    for column in values:
        if names[column].strip().casefold() == wanted.strip().casefold():
            return column
    if wanted.isdecimal() and len(wanted) < 6 and int(wanted) - 1 in values:
        return int(wanted) - 1
    labels = ", ".join(_label(column, names) for column in list(values)[:16])
    raise InputError(f"it has no column of numbers {wanted[:60]!r}, only {labels}")


def _label(column: int, names: Sequence[str]) -> str:
    return f"column {column + 1}" + (f" ({names[column][:40]!r})" if names[column] else "")
