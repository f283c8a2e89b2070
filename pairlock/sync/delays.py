"""Learns how late each of one side's detectors is, from the residuals of the pairs."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Floats
from pairlock.sync.settings import Side

_DETECTORS = 256
_MIN_PAIRS = 50
_MEMORY_PAIRS = 1_000_000
_SIGNIFICANCE = 5.0
_NEGLIGIBLE_SHARE_OF_WIDTH = 0.1


class DelayLearner:
    """Needs only this side's detectors, so nothing about them has to reach the peer.

    A delay is a detector's mean residual. That is exact when the peer's own delays are corrected, or do
    not depend on which detector clicked here. Otherwise the two sides share the correction between them.
    """

    def __init__(self, side: Side) -> None:
        self._sign = 1.0 if side == "b" else -1.0
        self._moments = np.zeros((3, _DETECTORS))

    def add(self, detectors: NDArray[np.uint8], residual_ps: Floats) -> None:
        """Take in this side's detector, and `Pairs.residual_ps`, of some pairs."""
        late_ps = self._sign * np.asarray(residual_ps, dtype=np.float64)
        numbers = detectors.astype(np.intp)
        self._moments *= np.exp(-numbers.size / _MEMORY_PAIRS)
        for moment, weights in zip(self._moments, (None, late_ps, late_ps**2), strict=True):
            moment += np.bincount(numbers, weights, _DETECTORS)

    def delays_ps(self, configured: Mapping[int, int] | None = None) -> dict[int, int]:
        """Delays to replace the `configured` ones. The lowest-numbered detector is the reference."""
        numbers, late_ps, _, _ = self._measured()
        delays = dict(configured or {})
        for number, late in zip(numbers.tolist(), (late_ps - late_ps[:1]).tolist(), strict=True):
            delays[number] = delays.get(number, 0) + round(late)
        return dict(sorted(delays.items()))

    def config_line(self, configured: Mapping[int, int] | None = None) -> str | None:
        """The delays as a config takes them, or None while there are no two detectors to compare."""
        if self._measured()[0].size < 2:
            return None
        entries = (f'{number} = "{delay}ps"' for number, delay in self.delays_ps(configured).items())
        return f"delays = {{{', '.join(entries)}}}"

    @property
    def significant(self) -> bool:
        """Whether the detectors differ beyond doubt, and by enough to widen the peak."""
        _, late_ps, width_ps, pairs = self._measured()
        error_ps = width_ps / np.sqrt(pairs)
        doubt_ps = _SIGNIFICANCE * np.hypot(error_ps, error_ps[:1])
        limit_ps = np.maximum(doubt_ps, _NEGLIGIBLE_SHARE_OF_WIDTH * width_ps)
        return bool(np.any(np.abs(late_ps - late_ps[:1]) > limit_ps))

    def _measured(self) -> tuple[NDArray[np.intp], Floats, Floats, Floats]:
        """Number, mean residual, RMS width and pair count of each detector that has enough pairs."""
        numbers = np.flatnonzero(self._moments[0] >= _MIN_PAIRS)
        pairs, total, squares = self._moments[:, numbers]
        mean = total / pairs
        return numbers, mean, np.sqrt(np.maximum(squares / pairs - mean**2, 0)), pairs
