"""Both sides' click rates in each second since their recordings began, lock or no lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.sync.settings import SIDES, Side
from pairlock.timetags.block import EventBlock

_MAX_SECONDS_AHEAD = 3600


@attrs.define
class _Meter:
    second_starts_ps: int
    index_at_start: int
    last_ps: int
    next_index: int

    def rates_per_s(self, block: EventBlock) -> Iterator[float]:
        """Of the seconds that end in this block."""
        times_ps = block.times_ps
        while times_ps[-1] >= self.second_starts_ps + PS_PER_S:
            self.second_starts_ps += PS_PER_S
            index = block.first_index + int(times_ps.searchsorted(self.second_starts_ps))
            yield index - self.index_at_start
            self.index_at_start = index
        self.last_ps, self.next_index = int(times_ps[-1]), block.first_index + times_ps.size


class SinglesLog:
    def __init__(self, write: Callable[[float, float | None, float | None], None]) -> None:
        """`write` takes the seconds since the start, then A's and B's rate."""
        self._write = write
        self._meters: dict[Side, _Meter] = {}
        self._waiting: dict[Side, deque[float]] = {side: deque() for side in SIDES}
        self._seconds = 0

    def watch(self, side: Side, blocks: Iterable[EventBlock]) -> Iterator[EventBlock]:
        """Clicks that are read for a second time do not count again."""
        for block in blocks:
            if block.times_ps.size:
                first_ps, index = int(block.times_ps[0]), block.first_index
                meter = self._meters.setdefault(side, _Meter(first_ps, index, first_ps, index))
                for rate_per_s in meter.rates_per_s(block) if index >= meter.next_index else ():
                    self._waiting[side].append(rate_per_s)
                    if all(self._waiting.values()) or len(self._waiting[side]) > _MAX_SECONDS_AHEAD:
                        self._write_row()
            yield block

    def finish(self) -> None:
        for side, meter in self._meters.items():
            if (rest_ps := meter.last_ps - meter.second_starts_ps) > PS_PER_S // 10:
                self._waiting[side].append((meter.next_index - meter.index_at_start) * PS_PER_S / rest_ps)
        while any(self._waiting.values()):
            self._write_row()

    def _write_row(self) -> None:
        a_per_s, b_per_s = (rates.popleft() if rates else None for rates in self._waiting.values())
        self._write(self._seconds, a_per_s, b_per_s)
        self._seconds += 1
