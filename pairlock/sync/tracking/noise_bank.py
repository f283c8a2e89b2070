"""Learns how restless the clocks are, by running one Kalman filter for each guess."""

import itertools
import math
from typing import NamedTuple

import attrs
import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S
from pairlock.sync.model import ClockModel, diffusion, transition
from pairlock.sync.tracking.measurements import CellOffsets

# Random walks of offset (ps^2/s), frequency (ps^2/s^3) and drift (ps^2/s^5): from masers to bare crystals
# in a draught, and to a satellite overhead. The error goes with the eighth root, so coarse steps do.
_OFFSET_WALKS = np.logspace(1, 7, 7)
_FREQUENCY_WALKS = np.logspace(-2, 12, 22)
_DRIFT_WALKS = np.logspace(-6, 12, 10)
_GUESSES = np.array(
    [
        *itertools.product([0.0], _FREQUENCY_WALKS, _DRIFT_WALKS),
        *itertools.product(_OFFSET_WALKS, _FREQUENCY_WALKS[:16:3], _DRIFT_WALKS[:1]),
        # Clocks that are rough or shaken, in which nothing slower shows.
        *itertools.product([3e5, 3e6, 3e7, 1e8], _FREQUENCY_WALKS[12:16:3], _DRIFT_WALKS[:1]),
        *itertools.product([0.0], [4.6e12, 2.2e13, 1e14], _DRIFT_WALKS[:1]),
    ]
).T

# No guess falls further behind the best than this, so each can take over when the clock changes its ways.
_LOG_WEIGHT_FLOOR = -20.0
_INDISTINCT_NATS, _CHANCE_NATS = 1.0, 3.0
_USUAL_OFFSET_WALK = 1e3  # an Allan deviation of 3e-11 at 1 s
_DAY_S, _DRIFT_LASTS_S, _MOST_PRIOR_NATS = 86_400.0, 300.0, 8.0
_NEGLIGIBLE_NATS, _CERTAIN_NATS = 1e-3, 30.0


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


class Review(NamedTuple):
    """What one filter made of each cell."""

    weight_shares: Floats
    """The share of its weight that a cell keeps, given the chance that it holds only accidentals."""
    fitting_nats: Floats
    """The evidence for pairs that bending the path to the cell would give by chance."""


@attrs.frozen(kw_only=True, eq=False)
class NoiseBank:
    """Every guess's filter at one instant, weighed by how well it has predicted the measurements."""

    t_ps: int
    direction: int
    base_ps: int
    filters: Floats
    """A column for each guess: the mean, then the covariance."""
    prior: Floats
    log_weights: Floats
    chosen: int

    @classmethod
    def from_fit(cls, model: ClockModel, span_s: float, peak_sigma_ps: float, limit: float) -> "NoiseBank":
        """Start from a parabola that stayed on the peak for `span_s`, which rules out wilder clocks.

        So does a narrow `limit` on the frequency, in ps/s: such clocks do not wander past it in a day.
        Where pairs are few, the data needs minutes to say as much.
        """
        bend = np.array([span_s / 15, span_s**3 / 2500, span_s**5 / 100_000]) @ _GUESSES / peak_sigma_ps**2
        straying = np.array([0, _DAY_S, _DAY_S * _DRIFT_LASTS_S**2]) @ _GUESSES / limit**2
        unusual = np.log1p(straying) + 0.5 * np.log1p(_GUESSES[0] / _USUAL_OFFSET_WALK)
        prior = -2 * np.log1p(4 * bend) - np.minimum(unusual, _MOST_PRIOR_NATS)
        prior = np.maximum(prior, _LOG_WEIGHT_FLOOR)
        return cls._at(model, +1, prior, prior, _cautious_choice(prior, bend))

    def restarted(self, model: ClockModel, direction: int) -> "NoiseBank":
        """Go on from this model, through data that has spoken on the noise once and will again.

        Only what it said clearly is kept: chance, counted in each pass, would come to look like evidence.
        """
        evidence = self.log_weights - self.prior
        clear = np.minimum(evidence - evidence[self.log_weights.argmax()] + _CHANCE_NATS, 0)
        log_weights = self.prior + 0.6 * clear
        chosen = _cautious_choice(log_weights, self.filters[3])
        return self._at(model, direction, self.prior, log_weights - log_weights.max(), chosen)

    @classmethod
    def _at(
        cls, model: ClockModel, direction: int, prior: Floats, log_weights: Floats, chosen: int
    ) -> "NoiseBank":
        signs = np.array([1.0, direction, 1.0])
        mean = np.array([0.0, model.frequency, model.drift_per_s]) * signs * PS_PER_S
        column = np.concatenate([mean, (np.array(model.covariance) * signs * signs[:, None]).ravel()])
        return cls(
            t_ps=model.t_ref_ps,
            direction=direction,
            base_ps=model.offset_ps,
            filters=np.repeat(column[:, None], log_weights.size, axis=1),
            prior=prior,
            log_weights=log_weights,
            chosen=chosen,
        )

    def belief(self, guess: int) -> Belief:
        column = self.filters[:, guess]
        return Belief(
            self.t_ps, self.direction, self.base_ps, column[:3], column[3:].reshape(3, 3), _GUESSES[:, guess]
        )

    def updated(self, cells: CellOffsets) -> tuple["NoiseBank", Review]:
        """The bank after these measurements, and what its chosen guess made of them."""
        first_ps, second_ps = cells.times_ps[:2].tolist()
        carry, growth = _step(abs(first_ps - self.t_ps) / PS_PER_S)
        filters = self.filters.copy()
        filters[0] += self.base_ps - cells.base_ps
        # By cell and guess: the innovation's variance over the cell's own, and its square over its variance.
        widenings, trusts = np.ones((2, cells.weights.size, filters.shape[1]))
        misfits = np.zeros_like(trusts)
        for cell, (offset_ps, weight, nats) in enumerate(cells.rows()):
            if cell == 1:
                carry, growth = _step(abs(second_ps - first_ps) / PS_PER_S)
            filters = carry @ filters
            filters[3:] += growth
            if nats < _NEGLIGIBLE_NATS or not weight:
                continue
            real = -math.expm1(-nats)
            spread = np.abs(filters[3]) + real / weight
            surprise = offset_ps - filters[0]
            widenings[cell], misfits[cell] = spread * (weight / real), surprise**2 / spread
            gain, correlation = filters[3:6] / spread, filters[3:6]
            if nats < _CERTAIN_NATS:
                # Probabilistic data association: the cell's few candidates may all be accidentals.
                odds = math.expm1(nats) * np.exp(-0.5 * misfits[cell]) / np.sqrt(widenings[cell])
                trusts[cell] = trust = odds / (1 + odds)
                gain, correlation = gain * trust, correlation * (1 - (1 - trust) * misfits[cell])
            filters[:3] += gain * surprise
            filters[3:] -= (gain[:, None] * correlation).reshape(9, -1)

        # A cell that is put down to chance costs a guess no more than the evidence that it held.
        costs = 0.5 * (np.log(widenings) + misfits)
        doubtful = cells.evidence_nats < _CERTAIN_NATS
        if doubtful.any():
            chance = np.exp(-cells.evidence_nats[doubtful, None])
            costs[doubtful] = -np.log(chance + (1 - chance) * np.exp(-costs[doubtful]))
        log_weights = self.log_weights - costs.sum(axis=0)
        log_weights -= log_weights.max()
        chosen = _cautious_choice(log_weights, filters[3])
        bank = NoiseBank(
            t_ps=int(cells.times_ps[-1]),
            direction=self.direction,
            base_ps=cells.base_ps,
            filters=np.where(log_weights < _LOG_WEIGHT_FLOOR, filters[:, chosen, None], filters),
            prior=self.prior,
            log_weights=np.maximum(log_weights, _LOG_WEIGHT_FLOOR),
            chosen=chosen,
        )
        return bank, _review(cells, widenings[:, chosen], misfits[:, chosen], trusts[:, chosen])

    def averaging_time_s(self, information_per_s: float) -> float:
        """The time in which the clock wanders as far as the pairs of that time can resolve."""
        return min(
            math.pow(walk * information_per_s, -1 / (2 * order + 2))
            for order, walk in enumerate(_GUESSES[:, self.chosen].tolist())
            if walk
        )


def _review(cells: CellOffsets, widenings: Floats, misfits: Floats, trusts: Floats) -> Review:
    real = -np.expm1(-np.maximum(cells.evidence_nats, _NEGLIGIBLE_NATS))
    shares = trusts / real / (trusts + widenings * (1 - trusts))
    fitting_nats = 0.5 * (np.log(widenings) + misfits * (1 - 1 / widenings))
    return Review(np.minimum(shares, 1), np.minimum(fitting_nats, cells.evidence_nats))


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
