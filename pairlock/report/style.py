"""One look for every figure, and the drawing that several of them share."""

import textwrap
from contextlib import AbstractContextManager
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextToPath

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_UNIT
from pairlock.sync.search.outcome import Peak

MAX_POINTS = 1500
MAX_TEXT_LENGTH = 3000

INK = "#1f2933"
GREY = "#7b8794"
BLUE = "#2563c9"
ORANGE = "#d9730d"
TEAL = "#0e8a9c"
GREEN = "#1a8a55"
RED = "#c93636"
AMBER = "#d9a406"

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "text.color": INK,
    "text.parse_math": False,
    "axes.edgecolor": "#b8c1cc",
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlesize": 10.5,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 9),
    "grid.color": "#e9edf2",
    "xtick.color": "#52606d",
    "ytick.color": "#52606d",
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "svg.hashsalt": "pairlock",
}


def styled() -> AbstractContextManager[None]:
    """Make and save figures inside this, which leaves a host program's own style alone."""
    return mpl.rc_context(_STYLE)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def wrapped(
    text: str, width_inches: float, size: float, weight: Literal["normal", "bold"] = "normal"
) -> list[str]:
    """Lines that fit the width in the font that will draw them."""
    text = text if len(text) <= MAX_TEXT_LENGTH else f"{text[:MAX_TEXT_LENGTH]}..."
    font, columns = FontProperties(size=size, weight=weight), int(160 * width_inches / size)
    while True:
        lines = textwrap.wrap(text, columns, break_on_hyphens=False)
        widths = (TextToPath().get_text_width_height_descent(line, font, False)[0] for line in lines)
        # Hinting makes letters a little wider on a grid of pixels.
        if (overshoot := 1.03 * max(widths, default=0) / 72 / width_inches) <= 1:
            return lines
        columns = int(columns / overshoot)


def fewer(values: Floats) -> Floats:
    """Means of neighbours: no more points than a figure can show."""
    if values.size <= MAX_POINTS:
        return values
    starts = np.linspace(0, values.size, MAX_POINTS, endpoint=False).astype(int)
    return np.add.reduceat(values, starts) / np.diff(starts, append=values.size)


def unit_for(extent_ps: float, units: tuple[str, ...] = ("ps", "ns", "us", "ms", "s")) -> tuple[str, int]:
    """The name of the largest unit that the extent holds a few of, and its picoseconds."""
    fitting = [unit for unit in units if extent_ps >= 3 * PS_PER_UNIT[unit]]
    unit = fitting[-1] if fitting else units[0]
    return unit.replace("us", "\N{MICRO SIGN}s"), PS_PER_UNIT[unit]


def label_log_axis(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis, with labels between the decades if it spans only one or two."""
    low, high = sorted(axis.get_view_interval())
    steps = (1.0, 2.0, 5.0) if high < 100 * low else (1.0,)
    is_narrow = high < 4 * low
    axis.set_major_locator(ticker.MaxNLocator(4) if is_narrow else ticker.LogLocator(subs=steps))
    axis.set_major_formatter(lambda value, _: f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:g}")
    axis.set_minor_locator(ticker.NullLocator())


def draw_peak(axes: Axes, peak: Peak, colour: str = BLUE) -> None:
    unit, unit_ps = unit_for(float(np.abs(peak.delay_ps).max(initial=0)))
    draw_counts(axes, peak, unit_ps, colour)
    axes.set(xlabel=f"B less A, around the fitted clock relation ({unit})", ylabel="counts a bin")
    axes.legend(loc="upper right")


def draw_counts(axes: Axes, peak: Peak, unit_ps: int, colour: str) -> None:
    delay = peak.delay_ps / unit_ps
    axes.fill_between(delay, peak.counts, step="mid", color=colour, alpha=0.25, linewidth=0)
    axes.step(delay, peak.counts, where="mid", color=colour, label="coincidences")
    if np.isfinite(peak.accidentals_per_bin):
        axes.axhline(peak.accidentals_per_bin, color=ORANGE, linestyle="--", label="by chance")
    axes.set_ylim(0, 1.2 * max(peak.counts.max(initial=1), peak.accidentals_per_bin))
    axes.margins(x=0)


def draw_nothing(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])
