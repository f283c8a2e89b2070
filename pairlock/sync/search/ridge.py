"""Refinement: find the narrowest ridge of coincidences near a rough path, and follow it outwards.

Only the clicks that are not held out are used, so that the rest can judge the result.
"""

import math

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pairlock.common.units import PS_PER_S
from pairlock.sync.search.clicks import SearchWindow, Span
from pairlock.sync.search.coincidences import Path, coincidences
from pairlock.sync.search.statistics import surprise

MAX_DRIFT_PER_S = 2e-6
"""The fastest change of frequency that is followed: five times that of a low orbit."""
MAX_COINCIDENCES = 4_000_000
"""The most that one corridor may be expected to hold."""

_MIN_BIN_PS = 2.0
_MAX_ADDITIONS = 1_500_000
_MARGIN = 8.0  # A ridge counts when noise would match it about once in e^8 searches.


@attrs.frozen
class Box:
    """How far the truth may be from a path along a span: at its middle, and more at its ends."""

    shift_ps: float
    tilt_ps: float
    bend_ps: float

    @property
    def reach_ps(self) -> float:
        return self.shift_ps + self.tilt_ps + self.bend_ps


@attrs.frozen
class Ridge:
    path: Path
    span: Span
    width_ps: float
    pairs: float
    """Coincidences beyond the accidental ones, among the clicks used."""
    surprise: float
    log_trials: float

    @property
    def stands_out(self) -> bool:
        return self.surprise > self.log_trials + _MARGIN


def largest_bend_ps(span: Span, drift_per_s: float = MAX_DRIFT_PER_S) -> float:
    return drift_per_s * span.length_s**2 / 8 * PS_PER_S


def affordable_ps(window: SearchWindow, reach_ps: float, coincidences: float = MAX_COINCIDENCES) -> float:
    """The longest span over which half of A's clicks give no more than these coincidences."""
    return coincidences / max(window.accidentals(1, reach_ps), 1e-30)


def best_ridge(window: SearchWindow, path: Path, span: Span, box: Box) -> Ridge:
    """Try every parabola in the box at every width, on as fine a grid as is cheap."""
    near = coincidences(window, path, span, box.reach_ps, holdout=False)
    bin_ps = _bin_ps(box)
    tilts, bends, slices = _steps(box, bin_ps)
    half = math.ceil(box.reach_ps / bin_ps) + 2 * bool(tilts or bends)
    rows = np.minimum(((near.x + 1) * (slices / 2)).astype(np.int64), slices - 1)
    columns = np.minimum((near.delay_ps / bin_ps + half).astype(np.int64), 2 * half - 1)
    counts = np.bincount(rows * 2 * half + columns, minlength=slices * 2 * half).astype(np.int32)

    x = (np.arange(slices) + 0.5) * (2 / slices) - 1
    tilt, bend = (grid.ravel() for grid in np.meshgrid(_centre_first(tilts), _centre_first(bends)))
    shifts = np.rint(2 * (np.outer(tilt, x) + np.outer(bend, x**2))).astype(np.int64)
    edge = int(np.abs(shifts).max())
    lines = sliding_window_view(counts.reshape(slices, -1), 2 * (half - edge), axis=1)
    sums = lines[np.arange(slices), shifts + edge].sum(axis=1, dtype=np.int32)

    best = Ridge(path, span, 2 * box.shift_ps, 0.0, 0.0, 0.0)
    log_trials, total, width = math.log(sums.size), near.delay_ps.size, 1
    while 4 * width <= 2 * (half - edge):
        sums, width = sums[:, :-width] + sums[:, width:], 2 * width
        trial, start = np.unravel_index(sums.argmax(), sums.shape)
        count, share = int(sums[trial, start]), min(width * bin_ps / (2 * box.reach_ps), 0.75)
        if (score := surprise(count, total, share)) > best.surprise:
            shift_ps = float(start + width / 2 - (half - edge)) * bin_ps
            moved = path.moved(span, shift_ps, 2 * int(tilt[trial]) * bin_ps, 2 * int(bend[trial]) * bin_ps)
            pairs = count - (total - count) * share / (1 - share)
            best = Ridge(moved, span, width * bin_ps, pairs, score, log_trials)
    return best


def narrowed(window: SearchWindow, ridge: Ridge) -> Ridge:
    """Zoom in until the ridge's width is its own and not the grid's."""
    while True:
        width_ps = ridge.width_ps
        box = Box(6 * width_ps, width_ps, min(width_ps, largest_bend_ps(ridge.span)))
        closer = best_ridge(window, ridge.path, ridge.span, box)
        if not closer.stands_out:
            return ridge
        if closer.width_ps > width_ps / 2:
            return closer
        ridge = closer


def respanned(window: SearchWindow, ridge: Ridge, span: Span) -> Ridge | None:
    """The same ridge along a longer or a shorter span. None if it is lost there."""
    slack_ps = 4 * ridge.width_ps
    box = Box(2 * slack_ps, slack_ps, min(slack_ps, largest_bend_ps(span)))
    if span.length_ps > affordable_ps(window, box.reach_ps):
        return None
    found = best_ridge(window, ridge.path, span, box)
    return narrowed(window, found) if found.stands_out else None


def _steps(box: Box, bin_ps: float) -> tuple[int, int, int]:
    """Tilts and bends to try each way, two bins apart, and the slices that the span needs for them."""
    tilts, bends = round(box.tilt_ps / bin_ps / 2), round(box.bend_ps / bin_ps / 2)
    return tilts, bends, min(32, max(1, 3 * tilts + 6 * bends))


def _bin_ps(box: Box) -> float:
    bin_ps = max(_MIN_BIN_PS, box.tilt_ps / 24, box.bend_ps / 8, box.shift_ps / 16384)
    while True:
        tilts, bends, slices = _steps(box, bin_ps)
        if (2 * tilts + 1) * (2 * bends + 1) * slices * 2 * box.shift_ps / bin_ps <= _MAX_ADDITIONS:
            return bin_ps
        bin_ps *= 1.2


def _centre_first(each_way: int) -> list[int]:
    """Ties then go to the path that changes least."""
    return sorted(range(-each_way, each_way + 1), key=abs)
