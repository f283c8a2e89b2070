"""The picture of a search: the peaks that it ended on, or the light that it had and how far it looked."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S, format_duration, format_rate, format_ratio
from pairlock.report import peaks, style
from pairlock.report.session import shallowness
from pairlock.report.wording import (
    as_sentence,
    format_frequency,
    format_interval,
    format_offset,
    two_way_figures,
)
from pairlock.sync.search.outcome import Lock, Peak, Refusal, SearchPass
from pairlock.sync.settings import Side

MAX_PASSES = 12

RateCurves = Mapping[Side, tuple[Floats, Floats]]
"""For each side, seconds and clicks a second."""

_WIDTH = 10.5
_NOTE_SIZE, _TITLE_SIZE = 9.5, 11.0
_SITES: dict[Side, tuple[str, str]] = {"a": ("Alice", style.BLUE), "b": ("Bob", style.ORANGE)}


def draw_search(
    outcome: Lock | Refusal, passes: Sequence[SearchPass], singles: RateCurves, path: Path
) -> None:
    with style.styled():
        search_figure(outcome, passes, singles).savefig(path, dpi=130)


def search_figure(outcome: Lock | Refusal, passes: Sequence[SearchPass], singles: RateCurves) -> Figure:
    """Text, and then a row for each thing that there is to show. The figure grows to hold them."""
    rows: list[tuple[float, Callable[[FigureBase], None]]] = []
    if outcome.locked:
        panels = peaks.panels_of_lock(outcome)
        rows.append((peaks.grid_height(panels), lambda part: peaks.draw_grid(part, panels, "counts a bin")))
    else:
        if any(seconds.size for seconds, _ in singles.values()):
            rows.append((2.6, lambda part: draw_singles(_titled(part, "Clicks at each site"), singles)))
        if comb := comb_of(outcome):
            title = f"Periodic light: {comb_note(outcome)}"
            rows.append((2.6, lambda part: style.draw_peak(_titled(part, title), comb, style.GREY)))
    if passes or not outcome.locked:
        searched = "What was searched" + " before the lock" * outcome.locked
        rows.append((passes_height(passes) + 0.3, lambda part: draw_passes(_titled(part, searched), passes)))
    headline = style.wrapped(_headline(outcome), _WIDTH - 0.2, _TITLE_SIZE, "bold")
    notes = [line for note in _notes(outcome) for line in style.wrapped(note, _WIDTH - 0.2, _NOTE_SIZE)]
    heights = [0.2 + 0.23 * len(headline) + 0.19 * len(notes), *(height for height, _ in rows)]
    figure = style.new_figure(_WIDTH, sum(heights))
    top, *parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    colour = style.GREEN if outcome.locked else style.RED
    for lines, down, size, looks in (
        (headline, 0.1, _TITLE_SIZE, {"color": colour, "weight": "bold"}),
        (notes, 0.14 + 0.23 * len(headline), _NOTE_SIZE, {}),
    ):
        top.text(0.1 / _WIDTH, 1 - down / heights[0], "\n".join(lines), va="top", size=size, **looks)
    for part, (_, draw) in zip(parts, rows, strict=True):
        draw(part)
    return figure


def comb_of(refusal: Refusal) -> Peak | None:
    """Any other candidate that was turned down is the highest of much noise, and only looks like a peak."""
    return refusal.peak if refusal.period_ps else None


def comb_note(refusal: Refusal) -> str:
    return f"such a peak comes every {format_duration(refusal.period_ps or 0, 4)}, with or without pairs"


def draw_singles(axes: Axes, singles: RateCurves) -> None:
    known = {side: curve for side, curve in singles.items() if np.isfinite(curve[1]).any()}
    if not known:
        style.draw_nothing(axes, "no rates were recorded")
        return
    longest_s = max(float(seconds.max()) for seconds, _ in known.values())
    unit, unit_ps = style.unit_for(longest_s * PS_PER_S, ("ms", "s", "min", "h", "d"))
    for side, (seconds, per_s) in known.items():
        name, colour = _SITES[side]
        x, marker = style.fewer(seconds) * (PS_PER_S / unit_ps), "." * (seconds.size < 30)
        label = f"{name}, {format_rate(float(np.nanmean(per_s)))} on average"
        axes.plot(x, style.fewer(per_s), color=colour, marker=marker, label=label, clip_on=False)
    highest = max(float(np.nanmax(per_s)) for _, per_s in known.values())
    axes.set(xlabel=f"time from the start ({unit})", ylabel="clicks a second", ylim=(0, 1.1 * highest or 1))
    axes.set_xlim(left=0)
    if 30 * min(float(np.nanmax(per_s)) for _, per_s in known.values()) < highest:
        # Beside a bright local arm, the far one would lie on the axis. This scale still has a zero.
        axes.set_yscale("symlog", linthresh=10, linscale=0.4)
        axes.set_ylim(0, 3 * highest)
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2)


def passes_height(passes: Sequence[SearchPass]) -> float:
    return 0.9 + 0.3 * max(len(_shown(passes)), 1)


def draw_passes(axes: Axes, passes: Sequence[SearchPass]) -> None:
    """The pair rates that each pass would have seen."""
    if not (shown := _shown(passes)):
        style.draw_nothing(axes, "no pass was finished")
        return
    faintest = np.array([each.weakest_pairs_per_s for each in shown])
    could_see = (faintest > 0) & (faintest < np.inf)
    low, high = (
        (faintest[could_see].min() / 8, faintest[could_see].max() * 4) if could_see.any() else (1, 1e6)
    )
    rows, left = np.arange(len(shown)), np.where(could_see, faintest, high)
    axes.barh(rows, high - left, 0.55, left, color=style.BLUE, alpha=0.3)
    for row, x, is_known in zip(rows, left, could_see, strict=True):
        words = format_rate(float(x)) if is_known else "none"
        axes.annotate(words, (x, row), (-4, 0), textcoords="offset points", ha="right", va="center", size=8.5)
    axes.set_yticks(rows, [_name(each) for each in shown], fontsize=8.5)
    axes.set(xscale="log", xlim=(low, high), ylim=(len(shown) - 0.4, -0.6))
    axes.set_xlabel("pairs a second that the pass would have seen")
    style.label_log_axis(axes.xaxis)
    axes.grid(axis="y", visible=False)


def _shown(passes: Sequence[SearchPass]) -> list[SearchPass]:
    """The deepest pass of each region, and then the latest others. A pass's last report sums it up."""
    summed = list({(each.description, _limits(each), each.data_ps): each for each in passes}.values())
    deepest_first = sorted(summed, key=shallowness)
    deepest_of_each = {_limits(each): each for each in reversed(deepest_first)}.values()
    chosen = list(dict.fromkeys([*sorted(deepest_of_each, key=shallowness), *reversed(summed)]))[:MAX_PASSES]
    return [each for each in summed if each in chosen]


def _name(search_pass: SearchPass) -> str:
    unfinished = "" if search_pass.share_done >= 1 else f" ({search_pass.share_done:.0%} done)"
    return f"{format_duration(search_pass.data_ps, 2)} of data{_limits(search_pass)}{unfinished}"


def _limits(search_pass: SearchPass) -> str:
    if search_pass.max_offset_ps is None or search_pass.max_frequency is None:
        return ""
    offsets = format_interval(search_pass.offset_ps or 0, search_pass.max_offset_ps)
    return f", offset {offsets}, frequency ± {format_ratio(search_pass.max_frequency, 2)}"


def _titled(part: FigureBase, title: str) -> Axes:
    axes: Axes = part.subplots()
    axes.set_title(title)
    return axes


def _headline(outcome: Lock | Refusal) -> str:
    if not outcome.locked:
        return "No lock"
    return (
        f"Locked on {format_duration(outcome.data_ps)} of data: "
        f"offset {format_offset(outcome.offset_ps, outcome.sigma_offset_ps)}, "
        f"frequency {format_frequency(outcome.frequency, outcome.sigma_frequency)}"
    )


def _notes(outcome: Lock | Refusal) -> list[str]:
    if not outcome.locked:
        return [outcome.reason]
    notes = [f"Pairs: {format_rate(outcome.pairs_per_s)}."]
    if len(outcome.peaks) > 1:
        total = format_rate(sum(peak.pairs_per_s for peak in outcome.peaks))
        notes = [f"Pairs: {total} in {len(outcome.peaks)} peaks. Their delays count from the offset."]
    if outcome.two_way:
        notes.append(" ".join(f"{name}: {value}." for name, value in two_way_figures(outcome.two_way)))
    return notes + list(map(as_sentence, outcome.warnings))
