"""From numpy's arrays of times and channels to records, wherever the arrays were stored."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Floats, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S, PS_PER_UNIT, format_duration
from pairlock.timetags.block import Detectors
from pairlock.timetags.formats.decoder import Context
from pairlock.timetags.formats.interleave import Padding
from pairlock.timetags.formats.lines import as_text
from pairlock.timetags.model.records import Records
from pairlock.timetags.model.scale import Scale

NUMBER_KINDS = "iufmMb"
WORD_KINDS = "SU"
SAMPLE_ROWS = 256

_PS_PER_NUMPY_UNIT = {
    **{name: Fraction(PS_PER_UNIT[name]) for name in ("ps", "ns", "us", "ms", "s", "h")},
    "as": Fraction(1, 10**6),
    "fs": Fraction(1, 1000),
    "m": Fraction(60 * PS_PER_S),
}


def as_numbers(column: NDArray[Any]) -> NDArray[Any]:
    return column.astype(np.int64) if column.dtype.kind in "mMb" else column


def as_floats(column: NDArray[Any]) -> Floats:
    with np.errstate(all="ignore"):
        return as_numbers(column).astype(np.float64)


def as_words(column: NDArray[Any]) -> list[str]:
    if column.dtype.kind == "U":
        # Damaged text holds numbers that are no characters.
        wide = column.astype(column.dtype.newbyteorder("<"))
        return [row.tobytes().decode("utf-32-le", "replace").strip("\0 ") for row in wide[:, None]]
    return [as_text(word).strip() for word in column.tolist()]


class ArrayReader:
    """Reads columns of times and channels, once the first of them have shown the unit."""

    def __init__(self, context: Context, times: NDArray[Any], declared_ps: Fraction | None) -> None:
        self._context = context
        self._padding = Padding()
        self._has_begun = False
        if times.dtype.kind in "mM":
            name, multiple = np.datetime_data(times.dtype)
            declared_ps = _PS_PER_NUMPY_UNIT[name] * multiple if name in _PS_PER_NUMPY_UNIT else declared_ps
        numbers = as_numbers(times)
        numbers = np.sort(numbers[np.isfinite(numbers) & (numbers != 0)])
        typical = numbers[numbers.size // 2] if numbers.size else 0
        self.scale: Scale = context.scale(context.unit_ps(declared_ps), float(typical))
        with np.errstate(all="ignore"):
            step_ps = float(np.spacing(typical)) * self.scale.unit_ps if times.dtype.kind == "f" else 0
        if 1000 < step_ps < 1e30:
            context.tally.warn_once(
                f"as {times.dtype.name}, its times are rounded to {format_duration(step_ps)}"
            )

    def records(self, times: NDArray[Any], channels: NDArray[Any] | None) -> Records:
        # Among other fields, times are slow to go over.
        times = np.require(times, requirements=("C", "A"))
        return Records(self.scale.numbers_to_ps(as_numbers(times)), self._detectors(channels, times.size))

    def filled_records(self, times: NDArray[Any], channels: NDArray[Any] | None) -> Records:
        """The same without the unused end of a buffer that was allocated beforehand."""
        numbers = as_numbers(times)
        if not abs(numbers[-1].item()) > 0:
            count = int(np.flatnonzero(np.isfinite(numbers) & (numbers != 0)).max(initial=-1)) + 1
            # A first event may be at zero.
            if count or self._has_begun:
                self._context.tally.warn_once("it ends in rows of zero or NaN, which are no events")
                times, channels = times[:count], None if channels is None else channels[:count]
        self._has_begun = True
        return self.records(times, channels)

    def padded_to_ps(self, times: NDArray[Any]) -> Ints:
        """Of one channel's column, which may be longer than the channel has events."""
        numbers = as_numbers(times)
        is_time = self._padding.is_time(numbers)
        if times.dtype.kind in "mM":
            is_time &= ~np.isnat(times)
        return self.scale.numbers_to_ps(numbers[is_time])

    def _detectors(self, channels: NDArray[Any] | None, count: int) -> Detectors:
        if channels is None:
            return self._context.channels.single(count, self._context.channel)
        if channels.dtype.kind in WORD_KINDS:
            distinct, which = np.unique(channels, return_inverse=True)
            numbers = self._context.channels.numbers_of_names(as_words(distinct))
            channels = np.array(numbers, np.int64).take(which)
        elif channels.dtype.kind == "f":
            with np.errstate(all="ignore"):
                is_whole = (channels == np.rint(channels)) & (np.abs(as_floats(channels)) < 2**31)
            if not is_whole.all():
                raise InputError(f"{channels[is_whole.argmin()]} is not a channel number")
            channels = channels.astype(np.int64)
        return self._context.channels.from_numbers(as_numbers(channels))
