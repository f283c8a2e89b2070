"""A link's peaks: a histogram of each, and how their rates went along a run."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S, format_duration, format_rate
from pairlock.report import style
from pairlock.report.figures import TimeAxis, residual_edge_ps
from pairlock.report.session import SessionData
from pairlock.report.wording import format_delay
from pairlock.sync.search.outcome import Lock, Peak

MAX_PEAKS_DRAWN = 64

_COLUMNS = 4
_PAIRS_PER_POINT = 300


@attrs.frozen
class PeakPanel:
    title: str
    histogram: Peak | None
    is_reference: bool


@attrs.frozen(kw_only=True, eq=False)
class PairsOfPeak:
    """The sampled pairs that were delivered in one peak."""

    positions: Ints
    first_delay_ps: int
    last_delay_ps: int
    has_moved: bool

    @property
    def name(self) -> str:
        last = format_delay(self.last_delay_ps)
        return f"{format_delay(self.first_delay_ps)} to {last}" if self.has_moved else last


def split_by_peak(session: SessionData) -> list[PairsOfPeak]:
    """By rising delay. A peak's delay moves as it is learned or drifts, but by little at a time."""
    delays_ps = session.pair_peak_ps
    if not delays_ps.size:
        return []
    width_ps = residual_edge_ps(session) / 2
    order = np.argsort(delays_ps, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(delays_ps[order]) > width_ps) + 1)
    fullest = sorted(sorted(range(len(groups)), key=lambda n: -groups[n].size)[:MAX_PEAKS_DRAWN])
    peaks = []
    for positions in (np.sort(groups[number]) for number in fullest):
        first_ps, last_ps = delays_ps[positions[[0, -1]]].tolist()
        has_moved = abs(last_ps - first_ps) > width_ps
        peaks.append(
            PairsOfPeak(
                positions=positions, first_delay_ps=first_ps, last_delay_ps=last_ps, has_moved=has_moved
            )
        )
    return peaks


def panels_of_lock(lock: Lock) -> list[PeakPanel]:
    if len(lock.peaks) < 2:
        return [PeakPanel("The peak that gave the lock", lock.peak, True)]
    reference = min(lock.peaks, key=lambda peak: abs(peak.delay_ps))
    return [
        PeakPanel(
            f"{format_delay(peak.delay_ps)}, {format_rate(peak.pairs_per_s)}",
            peak.histogram or (lock.peak if peak is reference else None),
            peak is reference,
        )
        for peak in lock.peaks[:MAX_PEAKS_DRAWN]
    ]


def panels_of_pairs(session: SessionData, peaks: Sequence[PairsOfPeak]) -> list[PeakPanel]:
    edge_ps = 1.15 * residual_edge_ps(session)
    bins = int(np.clip(np.sqrt(session.pair_residual_ps.size / len(peaks)), 15, 60))
    panels = []
    for peak in peaks:
        counts, edges_ps = np.histogram(session.pair_residual_ps[peak.positions], bins, (-edge_ps, edge_ps))
        scaled = np.rint(counts * session.pairs_per_sampled).astype(np.int64)
        histogram = Peak(
            delay_ps=(edges_ps[1:] + edges_ps[:-1]) / 2, counts=scaled, accidentals_per_bin=np.nan
        )
        panels.append(PeakPanel(peak.name, histogram, peak.last_delay_ps == 0))
    return panels


def grid_height(panels: Sequence[PeakPanel]) -> float:
    return 3.4 if len(panels) == 1 else 0.7 + 1.7 * math.ceil(len(panels) / _COLUMNS)


def draw_grid(figure: FigureBase, panels: Sequence[PeakPanel], counted: str) -> None:
    """Each on its own scale, so that a faint reflection can be seen beside the main peak."""
    if len(panels) == 1 and (only := panels[0].histogram):
        axes = figure.subplots()
        style.draw_peak(axes, only)
        axes.set_title(panels[0].title)
        return
    columns = min(len(panels), _COLUMNS)
    reaches_ps = [float(np.abs(each.histogram.delay_ps).max(initial=0)) for each in panels if each.histogram]
    unit, unit_ps = style.unit_for(max(reaches_ps, default=0))
    grid = figure.add_gridspec(math.ceil(len(panels) / columns), columns)
    for number, panel in enumerate(panels):
        axes = figure.add_subplot(grid[divmod(number, columns)])
        axes.set_title(panel.title, size=9)
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=5)
        if panel.histogram:
            style.draw_counts(
                axes, panel.histogram, unit_ps, style.BLUE if panel.is_reference else style.TEAL
            )
        else:
            style.draw_nothing(axes, "no histogram")
    figure.supxlabel(f"B less A, from each peak's own delay ({unit})", size=9.5)
    figure.supylabel(counted, size=9.5)


def lanes_height(peaks: Sequence[PairsOfPeak]) -> float:
    return 0.8 + len(peaks) * (0.6 if len(peaks) <= 5 else 0.28)


def draw_lanes(axes: Axes, session: SessionData, peaks: Sequence[PairsOfPeak]) -> None:
    """A lane for each peak, filled by its rate as a share of its own highest."""
    time = TimeAxis(session)
    highest = []
    for lane, peak in enumerate(peaks):
        x = time(session.pair_t_a_ps[peak.positions])
        lifetimes = time.length / max(float(np.ptp(x)), time.length / 20)
        bins = int(np.clip(lifetimes * x.size / _PAIRS_PER_POINT, 8, 200))
        counts, edges = np.histogram(x, bins, (0, time.length))
        colour = style.BLUE if peak.last_delay_ps == 0 else style.TEAL
        heights = lane + 0.85 * counts / max(counts.max(), 1)
        axes.stairs(heights, edges, baseline=lane, fill=True, color=colour, alpha=0.55)
        bin_s = (time.stop_ps - time.start_ps) / bins / PS_PER_S
        highest.append(format_rate(counts.max() * session.pairs_per_sampled / bin_s))
    lanes = np.arange(len(peaks))
    axes.set_yticks(lanes + 0.4, [peak.name for peak in peaks], fontsize=8.5)
    axes.secondary_yaxis("right").set_ticks(lanes + 0.4, [f"up to {rate}" for rate in highest], fontsize=8.5)
    axes.set_ylim(0, len(peaks))
    axes.grid(axis="y", visible=False)
    time.label(axes)


def peak_rows(session: SessionData, peaks: Sequence[PairsOfPeak]) -> list[tuple[str, ...]]:
    """Delay, pairs, their share, and the RMS of their residuals."""
    return [
        (
            peak.name,
            f"{round(peak.positions.size * session.pairs_per_sampled):,}",
            f"{peak.positions.size / session.pair_peak_ps.size:.1%}",
            format_duration(float(np.nanstd(session.pair_residual_ps[peak.positions])), 2),
        )
        for peak in peaks
    ]
