"""Learns how restless the clocks are, by running one Kalman filter for each guess."""

import itertools
import math

import attrs
import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S
from pairlock.sync.model import ClockModel, diffusion, transition

# Random walks of offset (ps^2/s), frequency (ps^2/s^3) and drift (ps^2/s^5): from masers to bare crystals
# in a draught, and to a satellite overhead. The error goes with the eighth root, so coarse steps do.
_OFFSET_WALKS = np.logspace(1, 7, 7)
_FREQUENCY_WALKS = np.logspace(-2, 12, 22)
_DRIFT_WALKS = np.logspace(-6, 12, 10)
_GUESSES = np.array(
    [
        *itertools.product([0.0], _FREQUENCY_WALKS, _DRIFT_WALKS),
        *itertools.product(_OFFSET_WALKS, _FREQUENCY_WALKS[:16:3], _DRIFT_WALKS[:1]),
    ]
).T

# No guess falls further behind the best than this, so each can take over when the clock changes its ways.
_LOG_WEIGHT_FLOOR = -20.0


@attrs.frozen(eq=False)
class Belief:
    """Offset, frequency and drift at one instant, in ps and in seconds along the direction of travel."""

    t_ps: int
    direction: int
    base_ps: int
    """The whole part of the offset, kept out of the floats."""
    mean: Floats
    covariance: Floats
    noise: Floats

    @classmethod
    def of(cls, model: ClockModel, direction: int) -> "Belief":
        signs = np.array([1.0, direction, 1.0])
        mean = np.array([0.0, model.frequency, model.drift_per_s]) * signs * PS_PER_S
        covariance = np.array(model.covariance) * signs * signs[:, None]
        return cls(model.t_ref_ps, direction, model.offset_ps, mean, covariance, np.array(model.noise))

    def model(self) -> ClockModel:
        offset_ps, frequency, drift = self.mean.tolist()
        (xx, xf, xd), (_, ff, fd), (_, _, dd) = self.covariance.tolist()
        xf, fd = self.direction * xf, self.direction * fd
        return ClockModel(
            t_ref_ps=self.t_ps,
            offset_ps=self.base_ps + round(offset_ps),
            frequency=self.direction * frequency / PS_PER_S,
            drift_per_s=drift / PS_PER_S,
            covariance=((xx, xf, xd), (xf, ff, fd), (xd, fd, dd)),
            noise=tuple(self.noise.tolist()),
        )


class NoiseBank:
    """Weighs the guesses by how well each has predicted the measurements."""

    def __init__(self, model: ClockModel, span_s: float, peak_sigma_ps: float) -> None:
        """Start from a parabola that stayed on the peak for `span_s`, which rules out wilder clocks."""
        bend = np.array([span_s / 15, span_s**3 / 2500, span_s**5 / 100_000]) @ _GUESSES / peak_sigma_ps**2
        self._log_weights: Floats = np.maximum(-2 * np.log1p(4 * bend), _LOG_WEIGHT_FLOOR)
        self._best = int(np.argmax(self._log_weights + 0.5 * np.log(bend + 1e-9).clip(max=0)))
        self.restart(model, +1)

    def restart(self, model: ClockModel, direction: int) -> None:
        """Go on from this model, keeping what was learned about the noise."""
        start = Belief.of(model, direction)
        column = np.concatenate([start.mean, start.covariance.ravel()])
        self._filters = np.repeat(column[:, None], _GUESSES.shape[1], axis=1)
        self.belief = attrs.evolve(start, noise=_GUESSES[:, self._best])

    def update(self, first_ps: int, cell_ps: int, base_ps: int, offsets_ps: Floats, weights: Floats) -> None:
        """Take in offsets from `base_ps`, measured at evenly spaced times, with their inverse variances."""
        direction = self.belief.direction
        filters = self._filters
        filters[0] += self.belief.base_ps - base_ps
        carry, growth = _step(direction * (first_ps - self.belief.t_ps) / PS_PER_S)
        spreads, surprises = np.ones((2, weights.size, filters.shape[1]))
        for cell, (offset_ps, weight) in enumerate(zip(offsets_ps.tolist(), weights.tolist(), strict=True)):
            if cell == 1:
                carry, growth = _step(cell_ps / PS_PER_S)
            filters = carry @ filters
            filters[3:] += growth
            if weight > 0:
                spread = np.add(np.abs(filters[3]), 1 / weight, out=spreads[cell])
                surprise = np.subtract(offset_ps, filters[0], out=surprises[cell])
                gain = filters[3:6] / spread
                filters[:3] += gain * surprise
                filters[3:] -= (gain[:, None] * filters[3:6]).reshape(9, -1)
        self._log_weights -= 0.5 * (np.log(spreads) + surprises**2 / spreads).sum(axis=0)
        self._log_weights -= self._log_weights.max()

        # Among guesses that the data cannot tell apart, prefer the one that claims least.
        self._best = int(np.argmax(self._log_weights + 0.5 * np.log(np.abs(filters[3]) + 1e-30)))
        best = filters[:, self._best].copy()
        beaten = self._log_weights < _LOG_WEIGHT_FLOOR
        self._log_weights[beaten] = _LOG_WEIGHT_FLOOR
        self._filters = np.where(beaten, best[:, None], filters)
        last_ps = first_ps + direction * cell_ps * (weights.size - 1)
        self.belief = Belief(
            last_ps, direction, base_ps, best[:3], best[3:].reshape(3, 3), _GUESSES[:, self._best]
        )

    def shift(self, by_ps: int) -> None:
        self.belief = attrs.evolve(self.belief, base_ps=self.belief.base_ps + by_ps)

    def averaging_time_s(self, information_per_s: float) -> float:
        """The time in which the clock wanders as far as the pairs of that time can resolve."""
        return min(
            math.pow(walk * information_per_s, -1 / (2 * order + 2))
            for order, walk in enumerate(self.belief.noise.tolist())
            if walk
        )


def _step(seconds: float) -> tuple[Floats, Floats]:
    """The matrix that moves a column of mean and covariance on, and what each guess adds to the latter."""
    single = transition(seconds)
    carry = np.zeros((12, 12))
    carry[:3, :3] = single
    carry[3:, 3:] = (single[:, None, :, None] * single[None, :, None, :]).reshape(9, 9)
    return carry, diffusion(seconds).T @ _GUESSES
