"""Tells whether the pairs are still there, and where they stopped if not."""

import math

import numpy as np

from pairlock.common.units import PS_PER_S
from pairlock.sync.tracking.stretch import Stretch

# Against a link at twice the tested rate or more, chance gives this much evidence once in e^20 pairs.
_VERDICT_NATS = 10.0
_RATE_MEMORY_PAIRS = 200
_RATE_MEMORY_S = 1.0
_PRIOR_PAIRS = 30
_TOLERATED_FADE = 8.0


class Presence:
    """Page's cumulative-sum test of "accidentals only" against "accidentals and some pairs"."""

    def __init__(self, pairs_per_s: float, *, patience_ps: int, longest_doubt_s: float) -> None:
        self._patience_ps = patience_ps
        self._longest_doubt_s = longest_doubt_s
        self._pairs = float(_PRIOR_PAIRS)
        self._seconds = _PRIOR_PAIRS / max(pairs_per_s, 1e-3)
        self.restart(0)

    def restart(self, at_ps: int) -> None:
        self.last_lit_ps = at_ps
        """The last coincidence up to which the evidence favoured pairs."""
        self._doubt_nats = 0.0

    @property
    def pairs_per_s(self) -> float:
        """The usual rate, with the accidentals taken off."""
        return max(self._pairs, 1.0) / self._seconds

    @property
    def dark(self) -> bool:
        """Whether the pairs are gone just now, if only for a fade."""
        return self._doubt_nats > _VERDICT_NATS

    def learn(self, pairs: float, seconds: float) -> None:
        keep = math.exp(-seconds / max(_RATE_MEMORY_S, _RATE_MEMORY_PAIRS / self.pairs_per_s))
        self._pairs = keep * self._pairs + pairs
        self._seconds = keep * self._seconds + seconds

    def lost_in(self, stretch: Stretch) -> bool:
        """Weigh one more stretch. A loss leaves `last_lit_ps` at its edge.

        A path can be bent to meet accidentals. What that gains is taken back, cell by cell.
        """
        rate = self._tested_rate(stretch.accidentals_per_s)
        gain = math.log1p(rate / max(stretch.accidentals_per_s, 1e-3 * rate))
        times_ps = np.concatenate([[self.last_lit_ps], stretch.coincidences_ps, [stretch.step.stop_ps]])
        evidence = np.arange(times_ps.size) * gain - self._doubt_nats
        elapsed_s = np.abs(times_ps - stretch.step.start_ps) / PS_PER_S
        cells = (elapsed_s * (stretch.fitting_nats.size / stretch.seconds)).astype(np.intp)
        evidence -= elapsed_s * rate + np.cumsum(stretch.fitting_nats).take(cells, mode="clip")
        evidence[0] = 0.0
        evidence[-1] -= gain  # the stop is no coincidence
        record = np.maximum.accumulate(evidence)
        records = np.flatnonzero(evidence == record)
        if (doubtful := np.flatnonzero(record - evidence > _VERDICT_NATS)).size:
            edges_ps = times_ps[records[records.searchsorted(doubtful) - 1]]
            if (lasting := np.abs(times_ps[doubtful] - edges_ps) >= self._patience_ps).any():
                self.last_lit_ps = int(edges_ps[lasting.argmax()])
                return True
        self.last_lit_ps = int(times_ps[records[-1]])
        self._doubt_nats = float(record[-1] - evidence[-1])
        return False

    def _tested_rate(self, accidentals_per_s: float) -> float:
        """Low, to ride out fades; yet high enough for a prompt verdict that accidentals cannot sway."""
        usual = self.pairs_per_s
        prompt = 2 * _VERDICT_NATS * PS_PER_S / self._patience_ps
        rate = min(max(usual / _TOLERATED_FADE, 2 * accidentals_per_s, prompt), usual / 2)
        # A link that dies away slowly must not take the test down with it.
        pace = _VERDICT_NATS / self._longest_doubt_s
        return max(rate, pace + math.sqrt(2 * accidentals_per_s * pace))
