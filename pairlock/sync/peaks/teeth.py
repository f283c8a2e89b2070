"""Tells a true peak from a tooth of a slow comb, whose period need not be known."""

import math
from collections.abc import Iterable, Iterator

import attrs
import numpy as np

from pairlock.sync.peaks.found import FoundPeak
from pairlock.sync.peaks.sample import ClickSample
from pairlock.sync.peaks.significance import WINDOW_SIGMAS, surprise_nats
from pairlock.sync.search.comb import comb_lags_ps

SHORTEST_PERIOD_PS = 20_000_000  # A faster comb shows within a zone.
_TOOTH_NATS = 9.0
_CLEAR_SIGMAS = 4.0


class Teeth:
    """Coincidences of periodic light lie whole periods apart, and the peak recurs at each such lag."""

    def __init__(self, sample: ClickSample, period_ps: float | None) -> None:
        self._sample = sample
        # Lags at which a tooth has been seen are tried first.
        self._lags_ps = [period_ps] if period_ps else []

    def recurs_by_period(self, delay_ps: float, count: int, accidentals: float, width_ps: float) -> bool:
        """The quick test, for a window's count: whether it has its like on both sides."""
        return any(
            all(self._match([delay_ps + by_ps], count, accidentals, width_ps) for by_ps in (lag_ps, -lag_ps))
            for lag_ps in self._lags_ps
            if lag_ps > 4 * width_ps
        )

    def is_tooth(self, peak: FoundPeak, others: list[FoundPeak]) -> bool:
        width_ps = WINDOW_SIGMAS * peak.sigma_ps
        core = np.abs(peak.delays_ps - peak.delay_ps) <= width_ps / 2
        count = np.count_nonzero(core) / self._sample.overlap(peak.delay_ps)
        accidentals = peak.island.zone.accidentals(peak.delay_ps - width_ps / 2, peak.delay_ps + width_ps / 2)

        def recurs(lag_ps: float) -> bool:
            return lag_ps > 4 * width_ps and self._match(
                _teeth_beside_ps(peak, others, lag_ps), count, accidentals, width_ps
            )

        if any(recurs(lag_ps) for lag_ps in self._lags_ps):
            return True
        for gap_ps in comb_lags_ps(peak.t_a_ps[core], SHORTEST_PERIOD_PS, width_ps):
            if recurs(lag_ps := gap_ps * self._sample.b_per_a):
                self._lags_ps.append(lag_ps)
                return True
        return False

    def less_its_tooth(self, peak: FoundPeak, others: list[FoundPeak]) -> FoundPeak:
        """Under a slow comb the floor is flat, so a peak that lies on a tooth has that counted as pairs."""
        lag_ps = min(self._lags_ps, default=0.0)
        if lag_ps < SHORTEST_PERIOD_PS:
            return peak
        sample, width_ps = self._sample, peak.island.high_ps - peak.island.low_ps
        own, *rivals = (
            sample.highest_window(delay_ps, width_ps, width_ps)[0] / sample.overlap(delay_ps)
            for delay_ps in (peak.delay_ps, *_teeth_beside_ps(peak, others, lag_ps))
        )
        if surprise_nats(min(rivals), peak.island.accidentals) < _TOOTH_NATS:
            return peak
        return attrs.evolve(peak, pairs=min(peak.pairs, max(own - sum(rivals) / 2, math.sqrt(own))))

    def _match(self, delays_ps: Iterable[float], count: float, accidentals: float, width_ps: float) -> bool:
        """Whether teeth stand there that are, taken together, about as high as the count."""
        sample = self._sample
        if not (delays_ps := [delay_ps for delay_ps in delays_ps if sample.overlap(delay_ps) >= 0.3]):
            return False
        overlap = sum(map(sample.overlap, delays_ps))
        rivals = sum(sample.highest_window(delay_ps, 2 * width_ps, width_ps)[0] for delay_ps in delays_ps)
        # The two coincidences whose gap gave the lag meet there, whatever the light.
        if surprise_nats(rivals - len(delays_ps), accidentals * overlap) < _TOOTH_NATS:
            return False
        return bool(count - rivals / overlap < _CLEAR_SIGMAS * math.sqrt(count + rivals / overlap**2))


def _teeth_beside_ps(peak: FoundPeak, others: list[FoundPeak], lag_ps: float) -> Iterator[float]:
    """The nearest on either side. Two true peaks may lie a period apart, but the row of them ends."""
    for by_ps in (lag_ps, -lag_ps):
        delay_ps = peak.delay_ps + by_ps
        while any(abs(other.delay_ps - delay_ps) < 2 * WINDOW_SIGMAS * peak.sigma_ps for other in others):
            delay_ps += by_ps
        yield delay_ps
