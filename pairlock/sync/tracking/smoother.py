"""The most likely course of the offset through a window of measurements.

This is the Rauch-Tung-Striebel smoother written as a Gaussian process. A window has some tens of cells,
and one small matrix factorisation is far quicker in numpy than a loop over them.
"""

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.tracking.noise_bank import Belief

_IDENTITY = np.eye(3)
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
    """The offset is a parabola, known from before the window, plus random walks that start with it.

    For s <= t the walks' covariance is G(s) F(t)', with G a polynomial. The parabola is fitted apart from
    them: early in a lock it is so uncertain that their sum would leave the walks no digits.
    """

    def __init__(self, prior: Belief, nodes_ps: Ints) -> None:
        """`nodes_ps` are the times of the measurements, in the order of travel."""
        self.prior = prior
        spread_terms = (prior.noise @ _NOISE_TERMS).reshape(6, 3, 3)
        self._terms = np.stack([_TRANSITION_TERMS, spread_terms], axis=1).reshape(6, -1)
        self._nodes_s = self._seconds(nodes_ps)
        transitions, spreads = self._factors(self._nodes_s)
        self._basis, self._spread_rows = transitions[:, 0].T, spreads[:, 0].T
        upper = self._spread_rows.T @ self._basis
        self._kernel = np.where(self._nodes_s[:, None] <= self._nodes_s, upper, upper.T)
        self._expected_ps = prior.mean @ self._basis
        self._system, self._roots, self._weighed_basis = self._kernel, self._nodes_s, self._basis.T
        self._parabola_change: Floats = np.zeros(3)
        self._parabola_covariance: NDArray[np.floating] = prior.covariance
        self._pull = self._walk_ps = self._departure_ps = np.zeros(nodes_ps.size)

    def solve(self, offsets_ps: Floats, weights: Floats) -> Floats:
        """Fit offsets from the prior's base, given inverse variances. Returns how far each node moved."""
        self._roots = roots = np.sqrt(weights)
        self._system = roots[:, None] * self._kernel
        self._system *= roots
        self._system.flat[:: weights.size + 1] += 1
        weighed = self._weighed(np.concatenate([self._basis, [offsets_ps - self._expected_ps]]).T)
        self._weighed_basis, surprises = weighed[:, :3], weighed[:, 3]
        before = self.prior.covariance
        self._parabola_covariance = np.linalg.solve(
            _IDENTITY + before @ (self._basis @ self._weighed_basis), before
        )
        self._parabola_change = self._parabola_covariance @ (self._basis @ surprises)
        self._pull = surprises - self._weighed_basis @ self._parabola_change
        previous_ps, self._walk_ps = self._departure_ps, self._kernel @ self._pull
        self._departure_ps = self._parabola_change @ self._basis + self._walk_ps
        return self._departure_ps - previous_ps

    def variances(self, nodes: slice) -> Floats:
        """Of the offset at these nodes."""
        with_nodes = self._kernel[nodes]
        unseen = self._basis.T[nodes] - with_nodes @ self._weighed_basis
        of_parabola = (unseen @ self._parabola_covariance * unseen).sum(axis=1)
        seen = (with_nodes * self._weighed(with_nodes.T).T).sum(axis=1)
        variances: Floats = np.abs(self._kernel.diagonal()[nodes] - seen + of_parabola)
        return variances

    def offsets_ps(self, times_ps: Ints, base_ps: int) -> Floats:
        """The fitted offset less `base_ps`: the parabola, and the walks in straight lines."""
        offset_ps, frequency, drift = (self.prior.mean + self._parabola_change).tolist()
        seconds = self._seconds(times_ps)
        offset_ps += self.prior.base_ps - base_ps
        path: Floats = np.interp(seconds, self._nodes_s, self._walk_ps + offset_ps)
        path += seconds * (seconds * (drift / 2) + frequency)
        return path

    def states(self, times_ps: Ints) -> tuple[Floats, Floats]:
        """Mean and covariance of offset, frequency and drift at each time."""
        seconds = self._seconds(times_ps)
        transitions, spreads = self._factors(seconds)
        with_nodes = np.where(
            seconds[:, None, None] <= self._nodes_s, spreads @ self._basis, transitions @ self._spread_rows
        )
        means = transitions @ (self.prior.mean + self._parabola_change) + with_nodes @ self._pull
        weighed = self._weighed(with_nodes.reshape(-1, self._nodes_s.size).T).T.reshape(with_nodes.shape)
        unseen = transitions - with_nodes @ self._weighed_basis
        of_parabola = unseen @ self._parabola_covariance @ unseen.mT
        return means, np.asarray(spreads @ transitions.mT - with_nodes @ weighed.mT + of_parabola, np.float64)

    def belief(self, t_ps: int) -> Belief:
        means, covariances = self.states(np.array([t_ps]))
        return Belief(
            t_ps, self.prior.direction, self.prior.base_ps, means[0], covariances[0], self.prior.noise
        )

    def _weighed(self, columns: Floats) -> Floats:
        """The columns, divided by the covariance that the walks and the errors give the measurements."""
        roots = self._roots[:, None]
        return np.asarray(roots * np.linalg.solve(self._system, roots * columns), np.float64)

    def _seconds(self, times_ps: Ints) -> Floats:
        return np.multiply(times_ps - self.prior.t_ps, self.prior.direction / PS_PER_S, dtype=np.float64)

    def _factors(self, seconds: Floats) -> tuple[Floats, Floats]:
        both = ((seconds[:, None] ** _POWERS / _FACTORIALS) @ self._terms).reshape(-1, 2, 3, 3)
        return both[:, 0], both[:, 1]
