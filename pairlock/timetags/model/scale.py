"""From a source's ticks to picoseconds, exactly."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Floats, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, format_duration

CALENDAR_PERIOD_PS = 10**18
"""Times counted from 1970 overflow 64 bits of picoseconds, so they are read as a counter of this period."""
_LONGEST_UPTIME_PS = 100 * MAX_TIME_PS


class Scale:
    def __init__(self, unit_ps: Fraction, *, typical_ticks: float = 0, is_endless: bool = False) -> None:
        """An endless source's times may outgrow 64 bits. They wrap, and the time line begins afresh."""
        self.unit_ps = unit_ps.limit_denominator(2**31)
        self.kept_digits: int | None = None
        """For times counted from 1970, how many of a tick count's last digits are read."""
        self.max_ticks = min(int(MAX_TIME_PS / self.unit_ps), MAX_TIME_PS) - 1
        if typical_ticks > self.max_ticks:
            periods = {CALENDAR_PERIOD_PS / Fraction(10**digits): digits for digits in range(19)}
            self.kept_digits = periods.get(self.unit_ps)
        if is_endless:
            # Only with whole picoseconds do the times wrap along with an unsigned counter.
            widest = 2**64 - 1 if self.unit_ps.denominator == 1 else 2**63
            self.max_ticks = min(int(_LONGEST_UPTIME_PS / self.unit_ps), widest)

    @property
    def wrap_period_ps(self) -> int | None:
        return None if self.kept_digits is None else CALENDAR_PERIOD_PS

    def to_ps(self, ticks: NDArray[np.integer[Any]], fractions: Floats | None = None) -> Ints:
        """Round whole ticks, and any fractions of a tick beside them, to picoseconds."""
        if self.kept_digits is not None:
            ticks = ticks % np.array(10**self.kept_digits, ticks.dtype)
        self._check(int(ticks.min(initial=0)), int(ticks.max(initial=0)))
        signed = ticks.astype(np.int64, copy=False)
        denominator = self.unit_ps.denominator
        whole_ps, remainder = divmod(self.unit_ps.numerator, denominator)
        times_ps = signed * whole_ps
        if remainder:
            quotients = signed // denominator
            times_ps += quotients * remainder
            times_ps += ((signed - quotients * denominator) * remainder + denominator // 2) // denominator
        if fractions is not None:
            times_ps += np.rint(fractions * float(self.unit_ps)).astype(np.int64)
        return times_ps

    def numbers_to_ps(self, numbers: NDArray[Any]) -> Ints:
        """The same for an array of integers or of floats."""
        if numbers.dtype.kind != "f":
            return self.to_ps(numbers)
        if not np.isfinite(numbers).all():
            raise InputError("a time is NaN or infinite")
        numbers = numbers.astype(np.float64, copy=False)
        if self.kept_digits is not None:
            numbers = numbers % 10**self.kept_digits
        self._check(int(numbers.min(initial=0)), int(numbers.max(initial=0)))
        whole = np.floor(numbers)
        is_large = bool(whole.max(initial=0) >= 2**63)
        return self.to_ps(whole.astype(np.uint64 if is_large else np.int64), numbers - whole)

    def _check(self, lowest: int, highest: int) -> None:
        extreme = max(lowest, highest, key=abs)
        if abs(extreme) > self.max_ticks:
            raise InputError(
                f"the time {extreme} x {format_duration(float(self.unit_ps), 9)} is beyond the 106 days "
                "that fit in 64 bits of picoseconds; is the unit right?"
            )
