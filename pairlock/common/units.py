"""Quantities as people write them ("500ms", "250 ppm"), to and from the units used inside."""

import re
from collections.abc import Mapping
from decimal import Decimal

from pairlock.common.errors import InputError

PS_PER_S = 10**12
MAX_TIME_PS = 2**63 - 1

PS_PER_UNIT = {
    "ps": 1,
    "ns": 10**3,
    "us": 10**6,
    "ms": 10**9,
    "s": PS_PER_S,
    "min": 60 * PS_PER_S,
    "h": 3600 * PS_PER_S,
    "d": 86400 * PS_PER_S,
}
_RATIO_PER_UNIT = {"ppm": Decimal("1e-6"), "ppb": Decimal("1e-9")}
_BYTES_PER_UNIT = {"B": 1, "kB": 10**3, "MB": 10**6, "GB": 10**9, "TB": 10**12}
_BYTES_PER_UNIT |= {"KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40}

_QUANTITY = re.compile(r"([+-]?(?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:[eE][+-]?\d{1,2})?)\s*(\S*)")
_LOOKALIKES = str.maketrans({"\N{MICRO SIGN}": "u", "\N{GREEK SMALL LETTER MU}": "u", "\N{MINUS SIGN}": "-"})


def _parse(text: str, units: Mapping[str, int] | Mapping[str, Decimal], kind: str, example: str) -> Decimal:
    match = _QUANTITY.fullmatch(text.strip().translate(_LOOKALIKES))
    if match and match[2] in units:
        return Decimal(match[1]) * units[match[2]]
    if not match:
        cause = f"is not a {kind}"
    else:
        cause = f"has the unit {match[2]!r}, which is not one of a {kind}" if match[2] else "has no unit"
    raise InputError(f"{text[:60]!r} {cause}; write it like {example!r}, in one of {', '.join(units)}")


def parse_duration_ps(text: str) -> int:
    """Read a signed duration such as "-1.5 ms"."""
    duration_ps = round(_parse(text, PS_PER_UNIT, "duration", "500ms"))
    if abs(duration_ps) > MAX_TIME_PS:
        raise InputError(f"{text!r} is longer than the 106 days that fit in 64 bits of picoseconds")
    return duration_ps


def parse_ratio(text: str) -> float:
    """Read a signed frequency difference such as "250ppm"."""
    return float(_parse(text, _RATIO_PER_UNIT, "frequency difference", "250ppm"))


def parse_size_bytes(text: str) -> int:
    """Read a size such as "2 GB"."""
    return round(_parse(text, _BYTES_PER_UNIT, "size", "2GB"))


def format_duration(duration_ps: float, digits: int = 3) -> str:
    """Write a duration in the unit that suits it, in a form that `parse_duration_ps` reads."""
    duration_ps = float(f"{duration_ps:.{digits}g}") if abs(duration_ps) < PS_PER_UNIT["h"] else duration_ps
    fitting = [unit for unit in ("ns", "us", "ms", "s") if abs(duration_ps) >= PS_PER_UNIT[unit]]
    unit = "h" if abs(duration_ps) >= PS_PER_UNIT["h"] else fitting[-1] if fitting else "ps"
    return f"{_rounded(duration_ps / PS_PER_UNIT[unit], digits)} {unit}"


def format_ratio(ratio: float, digits: int = 3) -> str:
    """Write a frequency difference in a form that `parse_ratio` reads."""
    unit = "ppb" if 0 < abs(ratio) < 1e-7 else "ppm"
    return f"{_rounded(ratio / float(_RATIO_PER_UNIT[unit]), digits)} {unit}"


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):.15g}"


def format_rate(per_s: float) -> str:
    return f"{per_s:,.0f}/s" if abs(per_s) >= 100 else f"{float(f'{per_s:.2g}'):g}/s"
