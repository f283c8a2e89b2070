"""Fits the delays, once the peaks are roughly lined up.

Each detector, or pair of detectors, has the same Gaussian peaks over flat accidentals. The peaks' heights
are its own, and their places are moved by its delays. The fit maximises the likelihood of that mixture.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Bools, Floats
from pairlock.sync.delays.side import Detectors, SideDelays
from pairlock.sync.delays.summits import SAME_PLACE_SIGMAS, Labels, Summits

_BINS_PER_SIGMA = 3
_MOST_PEAKS = 64
_MOST_ROUNDS = 100
_APART_SIGMAS = 4.0
_ALIKE = 0.93
_SETTLED_SIGMAS = 2e-4
_FIRST_SHARE_OF_ACCIDENTALS = 0.2

RoughSide = tuple[int, Detectors, Mapping[int, float]]
"""The sign of a side's delays, its detector in each pair, and the delays so far."""


class GroupFit(NamedTuple):
    delay_ps: float
    """Of the link's highest peak, by this group's own pairs."""
    sigma_ps: float
    pairs: float


class DelayFit(NamedTuple):
    sides: list[SideDelays]
    groups: dict[int, GroupFit]
    is_in_a_peak: Bools
    """For each pair."""
    has_blends: bool
    """Peaks run into each other, in proportions that differ from group to group, and may be mistaken."""


class _Mixture:
    """The pairs are binned, so that a round costs the same however many there are."""

    def __init__(self, late_ps: Floats, groups: Labels, width_ps: float) -> None:
        bin_ps = width_ps / _BINS_PER_SIGMA
        bins, places = np.unique(np.floor(late_ps / bin_ps), return_inverse=True)
        codes, self.row_of_pair, self.counts = np.unique(
            groups * bins.size + places, return_inverse=True, return_counts=True
        )
        self.late_ps = np.bincount(self.row_of_pair, late_ps) / self.counts
        self.group = codes // bins.size
        self.starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        self.width_ps = width_ps
        self._least_width_ps = bin_ps
        self._covered_ps = bins.size * bin_ps
        self._totals = np.add.reduceat(self.counts, self.starts)
        self._accidentals = _FIRST_SHARE_OF_ACCIDENTALS * self._totals
        self._heights: Floats | None = None

    def weigh(self, places_ps: Floats) -> tuple[Floats, Floats]:
        """For each bin and peak: the share of the bin's pairs that are that peak's, and their distance."""
        if self._heights is None:
            self._heights = np.outer(
                self._totals - self._accidentals, np.full(places_ps.shape[1], 1 / places_ps.shape[1])
            )
        miss_ps = self.late_ps[:, None] - places_ps[self.group]
        shape = np.exp(-0.5 * np.minimum((miss_ps / self.width_ps) ** 2, 200)) / (
            self.width_ps * np.sqrt(2 * np.pi)
        )
        density = self._heights[self.group] * shape
        shares = density / (density.sum(axis=1) + self._accidentals[self.group] / self._covered_ps)[:, None]
        self._heights = self.summed(shares) + 1e-9
        self._accidentals = np.maximum(self._totals - self._heights.sum(axis=1), 0.5)
        spread_ps = np.sqrt(self.summed(shares * miss_ps**2).sum() / self._heights.sum())
        self.width_ps = max(float(spread_ps), self._least_width_ps)
        return shares, miss_ps

    def summed(self, per_pair: Floats) -> Floats:
        """Over each group."""
        return np.add.reduceat(self.counts[:, None] * per_pair, self.starts)

    def information(self, shares: Floats, miss_ps: Floats) -> Floats:
        """What each group tells about its peaks' places, less what unknown heights take away."""
        root = np.sqrt(self.counts)[:, None]
        of_places = np.split(root * shares * miss_ps / self.width_ps**2, self.starts[1:])
        of_heights = np.split(root * np.column_stack([shares, 1 - shares.sum(axis=1)]), self.starts[1:])
        rests = [
            places - heights @ np.linalg.lstsq(heights, places, rcond=1e-3)[0]
            for places, heights in zip(of_places, of_heights, strict=True)
        ]
        return np.array([rest.T @ rest for rest in rests])


def fit_delays(
    late_ps: Floats,
    labels: Labels,
    summits: Mapping[int, Summits],
    width_ps: float,
    sides: Sequence[RoughSide],
) -> DelayFit | None:
    """`labels` gives each pair's group, and `summits` each group's. None if the pairs fix nothing."""
    is_known = np.all([np.isin(detectors, list(rough_ps)) for _, detectors, rough_ps in sides], axis=0)
    kept, examples, groups = np.unique(labels[is_known], return_index=True, return_inverse=True)
    # One column for each detector, and then one for each peak.
    by_group = np.hstack(
        [
            sign * (detectors[is_known][examples, None] == sorted(rough_ps))
            for sign, detectors, rough_ps in sides
        ]
    )
    delays_ps = np.array([rough_ps[number] for _, _, rough_ps in sides for number in sorted(rough_ps)])
    peaks_ps = _common_peaks([summits[label] for label in kept.tolist()], by_group @ delays_ps, width_ps)
    if not peaks_ps.size:
        return None
    design = np.concatenate(
        [
            np.repeat(by_group[:, None], peaks_ps.size, axis=1),
            np.tile(np.eye(peaks_ps.size), (kept.size, 1, 1)),
        ],
        axis=2,
    )
    rows, fitted = design.reshape(-1, design.shape[2]), np.append(delays_ps, peaks_ps)

    mixture = _Mixture(late_ps[is_known], groups, width_ps)
    for _ in range(_MOST_ROUNDS):
        shares, miss_ps = mixture.weigh(design @ fitted)
        pairs, pull_ps = mixture.summed(shares), mixture.summed(shares * miss_ps)
        step_ps = np.linalg.solve(
            (rows.T * pairs.ravel()) @ rows + 1e-3 * np.eye(fitted.size), rows.T @ pull_ps.ravel()
        )
        fitted += step_ps
        if np.abs(step_ps[: delays_ps.size]).max() < _SETTLED_SIGMAS * width_ps:
            break

    information = mixture.information(shares, miss_ps)
    total = rows.T @ (information @ design).reshape(rows.shape)
    # What the pairs leave open is then known only to a hundred widths, and is not given out.
    covariance = np.linalg.inv(total + np.eye(fitted.size) / (100 * width_ps) ** 2)
    found, first = [], 0
    for _, _, rough_ps in sides:
        numbers, identity = sorted(rough_ps), np.eye(fitted.size)
        contrasts = identity[first : first + len(numbers)] - identity[first]
        sigma_ps = np.sqrt(((contrasts @ covariance) * contrasts).sum(axis=1).clip(0))
        if sigma_ps.max() > width_ps:
            return None
        delays, sigmas = (
            dict(zip(numbers, each.tolist(), strict=True)) for each in (contrasts @ fitted, sigma_ps)
        )
        found.append(SideDelays(delays, sigmas, width_ps))
        first += len(numbers)

    stiffness = information.sum(axis=(1, 2)) + 1e-30
    own_ps = (design @ fitted)[:, pairs.sum(axis=0).argmax()] + pull_ps.sum(
        axis=1
    ) / mixture.width_ps**2 / stiffness
    is_in_a_peak = is_known.copy()
    is_in_a_peak[is_known] = (shares.sum(axis=1) > 0.5)[mixture.row_of_pair]
    each_group = map(GroupFit, own_ps.tolist(), (stiffness**-0.5).tolist(), pairs.sum(axis=1).tolist())
    heights = pairs / (np.linalg.norm(pairs, axis=1, keepdims=True) + 1e-30)
    is_crowded = (np.diff(np.sort(fitted[delays_ps.size :])) < _APART_SIGMAS * mixture.width_ps).any()
    has_blends = bool(is_crowded and (heights @ heights.T).min() < _ALIKE)
    return DelayFit(found, dict(zip(kept.tolist(), each_group, strict=True)), is_in_a_peak, has_blends)


def _common_peaks(summits: Sequence[Summits], shifts_ps: Floats, width_ps: float) -> Floats:
    seen = [
        (height, place_ps - shift_ps)
        for each, shift_ps in zip(summits, shifts_ps.tolist(), strict=True)
        for height, place_ps in zip(each.height.tolist(), each.place_ps.tolist(), strict=True)
    ]
    peaks_ps: list[float] = []
    for _, place_ps in sorted(seen, reverse=True):
        if all(abs(place_ps - other_ps) > SAME_PLACE_SIGMAS * width_ps for other_ps in peaks_ps):
            peaks_ps.append(place_ps)
    return np.array(peaks_ps[:_MOST_PEAKS])
