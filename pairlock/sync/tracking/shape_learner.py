"""Learns the peak's shape from a histogram of residuals."""

import math
from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Floats
from pairlock.sync.tracking.shape import PeakShape, pairs_to_centre

_BINS = 1024
_MEMORY_PAIRS = 20_000
_MEMORY_S = 10.0
_FIRST_FIT_PAIRS = pairs_to_centre(fwhm_ps=1000, sigma_ps=80)
_SURE_PAIRS = 500
_REFIT_SHARE = 0.7
_COMPONENTS = (2, 3, 4, 6, 8, 12)
_PAIRS_PER_COMPONENT = 40
_MAX_ROUNDS = 60
_PRIOR_PAIRS = 2.0
_PRIOR_ACCIDENTALS = 50.0
_MAX_FLOOR_RATIO = 4.0
_CENTROID_PLAY = 0.05


class _Fit(NamedTuple):
    merit: float
    shape: PeakShape
    floor_ratio: float


class ShapeLearner:
    _pairs: float
    _unfitted_pairs: float
    _accidentals_per_ps: float
    _blur_sum: float

    def __init__(self, sigma_ps: float, *, tick_ps: float, period_ps: float | None) -> None:
        # A shape finer than the taggers' common step would follow the steps and not the light.
        self._finest_ps = 0.55 * tick_ps
        # Taggers that tick at one rate make a comb too, but the peak spreads over its teeth.
        self.period_ps = period_ps if period_ps and period_ps > max(1.5 * tick_ps, 4 * sigma_ps) else math.inf
        """How far it is to the next tooth of pulsed light."""
        self._max_reach_ps = self.period_ps / 2
        self.shape = PeakShape.gaussian(max(sigma_ps, self._finest_ps))
        self.moved_ps = 0
        """How far the centre has moved in all."""
        self.floor_ratio = 1.0
        """Accidentals beside the peak, over the number that the singles rates predict."""
        self.settling = True
        """Until the first delivery, the centre is free to move to the peak's centroid."""
        self._fitted_pairs = 0.0
        self.reach_ps = min(self.shape.reach_ps, self._max_reach_ps)
        self.forget()

    def add(
        self, residual_ps: Floats, *, pairs: float, accidentals_per_ps: float, seconds: float, blur_ps2: float
    ) -> int:
        """Take in residuals from a path of variance `blur_ps2`. Returns how far the centre has moved."""
        keep = math.exp(-min(pairs / _MEMORY_PAIRS, seconds / _MEMORY_S))
        bins = ((residual_ps + self.reach_ps) * (1 / self._bin_ps) + 1).clip(0, _BINS + 1).astype(np.intp)
        self._counts *= keep
        self._counts += np.bincount(bins, minlength=_BINS + 2)[1:-1]
        self._pairs = keep * self._pairs + pairs
        self._accidentals_per_ps = keep * self._accidentals_per_ps + accidentals_per_ps
        self._blur_sum = keep * self._blur_sum + pairs * blur_ps2
        self._unfitted_pairs += pairs
        if self._unfitted_pairs < max(
            _FIRST_FIT_PAIRS, _REFIT_SHARE * min(self._fitted_pairs, _MEMORY_PAIRS), self._pairs / 2
        ):
            return 0
        self._unfitted_pairs, self._fitted_pairs = 0.0, self._pairs
        return self._refit()

    def keep_within(self, reach_ps: float) -> None:
        """Learn only this far from the centre, since a neighbouring peak begins there."""
        self._max_reach_ps = max(min(self.period_ps / 2, reach_ps), self.shape.core_ps)
        if self.reach_ps > 1.1 * self._max_reach_ps:
            self.reach_ps = self._max_reach_ps
            self.forget()

    def forget(self) -> None:
        """Empty the histogram. The shape stands until about as many pairs have come as it rests on."""
        self._bin_ps = 2 * self.reach_ps / _BINS
        self._counts = np.zeros(_BINS)
        self._pairs = self._unfitted_pairs = self._accidentals_per_ps = self._blur_sum = 0.0

    def _refit(self) -> int:
        core_before_ps = self.shape.core_ps
        best, misses = self._fit(1), 0
        for components in _COMPONENTS:
            if misses == 2 or self._pairs < _PAIRS_PER_COMPONENT * components:
                break
            trial = self._fit(components, to_beat=best.merit)
            best, misses = (trial, 0) if trial.merit > best.merit else (best, misses + 1)
        shape, self.floor_ratio = best.shape, best.floor_ratio

        blur_ps2 = self._blur_sum / self._pairs
        moved_ps = self._recentring_ps(shape, math.sqrt(blur_ps2))
        self._counts = np.roll(self._counts, -round(moved_ps / self._bin_ps))
        # Residuals from a fitted path are narrower than the peak, by the variance of the path.
        variances = shape.variances + np.minimum(blur_ps2, shape.variances)
        self.shape = PeakShape(shape.shares, shape.means_ps - moved_ps, variances)
        self.moved_ps += moved_ps
        reach_ps = min(self.shape.reach_ps, self._max_reach_ps)
        # A few pairs may well miss an outlying part of the peak, so they cannot narrow the view.
        if reach_ps > 1.25 * self.reach_ps or (reach_ps < self.reach_ps / 2 and self._pairs > _SURE_PAIRS):
            self.reach_ps = reach_ps
            self.forget()
        elif self.shape.core_ps < 0.8 * core_before_ps:
            self.forget()  # those residuals are from a path that was worse than the next will be
        return moved_ps

    def _recentring_ps(self, shape: PeakShape, path_sigma_ps: float) -> int:
        """The peak's position and the clock's offset could trade for ever, so the centroid is held near 0."""
        if self.settling or abs(shape.centroid_ps) > shape.rms_ps / 2:
            return round(shape.centroid_ps)
        if abs(shape.centroid_ps) < _CENTROID_PLAY * shape.rms_ps:
            return 0
        return int(math.copysign(math.ceil(path_sigma_ps / 4), shape.centroid_ps))  # too little to show

    def _fit(self, components: int, to_beat: float = -math.inf) -> _Fit:
        """Fit a floor and Gaussians by expectation-maximisation; the merit is Schwarz's criterion."""
        delay_ps = (np.arange(_BINS) + 0.5) * self._bin_ps - self.reach_ps
        predicted = self._accidentals_per_ps * 2 * self.reach_ps + _PRIOR_ACCIDENTALS
        means, variances = self._first_guess(delay_ps, components)
        least_variance = max(self._finest_ps, self._bin_ps) ** 2
        pairs, floor_ratio = np.full(components, self._pairs / components), self.floor_ratio

        filled = np.flatnonzero(self._counts > 1e-3)
        counts, delay_ps = self._counts[filled], delay_ps[filled]
        powers = np.stack([counts, counts * delay_ps, counts * delay_ps**2], axis=1)
        likelihood, penalty = -math.inf, 1.5 * components * math.log(counts.sum() + 2)
        for done in range(_MAX_ROUNDS):
            variances = np.maximum(variances, least_variance)
            exponents = (delay_ps - means[:, None]) ** 2 * (-0.5 / variances)[:, None]
            parts = (pairs / np.sqrt(2 * np.pi * variances))[:, None] * np.exp(np.maximum(exponents, -200))
            floor = floor_ratio * self._accidentals_per_ps
            total = parts.sum(axis=0) + floor
            previous, likelihood = (
                likelihood,
                counts @ np.log(total) - pairs.sum() - floor * 2 * self.reach_ps,
            )
            gain = abs(likelihood - previous)
            # The gains shrink, so a fit that cannot win at its present pace is given up.
            if gain < 0.02 or likelihood + gain * (_MAX_ROUNDS - done) < to_beat + penalty:
                break
            pairs, first, second = ((parts / total) @ powers).T
            floor_ratio = min(
                (floor * (counts / total).sum() + _PRIOR_ACCIDENTALS) / predicted, _MAX_FLOOR_RATIO
            )
            pairs = pairs + 1e-9
            means = first / pairs if components > 1 else means
            squares = second - pairs * means**2
            # Each width leans a little on the others, lest it collapse onto a few pairs.
            variances = (squares + _PRIOR_PAIRS * squares.sum() / pairs.sum()) / (pairs + _PRIOR_PAIRS)
        shape = PeakShape(pairs / pairs.sum(), means, np.maximum(variances, least_variance))
        return _Fit(float(likelihood) - penalty, shape, floor_ratio)

    def _first_guess(self, delay_ps: Floats, components: int) -> tuple[Floats, Floats]:
        """Means at equal steps of the peak's area, and a variance for each that lets it move."""
        if components == 1:
            return np.zeros(1), np.array([self.shape.rms_ps**2])
        excess = self._counts - self.floor_ratio * self._accidentals_per_ps * self._bin_ps
        area = np.maximum.accumulate(np.cumsum(excess))
        means = np.interp((np.arange(components) + 0.5) / components * area[-1], area, delay_ps)
        return means, np.full(components, (self.shape.rms_ps / components) ** 2)
