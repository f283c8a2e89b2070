"""Which passes each window gets, chosen by predicted cost and handed out in pieces of bounded work."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search import budget, long_record, plans
from pairlock.sync.search.candidate import Candidate, Findings
from pairlock.sync.search.clicks import ClickStream, SearchWindow, Span
from pairlock.sync.search.coarse_offset import CoarseSearch, Steps
from pairlock.sync.search.comb import singles_period_ps
from pairlock.sync.search.explain import Searching, explain
from pairlock.sync.search.long_record import LongRecord
from pairlock.sync.search.outcome import Lock, Refusal, SearchPass, SearchRegion
from pairlock.sync.search.plans import USUAL_WIDTH_PS, GridPlan, PaperPlan, Workload
from pairlock.sync.search.schedule import TICK_PS, Schedule, Tick
from pairlock.sync.search.threads import SearchCancelled, SearchThreads
from pairlock.sync.settings import Method, Side

# The peak's width is not known, so a share of the time goes to slow detectors and to very sharp ones.
_OTHER_WIDTHS_PS, _OTHER_WIDTHS_SHARE = (100_000.0, 200.0), 1 / 8
_WORTHWHILE_GAIN = 1.2
_QUICK_S = 0.25  # A longer pass gives way to the looks at new data.
_PIECE_S = 0.5
_MAX_WAITING_PASSES = 6
_MAX_PAPER_S = 0.1
_MAIN_EFFORT = 0.3
_EAGER_TICKS, _SELDOM_TICKS = 16, 3
_LONG_RECORD_BUFFERS = 5
_RESTLESS_PER_S = 3e-9
_REFUSAL_TICKS = 32

RegionFor = Callable[[Span], SearchRegion]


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
        self._findings, self._threads = Findings(), SearchThreads(threads)
        self._records = tuple(LongRecord(_LONG_RECORD_BUFFERS * span_ps) for _ in "ab")
        self._due: deque[_Pass] = deque()
        self._deep: deque[_Pass] = deque()
        self._reached_per_s: dict[float, float] = {}
        """For each width, the faintest link that the deep passes would find in the whole region."""
        self._a: EventBuffer | None = None
        self._sample: SearchWindow | None = None
        self._searching: Searching | None = None
        self._ticks = 0
        self._refused: tuple[object, Refusal] | None = None

    @property
    def exhausted(self) -> bool:
        return self._schedule.ended and not self._due and not self._deep

    def wants(self, side: Side, a: EventBuffer, b: EventBuffer) -> bool:
        return not self._due and not self._deep and self._schedule.wants(side, a, b)

    def next_attempt(self, a: EventBuffer, b: EventBuffer) -> Attempt | None:
        self._a, self._findings.searches = a, self.chances
        # On data that can wait, passes run in one order however it arrives.
        while not self._due and (self.live or not self._deep):
            if (tick := self._schedule.next_tick(a, b, newest=self.live)) is None:
                break
            self._plan(tick, a, b)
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
        findings, sample = self._findings, self._sample
        # A status may ask every second, and the advice takes some planning.
        news = (self.deepest, findings.period_ps, findings.too_wide_ps, findings.near_miss, sample is None)
        key = (*news, self._ticks // _REFUSAL_TICKS, self.exhausted)
        if self._refused is None or self._refused[0] != key:
            period_ps = findings.period_ps
            if sample and not period_ps:
                period_ps = singles_period_ps(sample.a) or singles_period_ps(sample.b)
            refusal = Refusal(
                reason=explain(
                    self._region, self._method, self._searching, self.deepest, findings, period_ps
                ),
                weakest_pairs_per_s=self.deepest.weakest_pairs_per_s if self.deepest else None,
                period_ps=period_ps,
                peak=findings.rejected,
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
        self._ticks = tick.number
        if tick.data.length_ps <= 0:
            return
        is_eager = self.effort >= _MAIN_EFFORT or tick.number < _EAGER_TICKS or tick.is_last
        if is_eager or tick.number % _SELDOM_TICKS == 0:
            # Over a wide range of offsets, a longer window is the cheaper one.
            seconds = 1 if self.effort >= _MAIN_EFFORT else 2
            if view := self._view(tick, tick.newest(seconds * TICK_PS), a, b):
                self._sample = view[0]
                self._look_quickly(tick, *view)
        if self._keeps_long_record():
            self._records[0].extend(a, tick.data.stop_ps)
            self._records[1].extend(b, tick.b_stop_ps)
        if tick.rank > 1 or tick.is_highest_yet or tick.is_last:
            length_ps = self._longest_ps if tick.is_last else min(tick.rank * TICK_PS, self._longest_ps)
            if view := self._view(tick, tick.newest(length_ps), a, b):
                self._look_deeply(tick, *view)

    def _view(
        self, tick: Tick, span: Span, a: EventBuffer, b: EventBuffer
    ) -> tuple[SearchWindow, RegionFor] | None:
        region_for: RegionFor = lambda part: self._whole_region(part.middle_ps)  # noqa: E731
        if self._narrowed:
            if (narrow := self._narrowed(span.start_ps, span.stop_ps)) is None:
                return None
            self._region, region_for = narrow, partial(_for_span, narrow)
        elif self._is_relock:
            region_for = partial(_for_span, self._whole_region(span.middle_ps))
        window = tick.window(span, region_for(span), a, b)
        self._findings.looks += bool(window)
        return (window, region_for) if window else None

    def _look_quickly(self, tick: Tick, window: SearchWindow, whole: RegionFor) -> None:
        search, load = CoarseSearch(window, self._findings, self._threads), _workload(window, whole)
        self._searching = self._searching or Searching(load, budget.QUICK_LOOK_S, self._longest_ps)
        if self._likely:
            self._due.append(
                _Pass(search.nearby_pass(self._likely(window.span.stop_ps)), budget.QUICK_LOOK_S)
            )
        is_first = tick.number == 0 and not self._is_relock
        paper = PaperPlan(load)
        if self._method == "paper" or (is_first and paper.cost_s <= _MAX_PAPER_S * self.effort):
            self._due.append(_Pass(search.paper_pass(paper, USUAL_WIDTH_PS), paper.cost_s))
        if self._method == "paper":
            return
        # A clock that steps keeps its frequency, so after a loss the others are tried only now and then.
        stepped = self._at_likely_frequency(load) if self._is_relock and tick.number % 3 else None
        if stepped and self.effort < _MAIN_EFFORT and tick.number % 4 == 0:
            stepped = None
        load = stepped or load
        budget_s = budget.quick_s(tick.number) if self.effort >= _MAIN_EFFORT else budget.QUICK_LOOK_S
        budget_s += 2 * load.clicks_cost_s(
            min(load.span.length_ps, 10**6 / load.a_per_s * PS_PER_S), load.region
        )
        choices = list(plans.joint_plans(load, budget_s))
        plan = plans.best_plan(choices, budget_s, USUAL_WIDTH_PS) or min(
            choices, key=lambda each: each.cost_s, default=None
        )
        if plan:
            self._due.append(_Pass(search.grid_pass(plan, USUAL_WIDTH_PS, (window.a, window.b)), plan.cost_s))

    def _look_deeply(self, tick: Tick, window: SearchWindow, whole: RegionFor) -> None:
        search, load = CoarseSearch(window, self._findings, self._threads), _workload(window, whole)
        if self._method == "paper":
            self._due.append(
                _Pass(search.paper_pass(PaperPlan(load), USUAL_WIDTH_PS), PaperPlan(load).cost_s)
            )
            return
        streams: tuple[ClickStream, ClickStream] = (window.a, window.b)
        seconds = (tick.number or 0.5) if tick.is_last else tick.rank
        if seconds * TICK_PS > self._longest_ps and self._keeps_long_record():
            a, b = (record.snapshot() for record in self._records)
            if a and b:
                long_span = Span(
                    max(a.first_ps, tick.data.stop_ps - int(seconds * TICK_PS)), tick.data.stop_ps
                )
                load, streams = attrs.evolve(load, long_span=long_span), (a, b)

        is_deep = tick.is_last or (tick.is_highest_yet and tick.rank <= budget.DEEPEST_RANK)
        # An outage may last for days, and several places then share the time.
        share = min(1.0, 4 * self.effort**2) / (4 if self._is_relock else 1)
        budgets_s = [budget.idle_s(seconds, tick.number) * self.effort]
        if tick.is_last and not self._is_relock:
            budgets_s = [share * each_s for each_s in budget.last_s(seconds)]
        elif is_deep:
            budgets_s = [max(budgets_s[0], share * budget.deep_s(min(seconds, budget.DEEPEST_RANK)))]
        if is_deep:
            self._searching = Searching(load, budgets_s[-1], self._longest_ps)

        narrower = list(self._narrower(load))
        for each in narrower:
            budget_s = budgets_s[0] / (2 if is_deep else 1 + len(narrower))
            self._queue(
                search, streams, plans.best_plan(plans.all_plans(each, budget_s), budget_s, self._width_ps)
            )
        if self._findings.tooth:
            budgets_s = budgets_s[:1]  # The comb has given the frequency, so the other slopes hold nothing.
        for budget_s in budgets_s:
            if is_deep:
                self._queue_deep(search, streams, load, budget_s)
            else:
                budget_s /= 1 + len(narrower)
                self._queue(
                    search,
                    streams,
                    plans.best_plan(plans.all_plans(load, budget_s), budget_s, self._width_ps),
                )

    def _queue_deep(
        self, search: CoarseSearch, streams: tuple[ClickStream, ClickStream], load: Workload, budget_s: float
    ) -> None:
        """Only passes that reach clearly further than those before them."""
        choices, usual_ps = plans.all_plans(load, budget_s), self._width_ps
        for width_ps in (usual_ps, *_OTHER_WIDTHS_PS):
            plan = plans.best_plan(
                choices, budget_s * (1 if width_ps == usual_ps else _OTHER_WIDTHS_SHARE), width_ps
            )
            if plan and plan.weakest_per_s(width_ps) * _WORTHWHILE_GAIN < self._reached_per_s.get(
                width_ps, math.inf
            ):
                self._queue(search, streams, plan)
                for each_ps in (usual_ps, *_OTHER_WIDTHS_PS):
                    self._reached_per_s[each_ps] = min(
                        plan.weakest_per_s(each_ps), self._reached_per_s.get(each_ps, math.inf)
                    )

    def _queue(
        self, search: CoarseSearch, streams: tuple[ClickStream, ClickStream], plan: GridPlan | None
    ) -> None:
        if plan is None:
            return
        if plan.grid.span is not plan.load.long_span:
            streams = search.window.a, search.window.b
        queue = self._due if plan.cost_s <= _QUICK_S else self._deep
        queue.append(_Pass(search.grid_pass(plan, self._width_ps, streams), plan.cost_s))
        if self.live and not self._schedule.ended and len(self._deep) > _MAX_WAITING_PASSES:
            del self._deep[1]  # The machine is too slow for them all, and each holds on to its data.

    @property
    def _width_ps(self) -> float:
        """Under a pulsed pump, a peak has a whole period's accidentals however sharp it is."""
        return max(USUAL_WIDTH_PS, min(self._findings.period_ps or 0, 100_000.0))

    def _narrower(self, load: Workload) -> Iterator[Workload]:
        """The same window, with the regions that a model or a comb points to."""
        load, span = attrs.evolve(load, long_span=None), load.span
        if self._likely:
            likely = self._likely(span.stop_ps)
            if likely.max_offset_ps < load.region.max_offset_ps / 4:
                yield attrs.evolve(load, region_for=partial(_for_span, likely))
            if stepped := self._at_likely_frequency(load):
                yield stepped
        elif tooth := self._findings.tooth:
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
        return is_wide and self.effort >= _MAIN_EFFORT and 2 * clicks < long_record.MAX_CLICKS


def _workload(window: SearchWindow, region_for: RegionFor) -> Workload:
    return Workload(window.span, region_for, window.a.per_s, window.b.per_s)


def _for_span(region: SearchRegion, span: Span) -> SearchRegion:
    return region.at(span.middle_ps)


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
