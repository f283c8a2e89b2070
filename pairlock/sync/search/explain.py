"""A refusal in the user's terms: what was searched, what would have shown, and what would get a lock."""

import math
from collections.abc import Callable, Iterator

import attrs

from pairlock.common.units import PS_PER_S, format_duration, format_ratio
from pairlock.sync.search import plans
from pairlock.sync.search.candidate import SearchNotes
from pairlock.sync.search.clicks import Span
from pairlock.sync.search.confirm import MAX_FALSE_ALARM
from pairlock.sync.search.outcome import SearchPass, SearchRegion
from pairlock.sync.search.plans import USUAL_WIDTH_PS, Workload
from pairlock.sync.search.statistics import feasible_frequency
from pairlock.sync.settings import Method

_GOAL = 2
"""The advice is for a link this many times fainter than what would have been seen."""
_MORE_DATA = (2, 4, 8, 16, 32, 64)
_NARROWER = (3, 10, 30, 100, 1000, 10_000)


@attrs.frozen
class Searching:
    """The deepest window that was planned, the time that it had, and the most data that a window can have."""

    load: Workload
    budget_s: float
    longest_ps: int


def explain(
    region: SearchRegion,
    method: Method,
    searching: Searching | None,
    deepest: SearchPass | None,
    notes: SearchNotes,
    period_ps: float | None,
) -> str:
    limits = (
        f"offsets within {format_duration(region.max_offset_ps)} of {format_duration(region.offset_ps, 9)} "
        f"and frequency differences up to {format_ratio(abs(region.frequency) + region.max_frequency)}"
    )
    if searching is None:
        return (
            f"The two sides have almost no clicks at the same times, allowing for {limits}. "
            "Check that both record light, and give the rough offset if the clocks are further apart."
        )
    load = searching.load
    singles = f"{load.a_per_s:.0f} and {load.b_per_s:.0f} clicks/s"
    if deepest is None:
        return f"No search of {limits} was finished, with {singles}. Allow more time, or narrow the limits."
    weakest_per_s = deepest.weakest_pairs_per_s
    sentences = [
        f"No pairs found at {limits}.",
        f"With {singles}, the deepest search ({deepest.description}) would have seen {_rate(weakest_per_s)}.",
        *_sightings(notes, period_ps),
    ]
    if method == "paper":
        feasible = feasible_frequency(weakest_per_s / 10, load.a_per_s, load.b_per_s)
        sentences.append(
            f"A single correlation finds a tenth of that rate only between clocks within "
            f"{format_ratio(feasible, 2)}; the joint method has no such limit."
        )
    else:
        sentences.append(_advice(region, searching, weakest_per_s))
    sentences.append("If the clocks may lie outside these limits, widen them or give the rough offset.")
    return " ".join(sentences)


def _sightings(notes: SearchNotes, period_ps: float | None) -> Iterator[str]:
    if miss := notes.near_miss:
        place, data = format_duration(miss.ridge.path.offset_ps, 6), format_duration(miss.data_needed_ps, 2)
        yield (
            f"A peak of about {_rate(miss.ridge.pairs_per_s)} at {place} could be chance with a probability "
            f"of {miss.probability:.0e}, where a lock needs {MAX_FALSE_ALARM:.0e}; "
            f"if it is real, {data} of data would confirm it."
        )
    if period_ps:
        yield (
            f"The light is periodic, every {format_duration(period_ps)} (a pulsed pump or a beacon), "
            "and no tooth of its comb stands above the others."
        )
    if notes.too_wide_ps:
        spread = format_duration(notes.too_wide_ps, 2)
        yield f"The two sides' light does flicker together, but over {spread}: too slowly to be pairs."


def _advice(region: SearchRegion, searching: Searching, weakest_per_s: float) -> str:
    """Ask the planner's own model what each change would gain."""
    load, goal_per_s = searching.load, weakest_per_s / _GOAL
    # A comb may have given the frequency already.
    region = attrs.evolve(region, max_frequency=min(region.max_frequency, load.region.max_frequency))

    def reaches(times_data: int = 1, offsets: int = 1, frequencies: int = 1) -> bool:
        limits = attrs.evolve(
            region,
            max_offset_ps=region.max_offset_ps // offsets,
            max_frequency=region.max_frequency / frequencies,
        )
        span = Span(0, times_data * load.span.length_ps)
        changed = Workload(
            span, lambda _: limits, load.a_per_s, load.b_per_s, load.long_span if times_data == 1 else None
        )
        budget_s = searching.budget_s * math.sqrt(times_data)
        plan = plans.best_plan(plans.all_plans(changed, budget_s), budget_s, USUAL_WIDTH_PS)
        return plan is not None and plan.weakest_per_s(USUAL_WIDTH_PS) <= goal_per_s

    if reaches():
        return f"Given more time, the search would see {_rate(goal_per_s)} in this data."
    ways = []
    if times := _least(_MORE_DATA, lambda times: reaches(times_data=times)):
        length_ps = times * load.span.length_ps
        buffer = f" and a buffer of {format_duration(1.2 * length_ps + PS_PER_S, 2)}"
        ways.append(
            f"record {format_duration(length_ps, 2)} of data{buffer * (length_ps > searching.longest_ps)}"
        )
    by_frequency = _least(_NARROWER, lambda times: reaches(frequencies=times))
    by_offset = _least(_NARROWER, lambda times: reaches(offsets=times))
    if (
        by_both := None
        if by_frequency or by_offset
        else _least(_NARROWER, lambda times: reaches(1, times, times))
    ):
        ways.append(f"narrow {_offset_limit(region, by_both)} and {_frequency_limit(region, by_both)}")
    if by_frequency:
        ways.append(f"narrow {_frequency_limit(region, by_frequency)}")
    if by_offset:
        ways.append(f"narrow {_offset_limit(region, by_offset)}")
    ways.append("get more pairs or less background light")
    return f"To see {_rate(goal_per_s)}, {', or '.join(ways)}."


def _least(factors: tuple[int, ...], is_enough: Callable[[int], bool]) -> int | None:
    return next(filter(is_enough, factors), None)


def _offset_limit(region: SearchRegion, times: int) -> str:
    return f"the offset limit to {format_duration(region.max_offset_ps / times, 2)}"


def _frequency_limit(region: SearchRegion, times: int) -> str:
    return f"the frequency limit to {format_ratio(region.max_frequency / times, 2)}"


def _rate(pairs_per_s: float) -> str:
    rounded = float(f"{pairs_per_s:.2g}")
    return f"{rounded:.0f} pairs/s" if rounded >= 10 else f"{rounded:g} pairs/s"
