"""A refusal in the user's terms: what was searched, what would have shown, and what would help."""

from pairlock.common.units import format_duration, format_ratio
from pairlock.sync.search.clicks import SearchWindow
from pairlock.sync.search.outcome import SearchPass, SearchRegion
from pairlock.sync.search.statistics import feasible_frequency
from pairlock.sync.settings import Method


def explain(
    region: SearchRegion,
    method: Method,
    window: SearchWindow | None,
    deepest: SearchPass | None,
    period_ps: float | None,
    too_wide_ps: float | None,
) -> str:
    limits = (
        f"offsets within {format_duration(region.max_offset_ps)} of {format_duration(region.offset_ps, 9)} "
        f"and frequency differences up to {format_ratio(region.max_frequency)}"
    )
    if window is None:
        return (
            f"The two sides have almost no clicks at the same times, allowing for {limits}. "
            "Check that both record light, and give the rough offset if the clocks are further apart."
        )
    singles = f"{window.a.per_s:.0f} and {window.b.per_s:.0f} clicks/s"
    if deepest is None:
        return f"No search of {limits} was finished, with {singles}. Allow more time, or narrow the limits."
    weakest = float(f"{deepest.weakest_pairs_per_s:.2g}")
    sentences = [
        f"No pairs found at {limits}.",
        f"With {singles}, the deepest search ({deepest.description}) would have seen {weakest:.0f} pairs/s.",
    ]
    if period_ps:
        sentences.append(
            f"The light is periodic, every {format_duration(period_ps)} (a pulsed pump or a beacon), "
            "and no tooth of its comb stands above the others."
        )
    if too_wide_ps:
        sentences.append(
            f"The two sides' light does flicker together, but over {format_duration(too_wide_ps, 2)}: "
            "too slowly to be pairs."
        )
    if method == "paper":
        feasible = feasible_frequency(weakest / 10, window.a.per_s, window.b.per_s)
        sentences.append(
            f"A single correlation finds a tenth of that rate only between clocks within "
            f"{format_ratio(feasible, 2)}; the joint method has no such limit."
        )
    sentences.append(
        "More pairs, less background light, more data and time, or narrower limits on offset and frequency "
        "would help. If the clocks may lie outside these limits, widen them or give the rough offset."
    )
    return " ".join(sentences)
