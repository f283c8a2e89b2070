"""Which passes a window gets: of the paper's method, the joint and the sparse search, what finds most."""

import math

from pairlock.common.units import PS_PER_S
from pairlock.sync.search import budget
from pairlock.sync.search.plans import (
    USUAL_WIDTH_PS,
    GridPlan,
    PaperPlan,
    Plan,
    Workload,
    all_plans,
    best_plan,
    joint_plans,
)
from pairlock.sync.search.schedule import Tick
from pairlock.sync.settings import Method

MAIN_EFFORT = 0.3
"""A search with less of the processor's time than this is a side line."""

# The peak's width is not known, so a share of the time goes to slow detectors and to very sharp ones.
_OTHER_WIDTHS_PS, _SIDE_SHARE = (100_000.0, 200.0), 1 / 8
_WORTHWHILE_GAIN = 1.1
_MAX_PAPER_S = 0.1
_QUICK_CLICKS = 10**6


class PlanChooser:
    def __init__(self, method: Method, *, is_relock: bool) -> None:
        self._method, self._is_relock = method, is_relock
        self._reached_per_s: dict[float, float] = {}
        """For each width, the faintest link that the deep passes so far would find."""
        self.period_ps: float | None = None
        """Of a comb, once one of its teeth has given the frequency."""
        self.deepest_budget_s = budget.QUICK_LOOK_S

    @property
    def width_ps(self) -> float:
        """Under a pulsed pump, a peak has a whole period's accidentals however sharp it is."""
        return max(USUAL_WIDTH_PS, min(self.period_ps or 0, _OTHER_WIDTHS_PS[0]))

    def quick(self, tick: Tick, load: Workload, effort: float, pace: int) -> list[Plan]:
        """For a bright link. Coarse bins suit a peak of any width, so this is never the sparse search."""
        paper = PaperPlan(load)
        if self._method == "paper":
            return [paper]
        is_first = tick.number == 0 and not self._is_relock
        chosen: list[Plan] = [paper] if is_first and paper.cost_s <= _MAX_PAPER_S * effort else []
        read_ps = min(load.span.length_ps, _QUICK_CLICKS / load.a_per_s * PS_PER_S)
        budget_s = budget.quick_s(pace * tick.number) if effort >= MAIN_EFFORT else budget.QUICK_LOOK_S
        budget_s += 2 * load.clicks_cost_s(read_ps, load.region)
        if choices := list(joint_plans(load, budget_s)):
            cheapest = min(choices, key=lambda plan: plan.cost_s)
            chosen.append(best_plan(choices, budget_s, USUAL_WIDTH_PS) or cheapest)
        return chosen

    def deep(
        self, tick: Tick, load: Workload, narrower: list[Workload], effort: float, pace: int
    ) -> list[Plan]:
        """For a longer window: first the `narrower` regions that something points to, then the whole."""
        if self._method == "paper":
            return [PaperPlan(load)]
        idle_s = effort * budget.idle_s(tick.seconds, pace * tick.number) / (1 + len(narrower))
        # An outage may last for days, and several places then share the time.
        share = min(1.0, 4 * effort**2) / (4 if self._is_relock else 1)
        budgets_s = []
        if tick.is_last and not (self._is_relock or self.period_ps):
            budgets_s = [share * each_s for each_s in budget.last_s(tick.seconds)]
        elif tick.is_last:
            budgets_s = [share * budget.deep_s(min(tick.seconds, budget.DEEPEST_RANK))]
        elif tick.is_highest_yet and tick.rank <= pace * budget.DEEPEST_RANK:
            budgets_s = [share * budget.deep_s(tick.rank / pace)]
        self.deepest_budget_s = max([self.deepest_budget_s, *budgets_s])

        narrower_s = max([idle_s, *(each_s / 2 for each_s in budgets_s[:1])])
        chosen = [self._best(each, narrower_s) for each in narrower]
        # Pairs lie along the teeth of their own pump's comb, so the other slopes hardly matter.
        whole_share = _SIDE_SHARE if self.period_ps and narrower else 1
        further = [plan for each_s in budgets_s for plan in self._further(load, whole_share * each_s)]
        if not further and tick.is_last and budgets_s:
            # No gain in depth, but the light may have come since the last deep pass.
            idle_s = max(idle_s, whole_share * budgets_s[0] * _SIDE_SHARE)
        chosen += further if further else [self._best(load, idle_s)]
        return [plan for plan in chosen if plan]

    def _best(self, load: Workload, budget_s: float) -> GridPlan | None:
        return best_plan(all_plans(load, budget_s), budget_s, self.width_ps)

    def _further(self, load: Workload, budget_s: float) -> list[GridPlan]:
        """Only passes that reach clearly further than those before them."""
        choices, chosen, reached = all_plans(load, budget_s), [], self._reached_per_s
        widths_ps = (self.width_ps, *_OTHER_WIDTHS_PS)
        for width_ps in widths_ps:
            plan = best_plan(choices, budget_s * (1 if width_ps == self.width_ps else _SIDE_SHARE), width_ps)
            if plan and plan.weakest_per_s(width_ps) * _WORTHWHILE_GAIN < reached.get(width_ps, math.inf):
                chosen.append(plan)
                for each_ps in widths_ps:
                    reached[each_ps] = min(plan.weakest_per_s(each_ps), reached.get(each_ps, math.inf))
        return chosen
