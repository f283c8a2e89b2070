"""ID Quantique ID900 and ID1000: one file a channel, with times counted from the latest reference pulse."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import parse_duration_ps
from pairlock.timetags.formats.decoder import Context, RowDecoder, Sample, looks_ordered
from pairlock.timetags.formats.s15 import has_mask_bits, share_of_usual_flags
from pairlock.timetags.model.channels import DUMMY_BIT
from pairlock.timetags.model.read_options import describe_option
from pairlock.timetags.model.records import Records

_INDEXED_ROW = np.dtype([("time", "<i8"), ("index", "<i8")])
# Raw floats read as integers lie above this, which is 26 days in picoseconds.
_MAX_RECOGNISED_PS = 2**61


def idq_formats(sample: Sample) -> list[str]:
    rows = sample.rows(_INDEXED_ROW)
    if rows.size >= 4 and could_be_indexed(rows["time"], rows["index"]):
        return ["idq-index"]
    times_ps = sample.rows("<i8")
    if times_ps.size < 4 or not 0 <= times_ps.min() <= times_ps.max() < _MAX_RECOGNISED_PS:
        return []
    # The low bits of a time are random, where those of an a1 word are flags.
    has_random_bits = share_of_usual_flags(times_ps.view(np.uint64)) < 0.7 and (
        times_ps.size < 32
        or np.count_nonzero(times_ps & DUMMY_BIT) > times_ps.size // 8
        or not (times_ps & 15).any()
    )
    has_random_bits &= not has_mask_bits(times_ps.view(np.uint64))
    rises = np.count_nonzero(np.diff(times_ps) > 0) >= 0.8 * (times_ps.size - 1)
    return ["idq"] * bool(has_random_bits and rises and (looks_ordered(times_ps) or times_ps.max() < 2**44))


def could_be_indexed(times: NDArray[Any], indices: NDArray[Any]) -> bool:
    """The index never falls, times rise while it stands still, and start over when it moves on."""
    steps, rises = np.diff(indices), np.diff(times) >= 0
    if (
        times.min() < 0
        or not times.any()
        or indices.min() < 0
        or (steps < 0).any()
        or not rises[steps == 0].all()
    ):
        return False
    return bool(not steps.any() or rises[steps > 0].mean() < 0.7)


class ReferenceClock:
    """Adds to each time the reference periods that went before it."""

    def __init__(self, context: Context) -> None:
        period = context.options.reference_period
        self._periods = context.scale(Fraction(parse_duration_ps(period))) if period else None
        self._first_index: int | None = None
        self._recent_ps = np.zeros(2, np.int64)
        self._restarts = 0

    def with_index(self, times_ps: Ints, indices: Ints) -> Ints:
        if self._periods:
            return times_ps + self._periods.to_ps(indices)
        if self._first_index is None and indices.size:
            self._first_index = int(indices[0])
        if (indices != self._first_index).any() or (self._first_index or 0) > 1:
            raise self._needs_period()
        return times_ps

    def without_index(self, times_ps: Ints) -> Ints:
        """Takes each fall of the time for one period, which holds if no period is empty."""
        recent_ps = np.concatenate((self._recent_ps, times_ps))
        self._recent_ps = recent_ps[-2:]
        falls = recent_ps[2:] < recent_ps[1:-1]
        if self._periods:
            restarts = self._restarts + np.cumsum(falls)
            self._restarts = int(restarts[-1])
            return times_ps + self._periods.to_ps(restarts)
        if falls.any() and (falls & (times_ps < recent_ps[:-2] // 2)).any():
            raise self._needs_period()
        return times_ps

    @staticmethod
    def _needs_period() -> InputError:
        return InputError(
            "its times start over at each reference pulse, and it does not say how far apart those are; "
            f"give {describe_option('reference_period')}, such as 1s, "
            f"or, if it is not ID Quantique's, {describe_option('layout')}"
        )


class IdqDecoder(RowDecoder):
    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        super().__init__(context)
        self.format = format
        self.row = np.dtype("<i8") if format == "idq" else _INDEXED_ROW
        self._scale = context.scale(context.options.unit_ps or Fraction(1))
        self._clock = ReferenceClock(context)
        if context.options.format is None:
            fields = "a 64-bit time" if format == "idq" else "a 64-bit time and a count of reference pulses"
            assumption = f"it has no header, and each record is assumed to be {fields}"
            if context.options.unit is None:
                context.assume(f"{assumption}, in ps as ID Quantique writes it", "unit", "layout")
            else:
                context.assume(assumption, "layout")

    def convert(self, rows: NDArray[Any]) -> Records:
        if self.format == "idq":
            times_ps = self._clock.without_index(self._scale.to_ps(rows))
        else:
            times_ps = self._clock.with_index(self._scale.to_ps(rows["time"]), rows["index"])
        return Records(times_ps, self.context.channels.single(rows.size, self.context.channel))
