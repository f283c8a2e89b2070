"""Find the narrowest ridge of coincidences near a rough path, and follow it outwards."""

import math
from collections.abc import Iterator

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pairlock.common.units import PS_PER_S
from pairlock.sync.search.clicks import SearchWindow, Span
from pairlock.sync.search.coincidences import Path, coincidences
from pairlock.sync.search.statistics import surprise

MAX_DRIFT_PER_S = 2e-6
"""The fastest change of frequency that is followed: five times that of a low orbit."""
MAX_COINCIDENCES = 4_000_000
"""The most that one list of coincidences may be expected to hold."""

_MIN_BIN_PS = 8.0
_MAX_ADDITIONS = 1_500_000
_MARGIN = 8.0  # A ridge counts when noise would match it about once in e^8 searches.
_KNOWN_ACCIDENTALS = 20  # What the singles' rates tell of the background is worth this many counts.
_GROWTH = 3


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
    pairs: float = 0.0
    """Coincidences beyond the accidental ones."""
    surprise: float = 0.0
    log_trials: float = 0.0

    @property
    def stands_out(self) -> bool:
        return self.surprise > self.log_trials + _MARGIN

    @property
    def pairs_per_s(self) -> float:
        return self.pairs / self.span.length_s


def largest_bend_ps(span: Span, drift_per_s: float = MAX_DRIFT_PER_S) -> float:
    return drift_per_s * span.length_s**2 / 8 * PS_PER_S


def affordable_ps(window: SearchWindow, reach_ps: float, most: float = MAX_COINCIDENCES) -> float:
    """The longest span that gives no more than `most` coincidences within this reach of a path."""
    return most / max(window.accidentals(1, 2 * reach_ps), 1e-30)


class _Parabolas:
    """The histogram of the delays along every parabola in a box, on as fine a grid as is cheap."""

    def __init__(self, window: SearchWindow, path: Path, span: Span, box: Box) -> None:
        near = coincidences(window, path, span, box.reach_ps, dithered=True)
        self._path, self._span, self.total = path, span, near.delay_ps.size
        self._bin_ps = bin_ps = _bin_ps(box)
        tilts, bends, slices = _steps(box, bin_ps)
        half = math.ceil(box.reach_ps / bin_ps) + 2 * bool(tilts or bends)
        rows = np.minimum(((near.x + 1) * (slices / 2)).astype(np.int64), slices - 1)
        columns = np.minimum((near.delay_ps / bin_ps + half).astype(np.int64), 2 * half - 1)
        counts = np.bincount(rows * 2 * half + columns, minlength=slices * 2 * half).astype(np.int32)

        x = (np.arange(slices) + 0.5) * (2 / slices) - 1
        self._tilt, self._bend = (g.ravel() for g in np.meshgrid(_centre_first(tilts), _centre_first(bends)))
        shifts = np.rint(2 * (np.outer(self._tilt, x) + np.outer(self._bend, x**2))).astype(np.int64)
        edge = int(np.abs(shifts).max())
        lines = sliding_window_view(counts.reshape(slices, -1), 2 * (half - edge), axis=1)
        self._sums = lines[np.arange(slices), shifts + edge].sum(axis=1, dtype=np.int32)
        self.unbent = 2 * tilts + 1
        """So many of the trials, the first ones, keep the path's own bend."""
        self.log_trials, self.log_bends = math.log(self._sums.size), math.log(2 * bends + 1)

    def windows(self, widest_ps: float) -> Iterator[tuple[int, float, NDArray[np.int32]]]:
        """(bins, width, counts[trial, first bin]) for windows of 2, 4, 8... bins."""
        sums, bins = self._sums, 1
        while 4 * bins <= self._sums.shape[1] and 2 * bins * self._bin_ps <= widest_ps:
            sums, bins = sums[:, :-bins] + sums[:, bins:], 2 * bins
            yield bins, bins * self._bin_ps, sums

    def path(self, trial: int, first_bin: int, bins: int) -> Path:
        shift = first_bin + (bins - self._sums.shape[1]) / 2
        moves = (shift, 2 * int(self._tilt[trial]), 2 * int(self._bend[trial]))
        return self._path.moved(self._span, *(move * self._bin_ps for move in moves))


def best_ridge(window: SearchWindow, path: Path, span: Span, box: Box, widest_ps: float = math.inf) -> Ridge:
    """Try every parabola in the box at every width."""
    trials = _Parabolas(window, path, span, box)
    total = trials.total + _KNOWN_ACCIDENTALS
    whole_ps = 2 * box.reach_ps + _KNOWN_ACCIDENTALS / max(window.accidentals(span.length_ps, 1), 1e-30)
    best, best_merit = Ridge(path, span, 2 * box.shift_ps), 0.0
    for bins, width_ps, sums in trials.windows(widest_ps):
        share = min(width_ps / whole_ps, 0.75)
        # A bend must earn its place: one that fits only a few pairs' jitter would lose a longer ridge.
        for some, price in ((sums[: trials.unbent], 0.0), (sums, trials.log_bends)):
            trial, first = divmod(int(some.argmax()), some.shape[1])
            count = int(some[trial, first])
            if (score := surprise(count, total, share)) - price > best_merit:
                pairs, best_merit = count - (total - count) * share / (1 - share), score - price
                best = Ridge(trials.path(trial, first, bins), span, width_ps, pairs, score, trials.log_trials)
    return best


def narrowed(window: SearchWindow, ridge: Ridge, widest_ps: float = math.inf) -> Ridge:
    """Zoom in, or out, until the ridge's width is its own and not the grid's."""
    for _ in range(12):
        width_ps = ridge.width_ps
        box = Box(6 * width_ps, width_ps, min(width_ps, largest_bend_ps(ridge.span)))
        span = ridge.span.centred(affordable_ps(window, box.reach_ps))
        closer = best_ridge(window, ridge.path, span, box, widest_ps)
        if not closer.stands_out:
            break
        ridge = closer
        if width_ps / 2 < closer.width_ps < 4 * width_ps:
            break
    return ridge


def grown(window: SearchWindow, ridge: Ridge) -> Ridge | None:
    """The same ridge along a longer span. None if there is no more data, or if it is lost there."""
    slack_ps = 4 * ridge.width_ps
    length_ps = min(_GROWTH * ridge.span.length_ps, affordable_ps(window, 4 * slack_ps))
    span = window.span.part(ridge.span.middle_ps, length_ps)
    if span.length_ps <= 1.1 * ridge.span.length_ps:
        return None
    box = Box(2 * slack_ps, slack_ps, min(slack_ps, largest_bend_ps(span)))
    found = best_ridge(window, ridge.path, span, box)
    return narrowed(window, found) if found.stands_out else None


def one_peak(window: SearchWindow, ridge: Ridge) -> Ridge:
    """The highest of the peaks that a ridge spans, or the ridge itself if it is a single peak.

    Several peaks together can be more significant than any one, but their centre lies on none of them.
    """
    while part := _separate_part(window, ridge):
        ridge = narrowed(window, part, widest_ps=2.01 * part.width_ps)
    return ridge


def _separate_part(window: SearchWindow, ridge: Ridge) -> Ridge | None:
    """A narrower ridge within this one that has a valley on either side."""
    span, whole_ps = ridge.span, ridge.width_ps
    box = Box(whole_ps, whole_ps / 4, min(whole_ps / 8, largest_bend_ps(span)))
    trials, best = _Parabolas(window, ridge.path, span, box), None
    for bins, width_ps, sums in trials.windows(whole_ps / 3):
        if sums.shape[1] <= 2 * bins:
            break
        inner = sums[:, bins:-bins]
        trial, first = divmod(int(inner.argmax()), inner.shape[1])
        before, count, after = sums[trial, first : first + 2 * bins + 1 : bins].tolist()
        floor = window.accidentals(span.length_ps, width_ps)
        contrast = surprise(count, count + before + after, 1 / 3)
        is_apart = max(before, after) - floor < 0.4 * (count - floor)
        if is_apart and contrast > (best.surprise if best else trials.log_trials + _MARGIN / 2):
            path = trials.path(trial, first + bins, bins)
            best = Ridge(path, span, width_ps, count - floor, contrast, trials.log_trials)
    return best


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
