"""Which search to run on which data, cheapest first.

The schedule follows the data's own time, so it does not depend on how the data arrives. After a
first look at half a second, second number n ends a window as long as the largest power of two in n:
1, 2, 1, 4, 1, 2, 1, 8 s. Fresh light is thus seen within a second, and faint light in the long windows.
Windows longer than the buffer become deeper searches, which run in between.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search.clicks import Clicks, Span, Window
from pairlock.sync.search.comb import singles_period_ps
from pairlock.sync.search.crew import Crew, SearchCancelled
from pairlock.sync.search.explain import explain
from pairlock.sync.search.grid import Grid, grids
from pairlock.sync.search.inquiry import Inquiry
from pairlock.sync.search.outcome import Lock, Refusal, Rung, SearchRegion
from pairlock.sync.search.rungs import Steps, joint_rung, nearby_rung, paper_rung
from pairlock.sync.settings import Method, Side
from pairlock.sync.states import State

TICK_PS = PS_PER_S
MAX_RUNG_COST_S = 300.0
"""No deeper search is started than one that takes about this much CPU time."""

_COST_PER_DATA_S = 0.08  # Leaves a live node most of a core.
_FEWEST_CLICKS = 16
_RESTLESS_PER_S = 3e-9


class Attempt:
    """One bounded piece of a search. It holds its own view of the data, so any thread may run it."""

    def __init__(self, steps: Steps, inquiry: Inquiry) -> None:
        self.steps = steps
        self._inquiry = inquiry
        self.stages: list[tuple[State, str]] = []
        self.rung: Rung | None = None
        self.lock: Lock | None = None

    def run(self, cancelled: Callable[[], bool]) -> None:
        self._inquiry.stages, self._inquiry.crew.cancelled = self.stages, cancelled
        try:
            self.rung = next(self.steps)
        except StopIteration as end:
            self.lock = end.value
        except SearchCancelled:
            pass


class Ladder:
    """Hands out attempts as data comes. It never gives up until a side has ended."""

    def __init__(
        self,
        region: SearchRegion,
        *,
        method: Method,
        threads: int | None,
        span_ps: int,
        start_ps: int | None = None,
        likely: Callable[[int], SearchRegion] | None = None,
    ) -> None:
        self._region, self._method, self._likely = region, method, likely
        self._is_relock = start_ps is not None and likely is not None
        self._earliest_ps = start_ps
        self._lookahead_ps = span_ps // 3
        self._longest_ps = max(span_ps // 2, int(0.9 * span_ps) - 4 * region.max_offset_ps)
        self._inquiry = Inquiry(Crew(threads))
        self._a: EventBuffer | None = None
        self._origin_ps: int | None = None
        self._tick = 0
        self._due: deque[Steps] = deque()
        self._deep: deque[Steps] = deque()
        self._data_ended = False
        self._last_window: Window | None = None
        self._deepest: Rung | None = None
        self.rung: Rung | None = None

    @property
    def exhausted(self) -> bool:
        return self._data_ended and not self._due and not self._deep

    def wants(self, side: Side, a: EventBuffer, b: EventBuffer) -> bool:
        buffer = a if side == "a" else b
        if buffer.ended or self._due or self._deep or self._data_ended:
            return False
        if not self._has_origin(a, b):
            return buffer.first_ps is None
        return not _reaches(buffer, self._needed_ps(a, b)[side])

    def next_attempt(self, a: EventBuffer, b: EventBuffer) -> Attempt | None:
        self._a = a
        while not self._due and not self._data_ended and self._plan_next_window(a, b):
            pass
        queue = self._due or self._deep
        return Attempt(queue[0], self._inquiry) if queue else None

    def conclude(self, attempt: Attempt) -> Lock | None:
        if attempt.rung is None:
            (self._due if attempt.steps in self._due else self._deep).remove(attempt.steps)
            lock = attempt.lock
            if lock and self._a and (self._a.first_ps or 0) > lock.start_ps:
                # A long search outlived its data. Its answer makes the next window easy.
                self._likely = partial(_predicted, lock)
                return None
            return lock
        self.rung = rung = attempt.rung
        if rung.share_done == 1 and rung.weakest_pairs_per_s < (
            self._deepest.weakest_pairs_per_s if self._deepest else math.inf
        ):
            self._deepest = rung
        return None

    def refusal(self) -> Refusal:
        inquiry, window = self._inquiry, self._last_window
        period_ps = inquiry.period_ps
        if window and not period_ps:
            period_ps = singles_period_ps(window.a) or singles_period_ps(window.b)
        return Refusal(
            reason=explain(self._region, self._method, window, self._deepest, period_ps),
            weakest_pairs_per_s=self._deepest.weakest_pairs_per_s if self._deepest else None,
            period_ps=period_ps,
            peak=inquiry.rejected,
        )

    def _has_origin(self, a: EventBuffer, b: EventBuffer) -> bool:
        """Start where both sides can have data."""
        if self._origin_ps is None and a.first_ps is not None and b.first_ps is not None:
            origin_ps = a.first_ps if self._earliest_ps is None else max(a.first_ps, self._earliest_ps)
            region = self._full_region(origin_ps)
            b_first_ps = b.first_ps - region.offset_ps
            self._origin_ps = b_first_ps if b_first_ps > origin_ps + region.max_offset_ps else origin_ps
        return self._origin_ps is not None

    def _full_region(self, t_a_ps: int) -> SearchRegion:
        """The whole region at an instant. It widens as the clocks may have parted, to twice its size."""
        region = self._region
        if self._is_relock and self._likely:
            likely = _moved_to(self._likely(t_a_ps), t_a_ps)
            return attrs.evolve(region, t_ref_ps=t_a_ps, offset_ps=likely.offset_ps)
        most_ps = 2 * region.max_offset_ps + int(region.max_frequency * self._longest_ps)
        moved = _moved_to(region, t_a_ps)
        return attrs.evolve(moved, max_offset_ps=min(moved.max_offset_ps, most_ps))

    def _stop_ps(self) -> int:
        assert self._origin_ps is not None
        return self._origin_ps + (self._tick * TICK_PS or TICK_PS // 2)

    def _needed_ps(self, a: EventBuffer, b: EventBuffer) -> dict[Side, int]:
        """How far each side must have come for the next window."""
        stop_ps = self._stop_ps()
        region = self._full_region(stop_ps)
        b_stop_ps = stop_ps + region.offset_ps + min(region.max_offset_ps, self._lookahead_ps)
        if self._tick == 0 and self._earliest_ps is None and b.first_ps is not None:
            # Sides that start together share their first second, whatever their clocks read.
            b_start_ps = max(b.first_ps, stop_ps - TICK_PS // 2 + region.offset_ps - region.max_offset_ps)
            b_stop_ps = min(b_stop_ps, b_start_ps + TICK_PS * 9 // 10)
        return {"a": stop_ps, "b": b_stop_ps}

    def _plan_next_window(self, a: EventBuffer, b: EventBuffer) -> bool:
        """Queue the searches of the next window. False while its data is still to come."""
        if not self._has_origin(a, b):
            self._data_ended = any(side.ended and side.first_ps is None for side in (a, b))
            return False
        assert self._origin_ps is not None and a.first_ps is not None and b.first_ps is not None
        # Skip the windows that have left the buffers, or that fall in a gap of one side.
        kept_ps = max(
            a.first_ps, b.first_ps - self._full_region(a.first_ps).offset_ps - 2 * self._region.max_offset_ps
        )
        if kept_ps > self._stop_ps():
            self._tick = (kept_ps - self._origin_ps) // TICK_PS + 1
        needed_ps = self._needed_ps(a, b)
        if not all(side.ended or _reaches(side, needed_ps[name]) for name, side in _named(a, b)):
            return False
        stop_ps, end_ps = self._stop_ps(), self._end_ps(a, b)
        start_ps = max(self._origin_ps, a.first_ps)
        if end_ps < stop_ps:
            self._data_ended = True
            self._plan_end(Span(start_ps, end_ps), a, b)
            return True
        ticks = self._tick & -self._tick
        span = Span(max(start_ps, stop_ps - min(max(ticks, 1) * TICK_PS, self._longest_ps)), stop_ps)
        if window := self._window(span, a, b, needed_ps["b"]):
            self._plan(
                window, is_first=self._tick == 0, is_longest_yet=ticks == self._tick, is_long=ticks >= 4
            )
            deeper = int(math.log2(max(1, 2 * ticks * TICK_PS / self._longest_ps)))
            if deeper and not self._deep:
                self._deep.extend(self._deeper(window, 4)[:deeper][-1:])
        self._tick += 1
        return True

    def _end_ps(self, a: EventBuffer, b: EventBuffer) -> int:
        """Where, on A's clock, the last pair can be. Past the next window if that is not known yet."""
        stop_ps = self._stop_ps()
        region = self._full_region(stop_ps)
        ends_ps = [stop_ps]
        if a.ended and a.complete_ps is not None:
            ends_ps.append(a.complete_ps)
        if b.ended and b.complete_ps is not None:
            ends_ps.append(b.complete_ps - region.offset_ps + region.max_offset_ps)
        return min(ends_ps)

    def _window(
        self, span: Span, a: EventBuffer, b: EventBuffer, b_stop_ps: int | None = None
    ) -> Window | None:
        if span.length_ps <= 0:
            return None
        early, late = self._full_region(span.start_ps), self._full_region(span.stop_ps)
        b_start_ps = span.start_ps + early.offset_ps - late.max_offset_ps
        if b_stop_ps is None:
            b_stop_ps = span.stop_ps + late.offset_ps + late.max_offset_ps
        window = Window(
            span, Clicks(a.pieces(span.start_ps, span.stop_ps)), Clicks(b.pieces(b_start_ps, b_stop_ps))
        )
        if min(window.a.count, window.b.count) < _FEWEST_CLICKS:
            return None
        if span.length_ps <= TICK_PS or self._last_window is None:
            self._last_window = window
        return window

    def _plan(self, window: Window, *, is_first: bool, is_longest_yet: bool, is_long: bool) -> None:
        """Queue the searches of one window: the likely places, then the whole region."""
        span, inquiry = window.span, self._inquiry
        full = self._full_region(span.middle_ps)
        budget_s = (
            _COST_PER_DATA_S
            * span.length_s
            * (4 if is_longest_yet and not self._is_relock and not is_first else 1)
        )
        regions = [full]
        if self._likely:
            likely = self._likely(span.stop_ps)
            self._due.append(nearby_rung(inquiry, window, likely))
            # A clock that steps keeps its frequency.
            stepped = attrs.evolve(full, frequency=likely.frequency, max_frequency=likely.max_frequency)
            is_narrower = likely.max_frequency < full.max_frequency / 2
            regions = [stepped] * is_narrower + [full] * (is_long or not is_narrower or not self._is_relock)
        if self._method == "paper" or (is_first and not self._is_relock):
            self._due.append(paper_rung(inquiry, window, full))
        if self._method == "joint":
            for region in regions:
                if grid := _finest_within(grids(span, region), budget_s):
                    self._due.append(joint_rung(inquiry, window, grid))

    def _deeper(self, window: Window, done_factor: float) -> list[Steps]:
        """The searches of a window that cost more than it has had, in rising order."""
        if self._method != "joint":
            return []
        span = window.span
        done_s = done_factor * _COST_PER_DATA_S * span.length_s
        deeper = grids(span, self._full_region(span.middle_ps))
        return [
            joint_rung(self._inquiry, window, grid)
            for grid in deeper
            if done_s < grid.cost_s <= MAX_RUNG_COST_S
        ]

    def _plan_end(self, data: Span, a: EventBuffer, b: EventBuffer) -> None:
        """No more data will come: search the last of it, then all of it, ever deeper."""
        self._deep.clear()
        if data.length_ps > 2 * TICK_PS and (tail := self._window(data.part(data.stop_ps, TICK_PS), a, b)):
            self._plan(tail, is_first=False, is_longest_yet=False, is_long=True)
        if data.length_ps > 0 and (window := self._window(data.part(data.stop_ps, self._longest_ps), a, b)):
            self._plan(window, is_first=self._tick == 0, is_longest_yet=False, is_long=True)
            if not self._is_relock:
                self._deep.extend(self._deeper(window, 1))


def _named(a: EventBuffer, b: EventBuffer) -> tuple[tuple[Side, EventBuffer], ...]:
    return ("a", a), ("b", b)


def _reaches(buffer: EventBuffer, t_ps: int) -> bool:
    return buffer.complete_ps is not None and buffer.complete_ps >= t_ps


def _moved_to(region: SearchRegion, t_ref_ps: int) -> SearchRegion:
    since_ps = t_ref_ps - region.t_ref_ps
    return attrs.evolve(
        region,
        t_ref_ps=t_ref_ps,
        offset_ps=region.offset_ps + round(region.frequency * since_ps),
        max_offset_ps=region.max_offset_ps + math.ceil(region.max_frequency * abs(since_ps)),
    )


def _predicted(lock: Lock, t_a_ps: int) -> SearchRegion:
    """Where an old lock puts the peak, allowing for a restless crystal since."""
    since_ps = abs(t_a_ps - lock.t_ref_ps)
    max_frequency = 5 * lock.sigma_frequency + _RESTLESS_PER_S * since_ps / PS_PER_S
    return SearchRegion(
        t_ref_ps=t_a_ps,
        offset_ps=lock.offset_ps + round(lock.frequency * (t_a_ps - lock.t_ref_ps)),
        max_offset_ps=round(max_frequency * since_ps),
        frequency=lock.frequency,
        max_frequency=max_frequency,
    )


def _finest_within(choices: Iterator[Grid], budget_s: float) -> Grid | None:
    """The finest grid within the budget, or else the cheapest."""
    ordered = list(choices)
    return next(
        (grid for grid in reversed(ordered) if grid.cost_s <= budget_s), ordered[0] if ordered else None
    )
