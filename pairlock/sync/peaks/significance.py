"""When a count is more than accidentals."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.arrays import Floats

FALSE_PEAK_PROBABILITY = 1e-9
"""That accidentals make a peak anywhere in one look."""

WINDOW_SIGMAS = 4
"""The width of the windows in which coincidences are counted. One begins at every sigma."""

# The floor is known no better than this: a tagger's steps, dead time and shared fading all ripple it.
_FLOOR_MARGIN = 1.1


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
