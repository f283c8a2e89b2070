"""The most likely course of the offset through a window of measurements.

This is the Rauch-Tung-Striebel smoother written as a Gaussian process. A window has some tens of cells,
and one small matrix inverse is far quicker in numpy than a loop over them.
"""

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.tracking.noise_bank import Belief

_POWERS = np.arange(6)
_FACTORIALS = np.array([1.0, 1, 2, 6, 24, 120])


def _taylor_terms() -> tuple[Floats, Floats]:
    """Coefficients of t^p / p! in the transition F(t), and in Q(t) F(-t)' for each kind of unit noise."""
    transition, noise = np.zeros((6, 3, 3)), np.zeros((3, 6, 3, 3))
    for power in range(3):
        transition[power] = np.eye(3, k=power)
    for order in range(3):
        for row, column in np.ndindex(order + 1, order + 1):
            noise[order, 2 * order + 1 - row - column, row, column] = (-1) ** (order - column)
    return transition, noise.reshape(3, -1)


_TRANSITION_TERMS, _NOISE_TERMS = _taylor_terms()


class Smoother:
    """For s <= t, the prior covariance of the states at s and t is G(s) F(t)', with G a polynomial."""

    def __init__(self, prior: Belief, nodes_ps: Ints) -> None:
        """`nodes_ps` are the times of the measurements, in the order of travel."""
        self.prior = prior
        spread_terms = _TRANSITION_TERMS @ prior.covariance + (prior.noise @ _NOISE_TERMS).reshape(6, 3, 3)
        self._terms = np.stack([_TRANSITION_TERMS, spread_terms], axis=1).reshape(6, -1)
        self._nodes_s = self._seconds(nodes_ps)
        transitions, spreads = self._factors(self._nodes_s)
        self._transition_rows, self._spread_rows = transitions[:, 0].T, spreads[:, 0].T
        upper = self._spread_rows.T @ self._transition_rows
        self._kernel = np.where(self._nodes_s[:, None] <= self._nodes_s, upper, upper.T)
        self._expected_ps = prior.mean @ self._transition_rows
        self._precision = np.zeros_like(self._kernel)
        self._pull = self._departure_ps = np.zeros(nodes_ps.size)

    def _seconds(self, times_ps: Ints) -> Floats:
        return (times_ps - self.prior.t_ps) * (self.prior.direction / PS_PER_S)

    def solve(self, offsets_ps: Floats, weights: Floats) -> Floats:
        """Fit offsets from the prior's base, given inverse variances. Returns how far each node moved."""
        roots = np.sqrt(weights)
        scale = roots[:, None] * roots
        system = scale * self._kernel
        system.flat[:: weights.size + 1] += 1
        self._precision = scale * np.linalg.inv(system)
        self._pull = self._precision @ (offsets_ps - self._expected_ps)
        before, self._departure_ps = self._departure_ps, self._kernel @ self._pull
        return self._departure_ps - before

    def variances(self) -> Floats:
        """Of the offset at each node."""
        explained = ((self._kernel @ self._precision) * self._kernel).sum(axis=1)
        return np.abs(self._kernel.diagonal() - explained)

    def offsets_ps(self, times_ps: Ints, base_ps: int) -> Floats:
        """The fitted offset less `base_ps`: the prior's parabola, and straight lines between nodes."""
        offset_ps, frequency, drift = self.prior.mean.tolist()
        seconds = self._seconds(times_ps)
        offset_ps += self.prior.base_ps - base_ps
        path: Floats = np.interp(seconds, self._nodes_s, self._departure_ps + offset_ps)
        path += seconds * (seconds * (drift / 2) + frequency)
        return path

    def states(self, times_ps: Ints) -> tuple[Floats, Floats]:
        """Mean and covariance of offset, frequency and drift at each time."""
        seconds = self._seconds(times_ps)
        transitions, spreads = self._factors(seconds)
        with_nodes = np.where(
            seconds[:, None, None] <= self._nodes_s,
            spreads @ self._transition_rows,
            transitions @ self._spread_rows,
        )
        means = transitions @ self.prior.mean + with_nodes @ self._pull
        return means, spreads @ transitions.mT - with_nodes @ self._precision @ with_nodes.mT

    def belief(self, t_ps: int) -> Belief:
        means, covariances = self.states(np.array([t_ps]))
        return Belief(
            t_ps, self.prior.direction, self.prior.base_ps, means[0], covariances[0], self.prior.noise
        )

    def _factors(self, seconds: Floats) -> tuple[Floats, Floats]:
        both = ((seconds[:, None] ** _POWERS / _FACTORIALS) @ self._terms).reshape(-1, 2, 3, 3)
        return both[:, 0], both[:, 1]
