"""Which searches each window gets, cheapest first, handed out in pieces of bounded work."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search.candidate import Candidate
from pairlock.sync.search.clicks import SearchWindow
from pairlock.sync.search.coarse_offset import Steps, joint_rung, nearby_rung, paper_rung, useful_grids
from pairlock.sync.search.comb import singles_period_ps
from pairlock.sync.search.explain import explain
from pairlock.sync.search.inquiry import Inquiry
from pairlock.sync.search.outcome import Lock, Refusal, SearchPass, SearchRegion
from pairlock.sync.search.schedule import TICK_PS, Schedule, Slot, moved_to
from pairlock.sync.search.threads import SearchCancelled, SearchThreads
from pairlock.sync.settings import Method, Side
from pairlock.sync.states import State

# No search is started that would take more CPU time than about this, or than so many times its data.
_MAX_COST_S = 300.0
_MAX_COST_PER_DATA_S = 20.0
_COST_PER_DATA_S = 0.08  # With windows of every length, this leaves a live node most of a core.
_LONGEST_YET_FACTOR = 4
_MAX_EXTRA_DEPTH = 4
_RESTLESS_PER_S = 3e-9


class Attempt:
    """One bounded piece of a search. It holds its own view of the data, so any thread may run it."""

    def __init__(self, steps: Steps, inquiry: Inquiry) -> None:
        self.steps = steps
        self._inquiry = inquiry
        self.stages: list[tuple[State, str]] = []
        self.rung: SearchPass | None = None
        self.lock: Lock | None = None
        self.cost_s = 0.05

    def run(self, cancelled: Callable[[], bool]) -> None:
        self._inquiry.stages, self._inquiry.threads.cancelled = self.stages, cancelled
        try:
            self.rung = next(self.steps)
        except StopIteration as end:
            self.lock = end.value
        except SearchCancelled:
            pass


class Planner:
    """Hands out attempts as data comes. It never gives up until a side has ended.

    `span_ps` is the most data that the buffers hold. `likely` says where a saved or coasting model puts
    the peak at an instant. With `start_ps` too, this is a search after a loss, from that instant on.
    """

    def __init__(
        self,
        region: SearchRegion,
        *,
        method: Method,
        threads: int | None,
        span_ps: int,
        start_ps: int | None = None,
        likely: Callable[[int], SearchRegion] | None = None,
        narrowed: Callable[[int, int], SearchRegion | None] | None = None,
        effort: float = 1.0,
        live: bool = False,
        chances: int = 1,
    ) -> None:
        self.effort, self.live, self.chances = effort, live, chances
        self._region, self._method, self._likely = region, method, likely
        self._is_relock = start_ps is not None and likely is not None
        self._longest_ps = max(span_ps // 2, int(0.9 * span_ps) - 4 * region.max_offset_ps)
        self._schedule = Schedule(self._whole_region, self._longest_ps, start_ps)
        self._inquiry = Inquiry(SearchThreads(threads))
        self._due: deque[Steps] = deque()
        self._deep: deque[Steps] = deque()
        """Long searches, which give way to every window that falls due."""
        self._kept_ps: Callable[[], int | None] = lambda: None
        self._sample: SearchWindow | None = None
        self._deepest: SearchPass | None = None
        self.rung: SearchPass | None = None

    @property
    def exhausted(self) -> bool:
        return self._schedule.ended and not self._due and not self._deep

    def wants(self, side: Side, a: EventBuffer, b: EventBuffer) -> bool:
        return not self._due and not self._deep and self._schedule.wants(side, a, b)

    def next_attempt(self, a: EventBuffer, b: EventBuffer) -> Attempt | None:
        self._kept_ps = lambda: a.first_ps
        while not self._due and (slots := self._schedule.next_slots(a, b)) is not None:
            for slot in slots:
                self._plan(slot)
        queue = self._due or self._deep
        return Attempt(queue[0], self._inquiry) if queue else None

    def conclude(self, attempt: Attempt) -> Lock | None:
        if rung := attempt.rung:
            self.rung = rung
            weakest_per_s = self._deepest.weakest_pairs_per_s if self._deepest else math.inf
            if rung.share_done == 1 and rung.weakest_pairs_per_s < weakest_per_s:
                self._deepest = rung
            return None
        (self._due if attempt.steps in self._due else self._deep).remove(attempt.steps)
        lock, kept_ps = attempt.lock, self._kept_ps()
        if lock and kept_ps is not None and kept_ps > lock.start_ps:
            # A long search has outlived its data. Its answer makes the next window easy.
            self._likely = partial(_predicted, lock)
            return None
        return lock

    @property
    def latest(self) -> SearchPass | None:
        return self.rung

    @property
    def deepest(self) -> SearchPass | None:
        return self._deepest

    def candidate_from(self, attempt: Attempt) -> Candidate | None:
        lock = self.conclude(attempt)
        return Candidate("a peak stands out", lock) if lock else None

    def accepts(self, lock: Lock) -> bool:
        return True

    def refusal(self) -> Refusal:
        sample, deepest, period_ps = self._sample, self._deepest, self._inquiry.period_ps
        if sample and not period_ps:
            period_ps = singles_period_ps(sample.a) or singles_period_ps(sample.b)
        return Refusal(
            reason=explain(self._region, self._method, sample, deepest, period_ps, self._inquiry.too_wide_ps),
            weakest_pairs_per_s=deepest.weakest_pairs_per_s if deepest else None,
            period_ps=period_ps,
            peak=self._inquiry.rejected,
        )

    def _whole_region(self, t_a_ps: int) -> SearchRegion:
        """It follows a coasting model. Without one it widens as the clocks may part, to twice its size."""
        region = self._region
        if self._is_relock and self._likely:
            centre_ps = moved_to(self._likely(t_a_ps), t_a_ps).offset_ps
            return attrs.evolve(region, t_ref_ps=t_a_ps, offset_ps=centre_ps)
        most_ps = 2 * region.max_offset_ps + int(region.max_frequency * self._longest_ps)
        moved = moved_to(region, t_a_ps)
        return attrs.evolve(moved, max_offset_ps=min(moved.max_offset_ps, most_ps))

    def _plan(self, slot: Slot) -> None:
        """Queue the searches of one window: the likely places, then the whole region."""
        window, inquiry = slot.window, self._inquiry
        if window.span.length_ps <= TICK_PS or not self._sample:
            self._sample = window
        whole = self._whole_region(window.span.middle_ps)
        regions = [whole]
        if self._likely:
            likely = self._likely(window.span.stop_ps)
            self._due.append(nearby_rung(inquiry, window, likely))
            if likely.max_frequency < whole.max_frequency / 2:
                # A clock that steps keeps its frequency, so after a loss the rest is tried only now and then.
                stepped = attrs.evolve(whole, frequency=likely.frequency, max_frequency=likely.max_frequency)
                is_long = window.span.length_ps > 2 * TICK_PS or slot.is_last
                regions = [stepped, whole] if is_long or not self._is_relock else [stepped]
        if self._method == "paper" or (slot.is_first and not self._is_relock):
            self._due.append(paper_rung(inquiry, window, whole))
        if self._method == "paper":
            return
        budget_s = _COST_PER_DATA_S * window.span.length_s
        if self._is_relock:
            budget_s /= 2  # An outage may last for days, and two regions share the time.
        elif slot.is_longest_yet:
            budget_s *= _LONGEST_YET_FACTOR
        most_s = min(_MAX_COST_S, _MAX_COST_PER_DATA_S * max(window.span.length_s, 1))
        for region in regions:
            grids = [grid for grid in useful_grids(window, region) if grid.cost_s <= most_s]
            within = max(1, sum(grid.cost_s <= budget_s for grid in grids))
            self._due.extend(joint_rung(inquiry, window, grid) for grid in grids[within - 1 : within])
            deeper = [joint_rung(inquiry, window, grid) for grid in grids[within:] if region is whole]
            if slot.is_last:
                self._deep = deque([] if self._is_relock else deeper)
            elif not self._deep:
                self._deep.extend(deeper[: min(slot.doublings_denied, _MAX_EXTRA_DEPTH)][-1:])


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
