"""Where the pairs of each detector, or of each pair of detectors, pile up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Floats

Labels = NDArray[np.intp]

_MOST_SUMMITS = 64
_PAIRS_FOR_A_WIDTH = 2000
_RADII_PS = np.unique(np.floor(2 ** np.arange(0, 26, 0.5))) + 0.5
# Within 2.25 sigma of each other, the pairs of a Gaussian peak are 0.7 times as dense as at no distance.
_THINNED, _THINNED_AT_SIGMAS = 0.7, 2.25

_BINS_PER_SIGMA = 2
_REACH_BINS = 5
_KERNEL = np.exp(-0.5 * (np.arange(-_REACH_BINS, _REACH_BINS + 1) / (0.7 * _BINS_PER_SIGMA)) ** 2)
_KERNEL /= _KERNEL.sum()
# The second is the better measure of a flat floor. Where it is far above the first, it lies on peaks' flanks.
_FLOOR_QUANTILES = (0.05, 0.3)
_ABOVE_FLOOR = 1.5
LEAST_SIGNIFICANCE = 3.0
SAME_PLACE_SIGMAS = 1.3
_ROUNDING_PS = 0.7


class Summits(NamedTuple):
    """The peaks of one histogram, highest first."""

    place_ps: Floats
    height: Floats
    noise: Floats
    """The standard deviation of the height."""
    significance: Floats
    """Above the accidentals, and above the dip towards any higher peak, in standard deviations."""


def smoothed(late_ps: Floats, residual_ps: Floats, labels: Labels) -> tuple[Floats, float]:
    """The pairs' delays without the taggers' steps in them, and the RMS width of one peak.

    Two taggers on one reference give only whole numbers of steps, so that a peak is a row of lines.
    """
    rng = np.random.default_rng(0)
    late_ps = late_ps + rng.normal(0, _ROUNDING_PS, late_ps.size)
    width_ps = _width_ps(split(late_ps, labels))
    (lines,) = find_summits([late_ps[labels == np.bincount(labels).argmax()]], width_ps)
    if lines.place_ps.size >= 3:
        gaps_ps = np.diff(np.sort(lines.place_ps))
        even_ps = gaps_ps[np.abs(gaps_ps - np.median(gaps_ps)) < 2 * width_ps]
        if even_ps.size > gaps_ps.size / 2 and (step_ps := even_ps.mean()) < 3 * residual_ps.std():
            late_ps = late_ps + rng.uniform(-step_ps / 2, step_ps / 2, late_ps.size)
            width_ps = _width_ps(split(late_ps, labels))
    return late_ps, width_ps


def split(late_ps: Floats, labels: Labels) -> list[Floats]:
    """One group for each label from 0 to the highest."""
    return np.split(late_ps[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])


def _width_ps(groups: Sequence[Floats]) -> float:
    """From the distances between pairs of one group, so that it needs to know no peak's place."""
    close, used = np.zeros(_RADII_PS.size), 0
    for group in sorted(groups, key=len, reverse=True)[:8]:
        rising = np.sort(group[-_PAIRS_FOR_A_WIDTH:])
        reached = np.searchsorted(rising, rising + _RADII_PS[:, None]).sum(axis=1)
        close += reached - rising.size * (rising.size + 1) / 2
        used += rising.size
    first = min(int(np.searchsorted(close, np.clip(used, 30, 2000))), _RADII_PS.size - 1)
    density = np.minimum.accumulate((close / _RADII_PS)[first:])
    radius_ps = np.interp(-_THINNED * density[0], -density, _RADII_PS[first:])
    return max(float(radius_ps) / _THINNED_AT_SIGMAS, _ROUNDING_PS)


def find_summits(groups: Sequence[Floats], width_ps: float) -> list[Summits]:
    """Pairs lie only in the windows around the peaks, so the empty milliseconds between are left out."""
    bin_ps = width_ps / _BINS_PER_SIGMA
    bins, which = np.unique(np.floor(np.concatenate(groups) / bin_ps), return_inverse=True)
    cells = np.cumsum(np.minimum(np.diff(bins, prepend=-np.inf), 2 * _REACH_BINS + 2)).astype(np.intp)
    size = int(cells[-1]) + 2 * _REACH_BINS + 2
    coverage = np.convolve(np.bincount(cells, minlength=size), _KERNEL, "same")[cells]
    found = []
    for own in np.split(cells[which], np.cumsum([group.size for group in groups])[:-1]):
        counts = np.bincount(own, minlength=size).astype(np.float64)
        density, variance = np.convolve(counts, _KERNEL, "same"), np.convolve(counts, _KERNEL**2, "same")
        # Accidentals fill every window alike for every detector, also where it has no pairs.
        lowest, low = np.quantile(density[cells] / coverage, _FLOOR_QUANTILES).tolist()
        floor = _ABOVE_FLOOR * min(low, 2 * lowest)
        tops, significance = _tops(density, variance, floor)
        place_ps = (np.interp(tops, cells, bins) + 0.5) * bin_ps
        found.append(Summits(place_ps, density[tops], np.sqrt(variance[tops]), significance))
    return found


def _tops(density: Floats, variance: Floats, floor: float) -> tuple[Labels, Floats]:
    is_top = (density >= np.roll(density, 1)) & (density > np.roll(density, -1))
    tops = np.flatnonzero(is_top & (density - floor > LEAST_SIGNIFICANCE * np.sqrt(variance)))
    tops = tops[np.argsort(-density[tops], kind="stable")][: 4 * _MOST_SUMMITS]
    significance = (density[tops] - floor) / np.sqrt(variance[tops])
    for rank, top in enumerate(tops.tolist()):
        higher = tops[:rank]
        for start, stop in (
            (higher[higher < top].max(initial=-1), top),
            (top, higher[higher > top].min(initial=density.size)),
        ):
            if start >= 0 and stop < density.size:
                dip = start + density[start:stop].argmin()
                depth = (density[top] - density[dip]) / np.sqrt(variance[top] + variance[dip])
                significance[rank] = min(significance[rank], depth)
    kept = np.flatnonzero(significance > LEAST_SIGNIFICANCE)[:_MOST_SUMMITS]
    return tops[kept], significance[kept]
