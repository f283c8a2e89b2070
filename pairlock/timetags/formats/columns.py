"""What a column's heading says, and what its first values look like."""

import re
import unicodedata
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from pairlock.common.arrays import Floats
from pairlock.timetags.model.read_options import MAX_CHANNEL, parse_unit_ps

_TIME_WORDS = re.compile(
    r"t|ts|time\w*|\w*time|\w*stamps?|tags?|ticks?|toa|zeit\w*|temps|tiempo|tempo|время|\w*(時間|時刻|时间|시간|タイム)\w*"
)
_CHANNEL_WORDS = re.compile(
    r"ch|chn|chan|chann?els?\w*|det|detectors?|input|port|kanal|canal|detektor|канал|\w*(チャンネル|チャネル|通道|채널|検出器)\w*"
)
_CHANNEL = re.compile(
    r"(?i:(?<![a-z])(?:(?:ch|chn|chan|channel|kanal|det|detector|input|port|apd|spad|spcm|snspd|pmt)[ _.#]?"
    r"|(?:c|d|in)_?(?=[0-9])))([0-9]{1,4}(?![0-9])|[A-Z](?![A-Za-z]))"
)
_POLARIZATION = re.compile(r"(?<![A-Za-z])[HVDARL](?![A-Za-z])")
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


def channels_in_headings(names: Sequence[str]) -> dict[int, str]:
    """The number or letter of each column whose heading names one channel, such as `ch2 (ps)` or `t_H`."""
    plain = [unicodedata.normalize("NFKC", name) for name in names]
    found = {column: matches[-1] for column, name in enumerate(plain) if (matches := _CHANNEL.findall(name))}
    # A and B alone may be the two sites, so bare letters count only as polarizations.
    letters = {column: match[0] for column, name in enumerate(plain) if (match := _POLARIZATION.search(name))}
    if {"H", "V"} <= set(letters.values()) and len(set(found.values())) < len(letters):
        return letters
    return {column: str(int(name)) if name.isdecimal() else name for column, name in found.items()}


def without_padding(numbers: Floats) -> Floats:
    filled: Floats = numbers[np.isfinite(numbers) & (numbers != 0) & (numbers != -1)]
    return filled


def is_row_number(numbers: Floats) -> bool:
    return numbers.size > 2 and bool((numbers[1:] == numbers[:-1] + 1).all())


def looks_like_times(numbers: Floats, *, distinct: float = 0.5) -> bool:
    rises = np.count_nonzero(numbers[1:] >= numbers[:-1])
    return bool(rises >= 0.6 * (numbers.size - 1) and np.unique(numbers).size > int(distinct * numbers.size))


def looks_like_channels(numbers: Floats) -> bool:
    highest, distinct = np.abs(numbers).max(), np.unique(numbers).size
    if not highest <= MAX_CHANNEL or (numbers != np.rint(numbers)).any():
        return False
    # A table of a few rows is too short for channels to repeat.
    is_counting = numbers.size > 4 and is_row_number(numbers)
    return bool(distinct <= min(numbers.size // 2, 64) or (highest <= 16 and not is_counting))
