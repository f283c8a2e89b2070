"""Swabian Instruments' raw dump: 16 bytes a record, with no header."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Bools, Ints
from pairlock.timetags.formats.decoder import Context, RowDecoder, Sample, looks_ordered
from pairlock.timetags.model.read_options import MAX_CHANNEL
from pairlock.timetags.model.records import Records
from pairlock.timetags.model.tally import Gap

_ROW = np.dtype([("type", "u1"), ("reserved", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("time", "<i8")])
_TAG, _ERROR, _OVERFLOW_BEGINS, _OVERFLOW_ENDS, _MISSED = range(5)
_MAX_CHANNELS = 200


def _could_be_channels(numbers: NDArray[Any]) -> bool:
    """Virtual channels have high numbers, which only their repeating tells from other bytes."""
    is_low = bool((np.abs(numbers) <= MAX_CHANNEL).all())
    return is_low or np.unique(numbers).size <= min(numbers.size // 4, _MAX_CHANNELS)


def could_be_swabian(sample: Sample) -> bool:
    rows = sample.rows(_ROW)
    tags = rows[rows["type"] == _TAG]
    return bool(
        tags.size
        and (rows["type"] <= _MISSED).all()
        and not rows["reserved"].any()
        and not tags["missed"].any()
        and _could_be_channels(tags["channel"])
        # Records of two 64-bit numbers, a channel and a time, would have their channels where the type is.
        and (tags["channel"].any() or tags.size == rows.size)
        and tags["time"].any()
        and looks_ordered(tags["time"])
    )


class SwabianDecoder(RowDecoder):
    format = "swabian"
    row = _ROW

    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        super().__init__(context)
        if context.options.format is None and not sample.rows(_ROW)["channel"].any():
            context.assume("it has no header, and is assumed to be a Swabian dump, in ps", "layout", "unit")
        self._overflow_since_ps: int | None = None

    def convert(self, rows: NDArray[Any]) -> Records:
        times_ps, numbers = rows["time"].copy(), rows["channel"].astype(np.intp)
        if self._overflow_since_ps is not None or rows["type"].any():
            wanted = self._outside_overflows(rows, times_ps)
            times_ps, numbers = times_ps[wanted], numbers[wanted]
        return Records(times_ps, self.context.channels.from_numbers(numbers, limit=2**31))

    def _outside_overflows(self, rows: NDArray[Any], times_ps: Ints) -> Bools:
        tally, types = self.context.tally, rows["type"]
        is_tag: Bools = types == _TAG
        is_inside = np.zeros(rows.size, bool)
        start = 0
        for at in np.flatnonzero(~is_tag & (types != _MISSED)).tolist():
            time_ps = int(times_ps[at])
            if types[at] == _OVERFLOW_BEGINS and self._overflow_since_ps is None:
                start, self._overflow_since_ps = at, time_ps
            elif types[at] == _OVERFLOW_ENDS and self._overflow_since_ps is not None:
                is_inside[start:at] = True
                tally.note_gap(Gap(self._overflow_since_ps, time_ps, "overflow"))
                self._overflow_since_ps = None
            elif types[at] == _ERROR or types[at] > _MISSED:
                tally.warn(
                    f"record {self.rows_read + at + 1} reports an error, after which times may be wrong"
                )
        is_inside[start:] |= self._overflow_since_ps is not None
        tally.counts.missed += int(rows["missed"][types == _MISSED].sum())
        tally.counts.in_overflow += int(np.count_nonzero(is_tag & is_inside))
        return is_tag & ~is_inside
