"""Follows each peak's delay from the others, which may drift as a fibre warms.

The clocks' path and the delays could trade a constant for ever. Here the path keeps to the peaks' weighted
mean, which the pairs fix best, so that nothing learned about a delay ever moves it.
"""

from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S

# Random walks of a delay's slope, in ps^2/s^3: from a cable to a telescope on a swaying mast.
_SLOPE_WALKS = np.logspace(-8, 6, 8)
_SLOPE_MEMORY_S = 100.0
# Delays count as steady until the data says otherwise.
_PRIOR_NATS_EACH = 1.0
_LOG_WEIGHT_FLOOR = -12.0
_JUMP_MISFIT = 50.0


class MovingDelay(NamedTuple):
    """A delay near one instant."""

    t_ps: int
    delay_ps: float
    slope: float
    """In ps/s."""

    def at(self, t_ps: int) -> float:
        return self.delay_ps + self.slope * ((t_ps - self.t_ps) / PS_PER_S)

    def along(self, times_ps: Ints) -> Floats | float:
        return self.delay_ps + self.slope / PS_PER_S * (times_ps - self.t_ps) if self.slope else self.delay_ps


class PeakDelays:
    """A Kalman filter of all delays and then all slopes, for each guess at how freely they drift."""

    def __init__(self, t_ps: int) -> None:
        self._t_ps = t_ps
        self._means = np.zeros((_SLOPE_WALKS.size, 0))
        self._covariances = np.zeros((_SLOPE_WALKS.size, 0, 0))
        self._log_weights = -_PRIOR_NATS_EACH * np.arange(_SLOPE_WALKS.size)
        self._chosen = 0

    @property
    def _count(self) -> int:
        return int(self._means.shape[1]) // 2

    def lines(self) -> list[MovingDelay]:
        delays_ps, slopes = self._means[self._chosen].reshape(2, -1).tolist()
        return [MovingDelay(self._t_ps, *each) for each in zip(delays_ps, slopes, strict=True)]

    def covariance(self) -> Floats:
        """Of the delays from the path, over the guesses as far as the data leaves them open."""
        count, weights = self._count, np.exp(self._log_weights)
        apart = self._means[:, :count] - self._means[self._chosen, :count]
        each = self._covariances[:, :count, :count] + apart[:, :, None] * apart[:, None, :]
        weights[self._log_weights < _LOG_WEIGHT_FLOOR / 4] = 0
        return np.asarray(np.tensordot(weights / weights.sum(), each, 1))

    def add(self, delay_ps: float, variance_ps2: float) -> None:
        places = [self._count, 2 * self._count]
        self._means = np.insert(self._means, places, [delay_ps, 0.0], axis=1)
        self._covariances = np.insert(np.insert(self._covariances, places, 0.0, axis=1), places, 0.0, axis=2)
        self._covariances[:, places[0], places[0]] = variance_ps2
        self._covariances[:, -1, -1] = _SLOPE_WALKS * _SLOPE_MEMORY_S

    def remove(self, number: int) -> None:
        places = [number, self._count + number]
        self._means = np.delete(self._means, places, axis=1)
        self._covariances = np.delete(np.delete(self._covariances, places, axis=1), places, axis=2)

    def move(self, number: int, delay_ps: float, variance_ps2: float) -> None:
        """Start one delay afresh."""
        self._covariances[:, number, :] = self._covariances[:, :, number] = 0
        self._means[:, number], self._covariances[:, number, number] = delay_ps, variance_ps2

    def loosen(self, factor: float) -> None:
        self._covariances *= factor

    def update(self, t_ps: int, delays_ps: Floats, weights: Floats, shares: Floats, jumps_ps: Floats) -> bool:
        """Take in delays from a path whose own error is unknown. `shares` weigh the mean that it keeps to.

        Returns False, and learns nothing, if a delay has jumped by more than `jumps_ps` beyond all doubt.
        """
        count = self._count
        self._predict(t_ps)
        before = self._means[self._chosen].reshape(2, count) @ shares
        if np.count_nonzero(weights) > 1:
            information = np.diag(weights) - np.outer(weights, weights / weights.sum())
            with_delays = self._covariances[:, :, :count]
            widening = np.eye(count) + information @ with_delays[:, :count]
            precision = np.linalg.solve(widening, information[None])
            surprise = delays_ps - self._means[:, :count]
            surprise -= (surprise @ weights / weights.sum())[:, None]
            pull = precision @ surprise[:, :, None]
            misfits = (surprise * pull[:, :, 0]).sum(axis=1)
            is_far = (np.abs(surprise[self._chosen]) > jumps_ps) & (weights * jumps_ps**2 > 1)
            if (
                is_far.any()
                and misfits[self._log_weights > _LOG_WEIGHT_FLOOR].min() > _JUMP_MISFIT + 3 * count
            ):
                return False
            self._means += (with_delays @ pull)[:, :, 0]
            self._covariances -= with_delays @ precision @ with_delays.mT
            self._rank(0.5 * (misfits + np.linalg.slogdet(widening)[1]))
        centring = np.kron(np.eye(2), np.eye(count) - shares)
        self._means = self._means @ centring.T + before.repeat(count)
        centred = centring @ self._covariances @ centring.T
        self._covariances = (centred + centred.mT) / 2
        return True

    def _predict(self, t_ps: int) -> None:
        seconds, self._t_ps = (t_ps - self._t_ps) / PS_PER_S, t_ps
        carry = np.kron([[1, seconds], [0, 1]], np.eye(self._count))
        walk = abs(seconds) * np.array([[seconds**2 / 3, seconds / 2], [seconds / 2, 1]])
        self._means = self._means @ carry.T
        self._covariances = carry @ self._covariances @ carry.T
        self._covariances += _SLOPE_WALKS[:, None, None] * np.kron(walk, np.eye(self._count))

    def _rank(self, costs_nats: Floats) -> None:
        """A guess that has fallen far behind starts again from the best, so that it can take over."""
        log_weights = self._log_weights - costs_nats
        log_weights -= log_weights.max()
        self._chosen = chosen = int(log_weights.argmax())
        behind = log_weights < _LOG_WEIGHT_FLOOR
        self._means[behind] = self._means[chosen]
        calmer = behind & (np.arange(behind.size) < chosen)
        self._covariances[calmer] = self._covariances[chosen]
        self._log_weights = np.maximum(log_weights, _LOG_WEIGHT_FLOOR)
