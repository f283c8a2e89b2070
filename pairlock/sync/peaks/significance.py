"""When a count is more than accidentals."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.arrays import Floats

FALSE_PEAK_PROBABILITY = 1e-9
"""That accidentals make a peak anywhere in one look."""

WINDOW_SIGMAS = 4
"""The width of the windows in which coincidences are counted. One begins at every sigma."""

# The floor is known no better than this: a tagger's steps, dead time and shared fading all ripple it.
_FLOOR_MARGIN = 1.1
_CLOSE_SIGMAS = 256


def surprise_nats(count: ArrayLike, expected: ArrayLike) -> Floats:
    """A lower bound on -ln of the chance that accidentals reach the count: Poisson's tail, by Stirling."""
    mean = np.maximum(_FLOOR_MARGIN * np.asarray(expected, np.float64), 1e-12)
    seen = np.maximum(count, mean)
    chernoff = seen * np.log(seen / mean) - seen + mean
    nats = chernoff + 0.5 * np.log(2 * np.pi * seen) + np.log1p(-mean / (seen + 1))
    return np.asarray(np.where(seen > mean, np.maximum(nats, chernoff), 0.0))


def count_needed(expected: float, nats: float) -> int:
    """The lowest count that is so surprising."""
    counts = math.floor(expected) + np.arange(
        math.ceil(expected / 5 + 2 * math.sqrt(expected * nats) + nats) + 3
    )
    return max(int(counts[surprise_nats(counts, expected).searchsorted(nats).clip(max=counts.size - 1)]), 2)


def trials_nats(reach_ps: float, sigma_ps: float) -> float:
    """The surprise of the highest window within reach, by chance alone."""
    return math.log(2 * reach_ps / sigma_ps + 1)


class Threshold:
    """The surprise that a window needs to be a peak.

    Time bins and cables put peaks close together. So half of the false-peak probability goes to the few
    windows close to a known peak, and half to all those in reach.
    """

    def __init__(self, reach_ps: float, sigma_ps: float, known_ps: Sequence[float]) -> None:
        half_nats = -math.log(FALSE_PEAK_PROBABILITY / 2)
        self._known_ps, self._close_ps = np.array(known_ps), _CLOSE_SIGMAS * sigma_ps
        self.far_nats = half_nats + trials_nats(reach_ps, sigma_ps)
        self.least_nats = min(
            half_nats + trials_nats(len(known_ps) * self._close_ps, sigma_ps), self.far_nats
        )

    def nats(self, delays_ps: ArrayLike) -> Floats:
        is_close = (np.abs(np.subtract.outer(delays_ps, self._known_ps)) < self._close_ps).any(axis=-1)
        return np.asarray(np.where(is_close, self.least_nats, self.far_nats))
