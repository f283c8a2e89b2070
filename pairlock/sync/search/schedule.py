"""Which stretch of data is searched next.

The schedule follows the data's own time, so it does not depend on how the data arrives. After a
first look at half a second, second number n ends a window as long as the largest power of two in n:
1, 2, 1, 4, 1, 2, 1, 8 s. Fresh light is thus seen within a second, and faint light in the long windows.
"""

from collections.abc import Callable

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.settings import Side

TICK_PS = PS_PER_S
_FEWEST_CLICKS = 16


@attrs.frozen(kw_only=True)
class Tick:
    """A second of data that has come, with what is held from before it."""

    number: int
    """0 for the first half second."""
    rank: int
    """The seconds that it looks back over, if so many are held: a power of two."""
    is_highest_yet: bool
    is_last: bool
    data: Span
    b_stop_ps: int

    @property
    def seconds(self) -> float:
        """How far it would look back, were there no limit to the data held."""
        return (self.number or 0.5) if self.is_last else self.rank

    def newest(self, length_ps: float) -> Span:
        return self.data.part(self.data.stop_ps, length_ps)

    def window(self, span: Span, region: SearchRegion, a: EventBuffer, b: EventBuffer) -> SearchWindow | None:
        early = region.at(span.start_ps)
        b_start_ps = span.start_ps + early.offset_ps - early.max_offset_ps
        sides = (
            ClickTimes(a.pieces(span.start_ps, span.stop_ps)),
            ClickTimes(b.pieces(b_start_ps, self.b_stop_ps)),
        )
        return SearchWindow(span, *sides) if min(side.count for side in sides) >= _FEWEST_CLICKS else None


class Schedule:
    def __init__(
        self, region_at: Callable[[int], SearchRegion], longest_ps: int, earliest_ps: int | None
    ) -> None:
        self._region_at, self._longest_ps, self._earliest_ps = region_at, longest_ps, earliest_ps
        self._origin_ps: int | None = None
        self._tick = self._highest_rank = 0
        self.ended = False

    def wants(self, side: Side, a: EventBuffer, b: EventBuffer) -> bool:
        buffer = a if side == "a" else b
        if self.ended or buffer.ended:
            return False
        if (origin_ps := self._origin(a, b)) is None:
            return buffer.first_ps is None
        stop_ps = self._end_ps(self._stop_ps(origin_ps), a, b)
        return not buffer.covers(stop_ps if side == "a" else self._b_stop_ps(stop_ps, b))

    def next_tick(self, a: EventBuffer, b: EventBuffer, *, newest: bool) -> Tick | None:
        """None while its data is still to come. With `newest`, one tick stands for all that are due."""
        if self.ended:
            return None
        origin_ps = self._origin(a, b)
        if origin_ps is None or a.first_ps is None or b.first_ps is None:
            self.ended = any(side.ended and side.first_ps is None for side in (a, b))
            return None
        # Skip what has left the buffers.
        region = self._region_at(a.first_ps)
        kept_ps = max(a.first_ps, b.first_ps - region.offset_ps - region.max_offset_ps)
        if kept_ps > self._stop_ps(origin_ps):
            self._tick = (kept_ps - origin_ps) // TICK_PS + 1
        if not self._has_come(origin_ps, a, b):
            return None
        rank = self._tick & -self._tick
        if newest and self._tick:
            rank = self._skip_to_newest(origin_ps, a, b)

        number, stop_ps = self._tick, self._stop_ps(origin_ps)
        end_ps = self._end_ps(stop_ps, a, b)
        is_highest_yet = rank > self._highest_rank
        self.ended, self._tick, self._highest_rank = (
            end_ps < stop_ps,
            number + 1,
            max(rank, self._highest_rank),
        )
        data = Span(min(max(origin_ps, a.first_ps), end_ps), end_ps)
        return Tick(
            number=number,
            rank=rank,
            is_highest_yet=is_highest_yet,
            is_last=self.ended,
            data=data,
            b_stop_ps=self._b_stop_ps(end_ps, b),
        )

    def _has_come(self, origin_ps: int, a: EventBuffer, b: EventBuffer) -> bool:
        stop_ps = self._end_ps(self._stop_ps(origin_ps), a, b)
        return a.covers(stop_ps) and b.covers(self._b_stop_ps(stop_ps, b))

    def _skip_to_newest(self, origin_ps: int, a: EventBuffer, b: EventBuffer) -> int:
        """Returns a rank that makes up for those of the ticks passed over, and that reaches back to them."""
        first, rank = self._tick, 1
        while self._has_come(origin_ps, a, b):
            rank, stop_ps = max(rank, self._tick & -self._tick), self._stop_ps(origin_ps)
            self._tick += 1
            if self._end_ps(stop_ps, a, b) < stop_ps:
                break
        self._tick -= 1
        return max(rank, 1 << (self._tick - first).bit_length())

    def _origin(self, a: EventBuffer, b: EventBuffer) -> int | None:
        """The first instant of A's at which both sides can have data."""
        if self._origin_ps is None and a.first_ps is not None and b.first_ps is not None:
            origin_ps = a.first_ps if self._earliest_ps is None else max(a.first_ps, self._earliest_ps)
            region = self._region_at(origin_ps)
            b_first_ps = b.first_ps - region.offset_ps
            self._origin_ps = b_first_ps if b_first_ps > origin_ps + region.max_offset_ps else origin_ps
        return self._origin_ps

    def _stop_ps(self, origin_ps: int) -> int:
        return origin_ps + (self._tick * TICK_PS or TICK_PS // 2)

    def _b_stop_ps(self, stop_ps: int, b: EventBuffer) -> int:
        """How far B must have come for a window that ends at `stop_ps`."""
        region = self._region_at(stop_ps)
        b_stop_ps = stop_ps + region.offset_ps + min(region.max_offset_ps, self._longest_ps // 2)
        if self._tick or self._earliest_ps is not None or b.first_ps is None:
            return b_stop_ps
        # Sides that start together share their first second, whatever their clocks read.
        b_start_ps = max(b.first_ps, stop_ps - TICK_PS // 2 + region.offset_ps - region.max_offset_ps)
        return min(b_stop_ps, b_start_ps + TICK_PS * 9 // 10)

    def _end_ps(self, stop_ps: int, a: EventBuffer, b: EventBuffer) -> int:
        """`stop_ps`, or where the last pair can be if a side ends before that."""
        region = self._region_at(stop_ps)
        ends_ps = [stop_ps]
        if a.ended and a.complete_ps is not None:
            ends_ps.append(a.complete_ps)
        if b.ended and b.complete_ps is not None:
            ends_ps.append(b.complete_ps - region.offset_ps + region.max_offset_ps)
        return min(ends_ps)
