"""Which stretch of data is searched next.

The schedule follows the data's own time, so it does not depend on how the data arrives. After a
first look at half a second, second number n ends a window as long as the largest power of two in n:
1, 2, 1, 4, 1, 2, 1, 8 s. Fresh light is thus seen within a second, and faint light in the long windows.
"""

import math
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
class Slot:
    """A window that is due."""

    window: SearchWindow
    is_first: bool = False
    is_longest_yet: bool = False
    is_last: bool = False
    doublings_denied: int = 0
    """How often the window would have doubled again, if the buffer held that much."""


def moved_to(region: SearchRegion, t_ref_ps: int) -> SearchRegion:
    """The same clock relations, stated at another instant."""
    since_ps = t_ref_ps - region.t_ref_ps
    return attrs.evolve(
        region,
        t_ref_ps=t_ref_ps,
        offset_ps=region.offset_ps + round(region.frequency * since_ps),
        max_offset_ps=region.max_offset_ps + math.ceil(region.max_frequency * abs(since_ps)),
    )


class Schedule:
    def __init__(
        self, region_at: Callable[[int], SearchRegion], longest_ps: int, earliest_ps: int | None
    ) -> None:
        self._region_at, self._longest_ps, self._earliest_ps = region_at, longest_ps, earliest_ps
        self._origin_ps: int | None = None
        self._tick = 0
        self.ended = False

    def wants(self, side: Side, a: EventBuffer, b: EventBuffer) -> bool:
        buffer = a if side == "a" else b
        if self.ended or buffer.ended:
            return False
        if (origin_ps := self._origin(a, b)) is None:
            return buffer.first_ps is None
        stop_ps = self._stop_ps(origin_ps)
        return not buffer.covers(stop_ps if side == "a" else self._b_stop_ps(stop_ps, b))

    def next_slots(self, a: EventBuffer, b: EventBuffer) -> list[Slot] | None:
        """The windows of the next second, which may be none. None while its data is still to come."""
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
        stop_ps = self._stop_ps(origin_ps)
        b_stop_ps = self._b_stop_ps(stop_ps, b)
        if not (a.covers(stop_ps) and b.covers(b_stop_ps)):
            return None

        tick, end_ps = self._tick, self._end_ps(stop_ps, a, b)
        data = Span(max(origin_ps, a.first_ps), end_ps)
        self.ended, self._tick = end_ps < stop_ps, tick + 1
        if data.length_ps <= 0:
            return []
        ticks = tick & -tick
        wanted_ps = self._longest_ps if self.ended else max(ticks, 1) * TICK_PS
        span = data.part(end_ps, min(wanted_ps, self._longest_ps))
        slots = []
        # A long window takes a while, so light that has only just come gets its quick look first.
        if span.length_ps > 2 * TICK_PS and (
            fresh := self._window(data.part(end_ps, TICK_PS), a, b, b_stop_ps)
        ):
            slots.append(Slot(window=fresh))
        if window := self._window(span, a, b, b_stop_ps):
            slots.append(
                Slot(
                    window=window,
                    is_first=tick == 0,
                    is_longest_yet=0 < ticks == tick and not self.ended,
                    is_last=self.ended,
                    doublings_denied=math.ceil(math.log2(max(wanted_ps / self._longest_ps, 1))),
                )
            )
        return slots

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

    def _window(self, span: Span, a: EventBuffer, b: EventBuffer, b_stop_ps: int) -> SearchWindow | None:
        early = self._region_at(span.start_ps)
        b_start_ps = span.start_ps + early.offset_ps - early.max_offset_ps
        a_clicks, b_clicks = (
            ClickTimes(a.pieces(span.start_ps, span.stop_ps)),
            ClickTimes(b.pieces(b_start_ps, b_stop_ps)),
        )
        return (
            SearchWindow(span, a_clicks, b_clicks)
            if min(a_clicks.count, b_clicks.count) >= _FEWEST_CLICKS
            else None
        )
