"""The latest pairs' residuals, for the live histograms."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from pairlock.actors.reports import PairsDelivered
from pairlock.common.arrays import Ints
from pairlock.node.status import Histogram, PeakStatus
from pairlock.sync.search.outcome import LinkPeak

BINS = 48
MOST_PAIRS = 20_000
FEWEST_PAIRS = 500
"""A faint link keeps this many, however old, since fewer show no shape."""
AGE_S = 5.0


class RecentPairs:
    def __init__(self) -> None:
        self._blocks: deque[tuple[float, Ints, Ints]] = deque()
        self._count = 0

    def add(self, pairs: PairsDelivered, now_s: float) -> None:
        if pairs.residual_ps.size:
            residual_ps = pairs.residual_ps[-MOST_PAIRS:].copy()
            self._blocks.append((now_s, residual_ps, pairs.peak_ps[-MOST_PAIRS:].copy()))
            self._count += residual_ps.size
        while self._blocks:
            seen_s, oldest, _ = self._blocks[0]
            if self._count - oldest.size < (MOST_PAIRS if now_s - seen_s < AGE_S else FEWEST_PAIRS):
                return
            self._count -= self._blocks.popleft()[1].size

    def clear(self) -> None:
        self._blocks.clear()
        self._count = 0

    def histograms(
        self, window_ps: float, peaks: Sequence[LinkPeak]
    ) -> tuple[Histogram | None, tuple[PeakStatus, ...]]:
        """Of all the pairs, each about its own peak, and of each peak alone."""
        whole, each = None, list[Histogram | None]([None] * len(peaks))
        if self._blocks and window_ps > 0:
            residual_ps = np.concatenate([block[1] for block in self._blocks])
            half_width_ps = max(window_ps / 2, float(np.quantile(np.abs(residual_ps), 0.995)))
            whole = _histogram(residual_ps, half_width_ps)
            # A peak's delay wanders as it is learned, so pairs go to the nearest.
            delays_ps = np.array([peak.delay_ps for peak in peaks], float)
            peak_ps = np.concatenate([block[2] for block in self._blocks])
            nearest = np.searchsorted((delays_ps[1:] + delays_ps[:-1]) / 2, peak_ps)
            each = [_histogram(residual_ps[nearest == place], half_width_ps) for place in range(len(peaks))]
        return whole, tuple(
            PeakStatus(
                delay_ps=peak.delay_ps,
                pairs_per_s=peak.pairs_per_s,
                fwhm_ps=peak.fwhm_ps,
                histogram=histogram,
            )
            for peak, histogram in zip(peaks, each, strict=True)
        )


def _histogram(residual_ps: Ints, half_width_ps: float) -> Histogram:
    counts, _ = np.histogram(residual_ps, BINS, (-half_width_ps, half_width_ps))
    return Histogram(half_width_ps=half_width_ps, counts=tuple(counts.tolist()))
