"""What the reader works out from the blocks and from when they arrive."""

from collections import deque

import numpy as np

from pairlock.actors.rates import RateMeter
from pairlock.actors.source import MAX_LATENESS_S
from pairlock.common.units import PS_PER_S
from pairlock.timetags.block import EventBlock

_OLD_PS = PS_PER_S // 10
# Enough for a detector's share to a percent or two, in each block.
_DETECTORS_SAMPLED = 8192
_PAUSES_REMEMBERED_S = 60.0
_PAUSE_MARGIN = 1.5


class CounterWatch:
    """Tells how far a live tagger's counter is ahead of trio's clock.

    Blocks come late by a varying amount, so the least late of the recent ones is trusted.
    """

    def __init__(self) -> None:
        self._leads_ps: deque[int] = deque(maxlen=MAX_LATENESS_S)
        self._second: int | None = None

    @property
    def lead_ps(self) -> int | None:
        return max(self._leads_ps, default=None)

    def observe(self, complete_ps: int, now_s: float, *, may_be_old: bool) -> None:
        lead_ps = complete_ps - round(now_s * PS_PER_S)
        if may_be_old and lead_ps < max(self._leads_ps, default=lead_ps) - _OLD_PS:
            return
        if int(now_s) == self._second:
            lead_ps = max(lead_ps, self._leads_ps.pop())
        self._leads_ps.append(lead_ps)
        self._second = int(now_s)


class DetectorRates:
    def __init__(self) -> None:
        self.each_per_s: dict[int, float] = {}
        """A detector that has clicked stays here, at zero if it goes dark."""
        self._meter = RateMeter()
        self._counts = np.zeros(256)

    @property
    def total_per_s(self) -> float | None:
        return self._meter.per_s

    def add(self, block: EventBlock, complete_ps: int) -> None:
        if (sample := block.detectors[:_DETECTORS_SAMPLED]).size:
            self._counts += np.bincount(sample, minlength=256) * (block.detectors.size / sample.size)
        if self._meter.add(block.detectors.size, complete_ps):
            if self._meter.per_s is not None:
                rates = self._counts * (self._meter.per_s / max(self._counts.sum(), 1))
                seen = sorted({*self.each_per_s, *np.flatnonzero(rates).tolist()})
                self.each_per_s = {detector: float(rates[detector]) for detector in seen}
            self._counts[:] = 0


class Rhythm:
    """A tagger that hands its clicks over every few seconds has not stalled in between."""

    def __init__(self, least_patience_s: float) -> None:
        self._least_patience_s = least_patience_s
        self._pauses: deque[tuple[float, float]] = deque(maxlen=4)

    def observe(self, pause_s: float, now_s: float) -> None:
        if self._least_patience_s / _PAUSE_MARGIN < pause_s < _PAUSE_MARGIN * MAX_LATENESS_S:
            self._pauses.append((now_s, pause_s))

    def patience_s(self, now_s: float) -> float:
        recent_s = [pause_s for at_s, pause_s in self._pauses if now_s - at_s < _PAUSES_REMEMBERED_S]
        return max(self._least_patience_s, _PAUSE_MARGIN * max(recent_s, default=0.0))
