"""Estimates as people read them: to as many digits as their uncertainty supports."""

import math
from decimal import Decimal

from pairlock.common.units import PS_PER_UNIT, format_duration
from pairlock.common.units import format_rate as format_rate
from pairlock.sync.search.outcome import TwoWay


def format_offset(offset_ps: int, sigma_ps: float | None) -> str:
    """Every picosecond is kept, however large the offset."""
    unit = next((unit for unit in ("s", "ms", "us") if abs(offset_ps) >= PS_PER_UNIT[unit]), "ns")
    digits = len(str(PS_PER_UNIT[unit])) - 1
    whole, _, fraction = f"{Decimal(offset_ps).scaleb(-digits):+.{digits}f}".partition(".")
    grouped = " ".join(fraction[start : start + 3] for start in range(0, digits, 3))
    return f"{whole}.{grouped} {unit}" + ("" if sigma_ps is None else f" ± {format_duration(sigma_ps, 2)}")


def format_delay(delay_ps: float) -> str:
    """Short enough for a label, and still to 10 ps, since peaks far from the offset may be close together."""
    if abs(delay_ps) < 5:
        return "0 ns"
    unit, digits = ("us", 5) if abs(delay_ps) >= PS_PER_UNIT["us"] else ("ns", 2)
    return f"{delay_ps / PS_PER_UNIT[unit]:+.{digits}f} {unit}"


def format_interval(centre_ps: int, reach_ps: int) -> str:
    """The centre to as many digits as tell it from a neighbouring interval, however far it is from zero."""
    step_ps = 10 ** max(len(str(reach_ps)) - 2, 0)
    centre_ps = round(centre_ps / step_ps) * step_ps
    is_long = abs(centre_ps) >= PS_PER_UNIT["s"]
    centre = f"{centre_ps / PS_PER_UNIT['s']:.15g} s" if is_long else format_duration(centre_ps, 12)
    return f"{centre} " * bool(centre_ps) + f"± {format_duration(reach_ps, 2)}"


def two_way_figures(two_way: TwoWay) -> list[tuple[str, str]]:
    path = format_offset(round(two_way.path_delay_ps), two_way.sigma_path_delay_ps).removeprefix("+")
    return [
        (
            "Clock offset, free of the path",
            format_offset(two_way.clock_offset_ps, two_way.sigma_clock_offset_ps),
        ),
        ("Path delay, one way", path),
    ]


def as_sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def format_frequency(frequency: float, sigma: float | None) -> str:
    if sigma is None or not 0 < sigma < math.inf:
        return f"{frequency * 1e6:+.6f} ppm"
    digits = min(max(1 - math.floor(math.log10(sigma * 1e6)), 0), 9)
    return f"{frequency * 1e6:+.{digits}f} ± {sigma * 1e6:.{digits}f} ppm"
