"""A predicted length of B's light path, as the user gives it."""

from typing import Any

import attrs
import numpy as np

from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, PS_PER_S

LIGHT_KM_PER_S = 299_792.458
MAX_RANGE_ROWS = 1_000_000
MAX_RANGE_KM = 2e6
MAX_SPEED_KM_PER_S = 100.0


class OutsideRangeTable(InputError):
    """A click of A's came at a time for which the table gives no range."""


class RangeRowError(InputError):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(f"row {row + 1} of the range table {cause}")
        self.row, self.cause = row, cause


def _column(values: Any) -> tuple[float, ...]:
    try:
        column = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError("a range table's columns must hold numbers") from None
    if column.ndim != 1 or not 2 <= column.size <= MAX_RANGE_ROWS:
        raise InputError(f"a range table needs from 2 to {MAX_RANGE_ROWS} rows, not {column.size}")
    return tuple(column.tolist())


@attrs.frozen(kw_only=True)
class RangeTable:
    """How far the partner of a photon that A sees at `time_s`, on A's clock, flies to B through vacuum."""

    time_s: tuple[float, ...] = attrs.field(converter=_column, repr=False)
    range_km: tuple[float, ...] = attrs.field(converter=_column, repr=False)
    name: str = attrs.field(default="the range table", eq=False)

    def __attrs_post_init__(self) -> None:
        if len(self.time_s) != len(self.range_km):
            raise InputError(f"a range table has {len(self.time_s)} times but {len(self.range_km)} ranges")
        time_s, range_km = np.array(self.time_s), np.array(self.range_km)
        _require(np.abs(time_s) < MAX_TIME_PS / PS_PER_S, "needs a time on A's clock, within 106 days of 0")
        _require(np.abs(range_km) <= MAX_RANGE_KM, f"needs a range of at most {MAX_RANGE_KM:.0f} km")
        steps_s, steps_km = np.diff(time_s, prepend=-np.inf), np.diff(range_km, prepend=range_km[0])
        _require(steps_s >= 1e-6, "is not later than the one before it")
        _require(
            np.abs(steps_km) <= MAX_SPEED_KM_PER_S * steps_s,
            f"has the range change faster than {MAX_SPEED_KM_PER_S:.0f} km/s; are the units right?",
        )


def _require(holds: np.ndarray[Any, np.dtype[np.bool_]], cause: str) -> None:
    if not holds.all():
        raise RangeRowError(int(holds.argmin()), cause)
