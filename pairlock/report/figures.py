"""The figures of a run. Each draws on the axes that it is given."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S, format_duration
from pairlock.report import style
from pairlock.report.session import SessionData
from pairlock.report.stability import Deviation, Stability
from pairlock.report.wording import format_delay
from pairlock.runfolder.reader import Rows
from pairlock.sync.states import State

MAX_DOTS = 15_000

_STATE_COLOURS = {State.TRACK: style.GREEN, State.HOLDOVER: style.RED}
_DENSITY = LinearSegmentedColormap.from_list("density", ["#ffffff", "#8fb4ee", style.BLUE, "#0b2559"])


class TimeAxis:
    """A's clock from the start of the session, the same in every figure."""

    def __init__(self, session: SessionData) -> None:
        self.start_ps, self.stop_ps = session.extent_ps
        self.stop_ps = max(self.stop_ps, self.start_ps + PS_PER_S // 10)
        self._unit, self._unit_ps = style.unit_for((self.stop_ps - self.start_ps) / 2, ("s", "min", "h", "d"))
        self.length = (self.stop_ps - self.start_ps) / self._unit_ps

    def __call__(self, t_a_ps: Ints) -> Floats:
        return (t_a_ps - self.start_ps) / self._unit_ps

    def label(self, axes: Axes) -> None:
        axes.set(xlim=(0, self.length), xlabel=f"time on Alice's clock ({self._unit})")


def draw_states(axes: Axes, session: SessionData) -> None:
    time = TimeAxis(session)
    spans: defaultdict[State, list[tuple[float, float]]] = defaultdict(list)
    for state, start_ps, stop_ps in session.state_spans():
        start, stop = time(np.array([start_ps, stop_ps]))
        spans[state].append((start, stop - start))
    for lane, state in enumerate(State):
        # The edge keeps a state visible that lasted no time at all on the data's clock.
        colour = _STATE_COLOURS.get(state, style.AMBER)
        axes.broken_barh(spans[state], (lane - 0.32, 0.64), color=colour, linewidth=1.5, clip_on=False)
    axes.set_yticks(range(len(State)), list(State))
    axes.set_ylim(len(State) - 0.5, -0.5)
    time.label(axes)


def draw_residuals(axes: Axes, session: SessionData) -> None:
    if not session.pair_residual_ps.size:
        style.draw_nothing(axes, "no pairs")
        return
    time, edge_ps = TimeAxis(session), 1.15 * residual_edge_ps(session)
    unit, unit_ps = style.unit_for(edge_ps)
    x, y, edge = time(session.pair_t_a_ps), session.pair_residual_ps / unit_ps, edge_ps / unit_ps
    if y.size <= MAX_DOTS:
        axes.plot(x, y, ".", color=style.BLUE, markersize=3, markeredgewidth=0, alpha=0.7, rasterized=True)
    else:
        columns = int(np.clip(np.sqrt(y.size), 100, 500))
        density, *_ = np.histogram2d(x, y, (columns, 70), ((0, time.length), (-edge, edge)))
        extent = (0, time.length, -edge, edge)
        axes.imshow(density.T, _DENSITY, PowerNorm(0.6), aspect="auto", origin="lower", extent=extent)
    axes.set(ylim=(-edge, edge), ylabel=f"residual ({unit})")
    axes.grid(visible=False)
    time.label(axes)


def draw_histogram(axes: Axes, session: SessionData) -> None:
    if not session.pair_residual_ps.size:
        style.draw_nothing(axes, "no pairs")
        return
    edge_ps = 1.15 * residual_edge_ps(session)
    unit, unit_ps = style.unit_for(edge_ps)
    bins = int(np.clip(np.sqrt(session.pair_residual_ps.size), 15, 120))
    counts, edges = np.histogram(session.pair_residual_ps, bins, (-edge_ps, edge_ps))
    scaled = counts * session.pairs_per_sampled
    axes.stairs(scaled, edges / unit_ps, fill=True, color=style.BLUE, alpha=0.25)
    axes.stairs(scaled, edges / unit_ps, color=style.BLUE, linewidth=1.3)
    width = format_duration(edges[1] - edges[0], 2)
    axes.set(xlabel=f"residual ({unit})", ylabel=f"pairs in {width}", xlim=edges[[0, -1]] / unit_ps)


def draw_offset(axes: Axes, session: SessionData) -> None:
    clock = session.clock
    _draw_wander(axes, session, clock, clock["offset_ps"], clock["sigma_ps"], "offset")


def draw_two_way(clocks: Axes, path: Axes, session: SessionData) -> None:
    rows = session.two_way
    _draw_wander(
        clocks, session, rows, rows["clock_offset_ps"], rows["sigma_clock_offset_ps"], "clock offset"
    )
    change_ps = rows["path_delay_ps"] - rows["path_delay_ps"][0]
    unit, unit_ps = style.unit_for(float(np.abs(change_ps).max()))
    _draw_estimate(path, session, rows, change_ps / unit_ps, rows["sigma_path_delay_ps"] / unit_ps)
    path.set_ylabel(f"path delay less\n{format_delay(rows['path_delay_ps'][0]).removeprefix('+')} ({unit})")
    TimeAxis(session).label(path)


def draw_offset_sigma(axes: Axes, session: SessionData) -> None:
    x, sigma_ps = (
        style.fewer(TimeAxis(session)(session.clock["t_a_ps"])),
        style.fewer(session.clock["sigma_ps"]),
    )
    axes.plot(x, sigma_ps, color=style.BLUE)
    axes.set_ylabel("uncertainty of\nthe offset (ps)")
    if 0 < 10 * sigma_ps.min() < sigma_ps.max():
        axes.set_yscale("log")
        style.label_log_axis(axes.yaxis)
    else:
        axes.set_ylim(0, 1.1 * sigma_ps.max() or 1)
    _shade_holdover(axes, session)


def draw_frequency(axes: Axes, session: SessionData) -> None:
    clock, rates, time = session.clock, session.rates, TimeAxis(session)
    sigma = np.zeros(clock.size)
    if rates.size:
        sigma = np.interp(time(clock["t_a_ps"]), time(rates["t_a_ps"]), rates["sigma_frequency"])
    _draw_estimate(axes, session, clock, clock["frequency"] * 1e6, sigma * 1e6)
    axes.set_ylabel("frequency\n(ppm)")


def draw_rates(axes: Axes, session: SessionData) -> None:
    time = TimeAxis(session)
    for column, name, colour in (
        ("singles_a_per_s", "singles, Alice", style.BLUE),
        ("singles_b_per_s", "singles, Bob", style.ORANGE),
        ("pairs_per_s", "pairs", style.GREEN),
        ("accidentals_per_s", "accidentals", style.GREY),
    ):
        rate = style.fewer(session.rates[column])
        axes.plot(
            style.fewer(time(session.rates["t_a_ps"])), np.where(rate > 0, rate, np.nan), colour, label=name
        )
    if any(np.any(session.rates[column] > 0) for column in ("singles_a_per_s", "pairs_per_s")):
        axes.set_yscale("log")
        style.label_log_axis(axes.yaxis)
    axes.set_ylabel("counts a second")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4)
    _shade_holdover(axes, session)
    time.label(axes)


def draw_stability(allan: Axes, time: Axes, stability: Stability) -> None:
    _draw_deviation(allan, stability.allan, 1, "Allan deviation")
    _draw_deviation(time, stability.time_s, PS_PER_S, "time deviation (ps)")


def _draw_deviation(axes: Axes, deviation: Deviation, scale: float, name: str) -> None:
    if not np.any(deviation.value > 0):
        style.draw_nothing(axes, "below the resolution of the rows")
        return
    value, error = deviation.value * scale, deviation.error * scale
    axes.errorbar(deviation.tau_s, value, error, fmt="o-", color=style.BLUE, markersize=3.5, elinewidth=0.8)
    axes.set(xscale="log", yscale="log", xlabel="averaging time (s)", ylabel=name)
    style.label_log_axis(axes.xaxis)
    style.label_log_axis(axes.yaxis)


def _draw_wander(
    axes: Axes, session: SessionData, rows: Rows, offset_ps: Ints, sigma_ps: Floats, name: str
) -> None:
    """What is left of an offset without its mean slope, which would hide everything else."""
    seconds = (rows["t_a_ps"] - rows["t_a_ps"][0]) / PS_PER_S
    change_ps = (offset_ps - offset_ps[0]).astype(float)
    is_tracked = rows["state"] == State.TRACK
    is_fitted = is_tracked | ~is_tracked.any()
    # The slope is taken within stretches of tracking, so that a step between two of them stays a step.
    within = is_fitted[1:] & is_fitted[:-1]
    slope = np.diff(change_ps)[within].sum() / (np.diff(seconds)[within].sum() or np.inf)
    left_ps = change_ps - slope * seconds
    left_ps -= left_ps[is_fitted].mean()
    unit, unit_ps = style.unit_for(float(np.abs(left_ps).max()))
    _draw_estimate(axes, session, rows, left_ps / unit_ps, sigma_ps / unit_ps)
    axes.set_ylabel(f"{name} less its\nmean line ({unit})")


def _draw_estimate(axes: Axes, session: SessionData, rows: Rows, value: Floats, sigma: Floats) -> None:
    x, value, sigma = style.fewer(TimeAxis(session)(rows["t_a_ps"])), style.fewer(value), style.fewer(sigma)
    axes.fill_between(x, value - sigma, value + sigma, color=style.BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, value, color=style.BLUE)
    # The band of a long holdover may leave the picture rather than flatten the line.
    margin = 2 * float(np.median(sigma)) + 0.08 * float(np.ptp(value))
    if 0 < margin < np.inf:
        axes.set_ylim(value.min() - margin, value.max() + margin)
    _shade_holdover(axes, session)


def _shade_holdover(axes: Axes, session: SessionData) -> None:
    x = TimeAxis(session)(session.clock["t_a_ps"])
    flips = np.flatnonzero(np.diff(session.clock["state"] != State.TRACK, prepend=False, append=False))
    starts, stops = x[(flips[::2] - 1).clip(0)], x[flips[1::2].clip(max=x.size - 1)]
    spans = list(zip(starts, stops - starts, strict=True))
    axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=style.RED, alpha=0.08, lw=0)


def residual_edge_ps(session: SessionData) -> float:
    return max(float(np.nanquantile(np.abs(session.pair_residual_ps), 0.9995)), 1.0)
