"""Reads a table of the predicted range from a text file."""

import re
from fractions import Fraction
from os import PathLike
from pathlib import Path

import attrs

from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.sync.range_table import LIGHT_KM_PER_S, RangeRowError, RangeTable
from pairlock.sync.settings import Settings
from pairlock.timetags.formats.columns import names_time, unit_in
from pairlock.timetags.sources.number_table import NumberTable, read_number_table

_KM_PER_UNIT = {"km": 1.0, "m": 1e-3, "cm": 1e-5, "mm": 1e-6}
_LENGTH_UNIT = re.compile(r"km|cm|mm|m|(kilo)?met(?:er|re)s?")
_RANGE_WORDS = {"range", "slantrange", "distance", "dist", "length", "path", "entfernung"}
_FLIGHT_WORDS = {"delay", "flight", "tof"}
_RATE = re.compile(r"rate|speed|veloc|doppler|dot|sigma|err|uncert|m\s*/\s*s|m_(per_)?s\b")
_EXAMPLE = "such as time_s,range_km"


def with_range_read(settings: Settings) -> Settings:
    """The settings, with a range that is given as a path replaced by its table."""
    if isinstance(settings.range, Path):
        return attrs.evolve(settings, range=read_range(settings.range))
    return settings


def read_range(path: str | PathLike[str]) -> RangeTable:
    """Read a text table with a column of A's time and one of the length of B's path, or of its delay."""
    table = read_number_table(Path(path))
    if not any(table.headings):
        raise InputError(f"{table.name}: a range table needs a line that names its columns, {_EXAMPLE}")
    headings = dict(enumerate(table.headings))
    ranges = {column: text for column, text in headings.items() if _names_range(text)}
    lengths = {column: text for column, text in headings.items() if _km_per_unit(text) and not _is_rate(text)}
    range_column = _only(table, "range", ranges or lengths)
    times = {column: text for column, text in headings.items() if column not in ranges and names_time(text)}
    time_column = _only(table, "time", {c: text for c, text in times.items() if not _is_rate(text)})

    range_heading, time_unit_ps = headings[range_column], unit_in(headings[time_column])
    km_per_unit = _km_per_unit(range_heading) or _seconds(unit_in(range_heading) or 0) * LIGHT_KM_PER_S
    if not (km_per_unit and time_unit_ps):
        heading = headings[time_column] if km_per_unit else range_heading
        raise InputError(f"{table.name}: the heading {heading[:40]!r} names no unit; write them {_EXAMPLE}")
    try:
        return RangeTable(
            time_s=table.columns[time_column] * _seconds(time_unit_ps),
            range_km=table.columns[range_column] * km_per_unit,
            name=table.name,
        )
    except RangeRowError as error:
        raise InputError(f"{table.name}: line {table.lines[error.row]} {error.cause}") from None
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None


def _seconds(unit_ps: Fraction | int) -> float:
    return float(unit_ps / PS_PER_S)


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def _is_rate(heading: str) -> bool:
    """Or another companion of the range that a prediction lists, such as its uncertainty."""
    return _RATE.search(heading.lower()) is not None


def _names_range(heading: str) -> bool:
    return not _is_rate(heading) and not (_RANGE_WORDS | _FLIGHT_WORDS).isdisjoint(_words(heading))


def _km_per_unit(heading: str) -> float | None:
    for word in _words(heading):
        if match := _LENGTH_UNIT.fullmatch(word):
            return _KM_PER_UNIT.get(word) or _KM_PER_UNIT["km" if match[1] else "m"]
    return None


def _only(table: NumberTable, kind: str, candidates: dict[int, str]) -> int:
    if len(candidates) == 1:
        return next(iter(candidates))
    listed = ", ".join(repr(heading[:40]) for heading in list(candidates.values() or table.headings)[:8])
    problem = f"{listed} could each be the {kind}" if candidates else f"none of {listed} is the {kind}"
    raise InputError(f"{table.name}: {problem}; it needs one column of each, {_EXAMPLE}")
