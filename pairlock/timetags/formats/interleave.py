"""Merges the columns of a table that has one for each channel. Its rows are not in order of time."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Bools, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import format_duration
from pairlock.timetags.formats.decoder import MAX_SPOOL_BYTES
from pairlock.timetags.model.channels import Channels
from pairlock.timetags.model.read_options import describe_option
from pairlock.timetags.model.records import DISORDER_PS, Records, join

BLOCK_ROWS = 2**15

_NONE = np.empty(0, np.int64)


def interleave(columns: Mapping[int, Iterator[Ints]], channels: Channels) -> Iterator[Records]:
    """Takes each channel's picoseconds, piece by piece, by its number."""
    unread = {number: _rising(pieces, number) for number, pieces in columns.items()}
    held = dict.fromkeys(unread, _NONE)
    while unread:
        for number in [number for number in unread if not held[number].size]:
            held[number] = next(unread[number], _NONE)
            if not held[number].size:
                del unread[number], held[number]
        until_ps = min((int(times_ps[-1]) for times_ps in held.values()), default=0)
        parts = []
        for number, times_ps in held.items():
            count = int(np.searchsorted(times_ps, until_ps, "right"))
            parts.append(Records(times_ps[:count], channels.single(count, number)))
            held[number] = times_ps[count:]
        if len(merged := join(*parts)):
            yield merged[np.argsort(merged.times_ps, kind="stable")]


def _rising(pieces: Iterator[Ints], number: int) -> Iterator[Ints]:
    latest_ps = _NONE
    for times_ps in pieces:
        if not times_ps.size:
            continue
        fall_ps = -int(np.diff(times_ps, prepend=latest_ps).min(initial=0))
        if fall_ps > DISORDER_PS:
            raise InputError(
                f"the times of channel {number} fall back by {format_duration(fall_ps)}, so its columns "
                f"cannot be merged; read one at a time with {describe_option('time_column')}"
            )
        latest_ps = times_ps[-1:]
        yield np.sort(times_ps) if fall_ps else times_ps


class Padding:
    """Where a column cannot be left empty, scripts fill it up with 0 or -1."""

    def __init__(self) -> None:
        self._has_begun = False

    def is_time(self, values: NDArray[Any]) -> Bools:
        is_time: Bools = (values != 0) & (values != -1) & (values == values)
        # A tagger may count from its first click.
        if not self._has_begun and values.size > 1 and values[0] == 0:
            is_time[0] = is_time[1]
        self._has_begun |= bool(values.size)
        return is_time


class Spool:
    """Columns that come row by row wait in temporary files until the table has ended."""

    def __init__(self, numbers: Mapping[int, int]) -> None:
        self._files = ExitStack()
        self._latest_ps: dict[int, int] = {}
        self._by_number = {
            number: self._files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            for number in numbers.values()
        }

    def __del__(self) -> None:
        self._files.close()

    def add(self, number: int, times_ps: Ints) -> None:
        if times_ps.size:
            self._by_number[number].write(times_ps.tobytes())
            self._latest_ps[number] = int(times_ps[-1])
            if self._by_number[number].tell() > MAX_SPOOL_BYTES:
                raise InputError(f"channel {number} has over {MAX_SPOOL_BYTES // 8} events; write one a row")

    def would_fall(self, number: int, times_ps: Ints) -> bool:
        return number in self._latest_ps and bool((times_ps < self._latest_ps[number]).any())

    def records(self, channels: Channels) -> Iterator[Records]:
        with self._files:
            yield from interleave({number: self._read(number) for number in self._by_number}, channels)

    def _read(self, number: int) -> Iterator[Ints]:
        file = self._by_number[number]
        file.seek(0)
        while data := file.read(8 * BLOCK_ROWS):
            yield np.frombuffer(data, np.int64)
