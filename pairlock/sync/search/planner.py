"""One search in one place: it plans the passes as data comes, and hands them out in bounded pieces."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search import budget, long_record
from pairlock.sync.search.candidate import Candidate, SearchNotes
from pairlock.sync.search.choice import MAIN_EFFORT, PlanChooser
from pairlock.sync.search.clicks import SearchWindow, Span
from pairlock.sync.search.coarse_offset import CoarseSearch, Steps
from pairlock.sync.search.comb import singles_period_ps
from pairlock.sync.search.explain import Searching, explain
from pairlock.sync.search.long_record import LongRecord
from pairlock.sync.search.outcome import Lock, Refusal, SearchPass, SearchRegion
from pairlock.sync.search.plans import Workload
from pairlock.sync.search.schedule import TICK_PS, Schedule, Tick
from pairlock.sync.search.threads import SearchCancelled, SearchThreads
from pairlock.sync.settings import Method, Side

_QUICK_S = 0.25  # A longer pass gives way to the looks at new data.
_PIECE_S = 0.5
_MAX_WAITING_PASSES = 6
_EAGER_TICKS, _SELDOM_TICKS = 16, 3
_EVERY_FREQUENCY_TICKS = 4
_LONG_RECORD_BUFFERS = 5
_RESTLESS_PER_S = 3e-9
_REFUSAL_TICKS = 32

RegionFor = Callable[[Span], SearchRegion]
_View = tuple[CoarseSearch, Workload]


@attrs.frozen(eq=False)
class _Pass:
    steps: Steps
    cost_s: float


class Attempt:
    """One bounded piece of a pass. It holds its own view of the data, so any thread may run it."""

    def __init__(self, of: _Pass, threads: SearchThreads) -> None:
        self.of, self._threads = of, threads
        self.cost_s = min(of.cost_s, _PIECE_S)
        self.outcome: SearchPass | Candidate | None = None
        """None once the pass has ended, or was cancelled."""

    def run(self, cancelled: Callable[[], bool]) -> None:
        self._threads.cancelled = cancelled
        try:
            self._threads.checkpoint()
            self.outcome = next(self.of.steps, None)
        except SearchCancelled:
            self.outcome = None


class Planner:
    """Hands out attempts as data comes. It never gives up until a side has ended.

    `span_ps` is the most data that the buffers hold. `likely` says where a saved or coasting model puts
    the peak at an instant. With `start_ps` too, this is a search after a loss, from that instant on.
    `narrowed` gives the region for each window in place of `region`, or None to leave the window out.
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
        self.effort = effort
        """This search's share of the processor time, where several places are searched."""
        self.chances = chances
        """How many places those are."""
        self.live = live
        """Whether the sources cannot wait. The newest data then comes first."""
        self.latest: SearchPass | None = None
        self.deepest: SearchPass | None = None

        self._region, self._method, self._likely, self._narrowed = region, method, likely, narrowed
        self._is_relock = start_ps is not None and likely is not None
        self._longest_ps = max(span_ps // 2, int(0.9 * span_ps) - 4 * region.max_offset_ps)
        self._schedule = Schedule(self._whole_region, self._longest_ps, start_ps)
        self._notes, self._threads = SearchNotes(), SearchThreads(threads)
        self._records = tuple(LongRecord(_LONG_RECORD_BUFFERS * span_ps) for _ in "ab")
        self._due: deque[_Pass] = deque()
        self._deep: deque[_Pass] = deque()
        self._chooser = PlanChooser(method, is_relock=self._is_relock)
        self._a: EventBuffer | None = None
        self._sample: SearchWindow | None = None
        self._longest_load: Workload | None = None
        self._ticks = 0
        self._last_tick: Tick | None = None
        self._refused: tuple[object, Refusal] | None = None

    @property
    def exhausted(self) -> bool:
        return self._schedule.ended and not self._due and not self._deep

    @property
    def _pace(self) -> int:
        return 1 if self.live else budget.RECORDED_PACE

    def wants(self, side: Side, a: EventBuffer, b: EventBuffer) -> bool:
        return not self._due and not self._deep and self._schedule.wants(side, a, b)

    def next_attempt(self, a: EventBuffer, b: EventBuffer) -> Attempt | None:
        self._a, self._notes.searches = a, self.chances
        # On data that can wait, passes run in one order however it arrives.
        while not self._due and (self.live or not self._deep):
            if (tick := self._schedule.next_tick(a, b, newest=self.live)) is None:
                break
            self._plan(tick, a, b)
        if self._last_tick and self._notes.period_ps and not self._chooser.period_ps:
            # A comb has shown in the last passes. Its slope is a better use of the time that they had left.
            self._deep = deque(islice(self._deep, 1))
            self._plan(self._last_tick, a, b)
        queue = self._due or self._deep
        return Attempt(queue[0], self._threads) if queue else None

    def candidate_from(self, attempt: Attempt) -> Candidate | None:
        """Take in an attempt that has run. After a candidate, its pass goes on where it was."""
        outcome = attempt.outcome
        if isinstance(outcome, Candidate):
            return outcome
        if outcome:
            self.latest = outcome
            weakest_per_s = self.deepest.weakest_pairs_per_s if self.deepest else math.inf
            if outcome.share_done == 1 and outcome.weakest_pairs_per_s < weakest_per_s:
                self.deepest = outcome
        if outcome is None or outcome.share_done == 1:
            (self._due if attempt.of in self._due else self._deep).remove(attempt.of)
        return None

    def accepts(self, lock: Lock) -> bool:
        """False if a long pass has outlived its data. Its answer then makes the next windows easy."""
        if self._a is None or self._a.first_ps is None or self._a.first_ps <= lock.start_ps:
            return True
        self._likely = partial(_predicted, lock)
        self._deep.clear()
        return False

    def refusal(self) -> Refusal:
        notes, sample = self._notes, self._sample
        # A status may ask every second, and the advice takes some planning.
        news = (self.deepest, notes.period_ps, notes.too_wide_ps, notes.near_miss, sample is None)
        key = (*news, self._ticks // _REFUSAL_TICKS, self.exhausted)
        if self._refused is None or self._refused[0] != key:
            period_ps = notes.period_ps
            if sample and not period_ps:
                period_ps = singles_period_ps(sample.a) or singles_period_ps(sample.b)
            load, budget_s = self._longest_load, self._chooser.deepest_budget_s
            searching = Searching(load, budget_s, self._longest_ps) if load else None
            refusal = Refusal(
                reason=explain(self._region, self._method, searching, self.deepest, notes, period_ps),
                weakest_pairs_per_s=self.deepest.weakest_pairs_per_s if self.deepest else None,
                period_ps=period_ps,
                peak=notes.rejected,
            )
            self._refused = key, refusal
        return self._refused[1]

    def _whole_region(self, t_a_ps: int) -> SearchRegion:
        """It follows a coasting model. Without one it widens as the clocks may part, to twice its size."""
        region = self._region
        if self._is_relock and self._likely and not self._narrowed:
            return attrs.evolve(region, t_ref_ps=t_a_ps, offset_ps=self._likely(t_a_ps).at(t_a_ps).offset_ps)
        most_ps = 2 * region.max_offset_ps + int(region.max_frequency * self._longest_ps)
        moved = region.at(t_a_ps)
        return attrs.evolve(moved, max_offset_ps=min(moved.max_offset_ps, most_ps))

    def _plan(self, tick: Tick, a: EventBuffer, b: EventBuffer) -> None:
        """Queue a quick look at the newest data, and then a deeper one at a longer window."""
        self._ticks, self._chooser.period_ps = tick.number, self._notes.period_ps
        self._last_tick = tick if tick.is_last else None
        if tick.data.length_ps <= 0:
            return
        is_main = self.effort >= MAIN_EFFORT
        if is_main or tick.number < _EAGER_TICKS or tick.is_last or tick.number % _SELDOM_TICKS == 0:
            # Side lines have wide ranges of offsets, for which a longer window is the cheaper one.
            self._look_quickly(tick, self._view(tick, (1 if is_main else 2) * TICK_PS, a, b))
        if self._keeps_long_record():
            self._records[0].extend(a, tick.data.stop_ps)
            self._records[1].extend(b, tick.b_stop_ps)
        if tick.rank > 1 or tick.is_highest_yet or tick.is_last:
            length_ps = self._longest_ps if tick.is_last else min(tick.rank * TICK_PS, self._longest_ps)
            self._look_deeply(tick, self._view(tick, length_ps, a, b))

    def _view(self, tick: Tick, length_ps: int, a: EventBuffer, b: EventBuffer) -> _View | None:
        span = tick.newest(length_ps)
        region_for: RegionFor = self._whole_region_for
        if self._narrowed:
            if (narrow := self._narrowed(span.start_ps, span.stop_ps)) is None:
                return None
            self._region, region_for = narrow, partial(_for_span, narrow)
        elif self._is_relock:
            region_for = partial(_for_span, self._whole_region_for(span))
        if (window := tick.window(span, region_for(span), a, b)) is None:
            return None
        self._notes.looks += 1
        load = Workload(span, partial(_where_data_meet, region_for, window), window.a.per_s, window.b.per_s)
        return CoarseSearch(window, self._notes, self._threads), load

    def _whole_region_for(self, span: Span) -> SearchRegion:
        return self._whole_region(span.middle_ps)

    def _look_quickly(self, tick: Tick, view: _View | None) -> None:
        if view is None:
            return
        search, load = view
        self._sample, self._longest_load = search.window, self._longest_load or load
        if self._likely:
            self._due.append(_Pass(search.nearby_pass(self._likely(load.span.stop_ps)), budget.QUICK_LOOK_S))
        # A clock that steps keeps its frequency, so after a loss the others are tried only now and then.
        if self._is_relock and tick.number % _EVERY_FREQUENCY_TICKS:
            load = self._at_likely_frequency(load) or load
        for plan in self._chooser.quick(tick, load, self.effort, self._pace):
            self._due.append(_Pass(search.steps(plan, self._chooser.width_ps), plan.cost_s))

    def _look_deeply(self, tick: Tick, view: _View | None) -> None:
        if view is None:
            return
        search, load = view
        narrower, wanted_ps = list(self._narrower(load)), int(tick.seconds * TICK_PS)
        if wanted_ps > self._longest_ps and self._keeps_long_record():
            a, b = (record.snapshot() for record in self._records)
            if a and b:
                long_span = Span(max(a.first_ps, tick.data.stop_ps - wanted_ps), tick.data.stop_ps)
                search, load = attrs.evolve(search, long=(a, b)), attrs.evolve(load, long_span=long_span)
        if tick.is_highest_yet or tick.is_last:
            self._longest_load = narrower[0] if narrower and self._notes.tooth else load
        for plan in self._chooser.deep(tick, load, narrower, self.effort, self._pace):
            queue = self._due if plan.cost_s <= _QUICK_S else self._deep
            queue.append(_Pass(search.steps(plan, self._chooser.width_ps), plan.cost_s))
        while self.live and not tick.is_last and len(self._deep) > _MAX_WAITING_PASSES:
            del self._deep[1]  # The machine is too slow for them all, and each holds on to its data.

    def _narrower(self, load: Workload) -> Iterator[Workload]:
        """The same window, with the regions that a model or a comb points to."""
        span = load.span
        if self._likely:
            likely = self._likely(span.stop_ps)
            if likely.max_offset_ps < load.region.max_offset_ps / 4:
                yield attrs.evolve(load, region_for=partial(_for_span, likely))
            if stepped := self._at_likely_frequency(load):
                yield stepped
        elif tooth := self._notes.tooth:
            since_s = (span.stop_ps - tooth.span.middle_ps) / PS_PER_S
            error = 4 * tooth.width_ps / tooth.span.length_ps + _RESTLESS_PER_S * since_s
            if combed := _at_frequency(load, tooth.path.frequency, error):
                yield combed

    def _at_likely_frequency(self, load: Workload) -> Workload | None:
        likely = self._likely(load.span.stop_ps) if self._likely else load.region
        return _at_frequency(load, likely.frequency, likely.max_frequency)

    def _keeps_long_record(self) -> bool:
        """It is for one search over wide limits, on light that is dim enough for it to hold much more."""
        if self._is_relock or self._narrowed or self._method == "paper" or not self._sample:
            return False
        clicks = max(self._sample.a.per_s, self._sample.b.per_s) * self._longest_ps / PS_PER_S
        is_wide = self._region.max_frequency * self._longest_ps > 16 * long_record.MIN_BIN_PS
        return is_wide and self.effort >= MAIN_EFFORT and 2 * clicks < long_record.MAX_CLICKS


def _for_span(region: SearchRegion, span: Span) -> SearchRegion:
    return region.at(span.middle_ps)


def _where_data_meet(region_for: RegionFor, window: SearchWindow, span: Span) -> SearchRegion:
    """Limits far wider than the data are long hold mostly offsets at which the sides share no time."""
    region = region_for(span)
    slack_ps = round((abs(region.frequency) + region.max_frequency) * span.length_ps)
    low_ps = max(region.offset_ps - region.max_offset_ps, window.b.first_ps - span.stop_ps - slack_ps)
    high_ps = min(region.offset_ps + region.max_offset_ps, window.b.last_ps - span.start_ps + slack_ps)
    if not 0 < high_ps - low_ps < region.max_offset_ps:
        return region
    return attrs.evolve(region, offset_ps=(low_ps + high_ps) // 2, max_offset_ps=(high_ps - low_ps) // 2)


def _at_frequency(load: Workload, frequency: float, max_frequency: float) -> Workload | None:
    """All offsets at a known frequency, if that is much less than the whole region."""
    if max_frequency >= load.region.max_frequency / 2:
        return None
    region = attrs.evolve(load.region, frequency=frequency, max_frequency=max_frequency)
    return attrs.evolve(load, region_for=partial(_for_span, region))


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
