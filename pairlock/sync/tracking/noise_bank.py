"""Learns how restless the clocks are, by running one Kalman filter for each guess."""

import itertools
import math

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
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
_INDISTINCT_NATS = 2.0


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


@attrs.frozen(kw_only=True, eq=False)
class NoiseBank:
    """Every guess's filter at one instant, weighed by how well it has predicted the measurements."""

    t_ps: int
    direction: int
    base_ps: int
    filters: Floats
    """A column for each guess: the mean, then the covariance."""
    log_weights: Floats
    chosen: int
    fitting_nats: Floats = attrs.field(factory=lambda: np.zeros(0))
    """For each cell of the last update: the evidence that bending the path to it would give by chance."""

    @classmethod
    def from_fit(cls, model: ClockModel, span_s: float, peak_sigma_ps: float) -> "NoiseBank":
        """Start from a parabola that stayed on the peak for `span_s`, which rules out wilder clocks."""
        bend = np.array([span_s / 15, span_s**3 / 2500, span_s**5 / 100_000]) @ _GUESSES / peak_sigma_ps**2
        log_weights = np.maximum(-2 * np.log1p(4 * bend), _LOG_WEIGHT_FLOOR)
        return cls._at(model, +1, log_weights, _cautious_choice(log_weights, bend))

    def restarted(self, model: ClockModel, direction: int) -> "NoiseBank":
        """Go on from this model, through data that has spoken on the noise once and will again."""
        return self._at(model, direction, self.log_weights / 2, self.chosen)

    @classmethod
    def _at(cls, model: ClockModel, direction: int, log_weights: Floats, chosen: int) -> "NoiseBank":
        signs = np.array([1.0, direction, 1.0])
        mean = np.array([0.0, model.frequency, model.drift_per_s]) * signs * PS_PER_S
        column = np.concatenate([mean, (model.covariance * signs * signs[:, None]).ravel()])
        return cls(
            t_ps=model.t_ref_ps,
            direction=direction,
            base_ps=model.offset_ps,
            filters=np.repeat(column[:, None], log_weights.size, axis=1),
            log_weights=log_weights,
            chosen=chosen,
        )

    def belief(self, guess: int) -> Belief:
        column = self.filters[:, guess]
        return Belief(
            self.t_ps, self.direction, self.base_ps, column[:3], column[3:].reshape(3, 3), _GUESSES[:, guess]
        )

    def updated(self, times_ps: Ints, base_ps: int, offsets_ps: Floats, weights: Floats) -> "NoiseBank":
        """After offsets from `base_ps`, measured at evenly spaced times, with their inverse variances."""
        first_ps, second_ps = times_ps[:2].tolist()
        carry, growth = _step(abs(first_ps - self.t_ps) / PS_PER_S)
        filters = self.filters.copy()
        filters[0] += self.base_ps - base_ps
        spreads, surprises = np.ones((2, weights.size, filters.shape[1]))
        for cell, (offset_ps, weight) in enumerate(zip(offsets_ps.tolist(), weights.tolist(), strict=True)):
            if cell == 1:
                carry, growth = _step(abs(second_ps - first_ps) / PS_PER_S)
            filters = carry @ filters
            filters[3:] += growth
            if weight > 0:
                spread = np.add(np.abs(filters[3]), 1 / weight, out=spreads[cell])
                surprise = np.subtract(offset_ps, filters[0], out=surprises[cell])
                gain = filters[3:6] / spread
                filters[:3] += gain * surprise
                filters[3:] -= (gain[:, None] * filters[3:6]).reshape(9, -1)
        log_weights = self.log_weights - 0.5 * (np.log(spreads) + surprises**2 / spreads).sum(axis=0)
        log_weights -= log_weights.max()
        chosen = _cautious_choice(log_weights, filters[3])
        spread, surprise = spreads[:, chosen], surprises[:, chosen]
        narrowing = np.where(weights > 0, np.maximum(spread * weights, 1), 1)
        fitting_nats = 0.5 * (np.log(narrowing) + surprise**2 / spread * (1 - 1 / narrowing))
        return NoiseBank(
            t_ps=int(times_ps[-1]),
            direction=self.direction,
            base_ps=base_ps,
            filters=np.where(log_weights < _LOG_WEIGHT_FLOOR, filters[:, chosen, None], filters),
            log_weights=np.maximum(log_weights, _LOG_WEIGHT_FLOOR),
            chosen=chosen,
            fitting_nats=fitting_nats,
        )

    def averaging_time_s(self, information_per_s: float) -> float:
        """The time in which the clock wanders as far as the pairs of that time can resolve."""
        return min(
            math.pow(walk * information_per_s, -1 / (2 * order + 2))
            for order, walk in enumerate(_GUESSES[:, self.chosen].tolist())
            if walk
        )


def _cautious_choice(log_weights: Floats, variances: Floats) -> int:
    """Of the guesses that the data cannot tell apart, the one that claims least."""
    return int(np.where(log_weights >= log_weights.max() - _INDISTINCT_NATS, variances, -np.inf).argmax())


def _step(seconds: float) -> tuple[Floats, Floats]:
    """The matrix that moves a column of mean and covariance on, and what each guess adds to the latter."""
    single = transition(seconds)
    carry = np.zeros((12, 12))
    carry[:3, :3] = single
    carry[3:, 3:] = (single[:, None, :, None] * single[None, :, None, :]).reshape(9, 9)
    return carry, diffusion(seconds).T @ _GUESSES
