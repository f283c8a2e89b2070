"""The picture of a search: how each pass fared, and the peak that it ended on."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from pairlock.common.units import format_duration
from pairlock.report import style
from pairlock.report.wording import format_frequency, format_offset, format_rate
from pairlock.sync.search.outcome import Lock, Refusal, SearchPass

MAX_PASSES = 12


def draw_search(outcome: Lock | Refusal, rungs: Sequence[SearchPass], path: Path) -> None:
    has_passes = bool(rungs) or outcome.peak is None
    with style.styled():
        figure = style.new_figure(10.5, 4.8)
        colour = style.GREEN if outcome.locked else style.RED
        figure.suptitle(_verdict(outcome), x=0.005, ha="left", color=colour, size=11, weight="bold")
        if not outcome.locked:
            figure.supxlabel(textwrap.fill(outcome.reason, 140), x=0.005, ha="left", size=9.5)
        panels = figure.subplots(1, has_passes + (outcome.peak is not None), squeeze=False)[0]
        if has_passes:
            draw_passes(panels[0], rungs)
            panels[0].set_title("Highest cell of each pass" + " before the lock" * outcome.locked)
        if outcome.peak is not None:
            style.draw_peak(panels[-1], outcome.peak, style.BLUE if outcome.locked else style.GREY)
            panels[-1].set_title("The peak that gave the lock" if outcome.locked else "The best candidate")
        figure.savefig(path, dpi=130)


def draw_passes(axes: Axes, rungs: Sequence[SearchPass]) -> None:
    # A long pass reports many times, and its last report sums it up.
    passes = list({(rung.description, rung.data_ps): rung for rung in rungs}.values())[-MAX_PASSES:]
    if not passes:
        style.draw_nothing(axes, "no pass was finished")
        return
    rows = np.arange(len(passes))
    axes.barh(rows, [rung.best_significance for rung in passes], 0.55, color=style.BLUE, label="found")
    noise = [rung.noise_significance for rung in passes]
    axes.plot(noise, rows, "|", color=style.ORANGE, markersize=16, markeredgewidth=2.5, label="by chance")
    axes.set_yticks(rows, [_name(rung) for rung in passes], fontsize=8)
    axes.set(
        xlabel="significance (standard deviations)",
        ylim=(max(len(passes), 4) - 0.4, -0.6 - 0.17 * max(len(passes), 5)),
    )
    axes.grid(axis="y", visible=False)
    axes.legend(loc="upper right", ncols=2, frameon=True, edgecolor="#b8c1cc", borderpad=0.7)


def _name(rung: SearchPass) -> str:
    unfinished = "" if rung.share_done >= 1 else f" ({rung.share_done:.0%} done)"
    return (
        f"{format_duration(rung.data_ps, 2)}: would see {format_rate(rung.weakest_pairs_per_s)}{unfinished}"
    )


def _verdict(outcome: Lock | Refusal) -> str:
    if not outcome.locked:
        return "No lock"
    return (
        f"Locked on {format_duration(outcome.data_ps)} of data: "
        f"offset {format_offset(outcome.offset_ps, outcome.sigma_offset_ps)}, "
        f"frequency {format_frequency(outcome.frequency, outcome.sigma_frequency)}, "
        f"pairs {format_rate(outcome.pairs_per_s)}"
    )
