"""Estimates as people read them: to as many digits as their uncertainty supports."""

import math
from decimal import Decimal

from pairlock.common.units import PS_PER_UNIT, format_duration


def format_offset(offset_ps: int, sigma_ps: float | None) -> str:
    """Every picosecond is kept, however large the offset."""
    unit = next((unit for unit in ("s", "ms", "us") if abs(offset_ps) >= PS_PER_UNIT[unit]), "ns")
    digits = len(str(PS_PER_UNIT[unit])) - 1
    whole, _, fraction = f"{Decimal(offset_ps).scaleb(-digits):+.{digits}f}".partition(".")
    grouped = " ".join(fraction[start : start + 3] for start in range(0, digits, 3))
    return f"{whole}.{grouped} {unit}" + ("" if sigma_ps is None else f" ± {format_duration(sigma_ps, 2)}")


def format_frequency(frequency: float, sigma: float | None) -> str:
    if sigma is None or not 0 < sigma < math.inf:
        return f"{frequency * 1e6:+.6f} ppm"
    digits = min(max(1 - math.floor(math.log10(sigma * 1e6)), 0), 9)
    return f"{frequency * 1e6:+.{digits}f} ± {sigma * 1e6:.{digits}f} ppm"


def format_rate(per_s: float) -> str:
    return f"{per_s:,.0f}/s" if abs(per_s) >= 100 else f"{float(f'{per_s:.2g}'):g}/s"
