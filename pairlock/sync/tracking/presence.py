"""Tells whether the pairs are still there, and where they stopped if not."""

import math

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.tracking.stretch import Stretch

# Against a link at twice the tested rate or more, chance gives this much evidence once in e^20 pairs.
_VERDICT_NATS = 10.0
_RATE_MEMORY_PAIRS = 200
_RATE_MEMORY_S = 1.0
_PRIOR_PAIRS = 30
_TOLERATED_FADE = 8.0
_EDGE_CONTRAST = 20.0
_TOLERATED_STRAYS, _TESTED_STRAYS = 0.03, 0.3


class _Tally:
    """Page's cumulative sum: how far the evidence that all is well has fallen from its highest point."""

    def __init__(self, at_ps: int, patience_ps: int) -> None:
        self.edge_ps = at_ps
        """Where the evidence was highest."""
        self.doubt_nats = 0.0
        self._patience_ps = patience_ps

    @property
    def in_doubt(self) -> bool:
        return self.doubt_nats > _VERDICT_NATS / 3

    def fails_in(self, stretch: Stretch, events_ps: Ints, nats_each: float, nats_per_s: float) -> bool:
        times_ps = np.concatenate([[self.edge_ps], events_ps, [stretch.step.stop_ps]])
        elapsed_s = np.abs(times_ps - stretch.step.start_ps) / PS_PER_S
        # The highest points come just after good news, and just before bad.
        counted = np.minimum(np.arange(times_ps.size) - (nats_each < 0), events_ps.size)
        evidence = counted * nats_each + elapsed_s * nats_per_s - self.doubt_nats
        if nats_each > 0:  # A path can be bent to meet accidentals. What that gains is taken back.
            cells = (elapsed_s * (stretch.step.cells / stretch.seconds)).astype(np.intp)
            evidence -= stretch.fitting_nats.cumsum().take(cells, mode="clip")
        evidence[0] = 0.0
        record = np.maximum.accumulate(evidence)
        records = np.flatnonzero(evidence == record)
        if (doubtful := np.flatnonzero(record - evidence > _VERDICT_NATS)).size:
            edges_ps = times_ps[records[records.searchsorted(doubtful) - 1]]
            if (lasting := np.abs(times_ps[doubtful] - edges_ps) >= self._patience_ps).any():
                self.edge_ps, self.doubt_nats = int(edges_ps[lasting.argmax()]), math.inf
                return True
        self.edge_ps, self.doubt_nats = int(times_ps[records[-1]]), float(record[-1] - evidence[-1])
        return False


class Presence:
    """Watches for too few coincidences in the window, and for too many just outside it."""

    def __init__(self, pairs_per_s: float, *, patience_ps: int, longest_doubt_s: float) -> None:
        self._patience_ps = patience_ps
        self._longest_doubt_s = longest_doubt_s
        self._pairs = float(_PRIOR_PAIRS)
        self._seconds = _PRIOR_PAIRS / max(pairs_per_s, 1e-3)
        self.restart(0, +1)

    def restart(self, at_ps: int, direction: int) -> None:
        self._direction = direction
        self._inside, self._outside = _Tally(at_ps, self._patience_ps), _Tally(at_ps, self._patience_ps)

    @property
    def pairs_per_s(self) -> float:
        """The usual rate, with the accidentals taken off."""
        return max(self._pairs, 1.0) / self._seconds

    @property
    def trusted_ps(self) -> int:
        """The time up to which the evidence says that all is well."""
        return (min if self._direction > 0 else max)(self._inside.edge_ps, self._outside.edge_ps)

    @property
    def in_doubt(self) -> bool:
        """Whether the pairs seem gone just now. Where the data ends, that has to do for a verdict."""
        return self._inside.in_doubt or self._outside.in_doubt

    def learn(self, pairs: float, seconds: float) -> None:
        keep = math.exp(-seconds / max(_RATE_MEMORY_S, _RATE_MEMORY_PAIRS / self.pairs_per_s))
        self._pairs = keep * self._pairs + pairs
        self._seconds = keep * self._seconds + seconds

    def loss_in(self, stretch: Stretch) -> str | None:
        """Weigh one more stretch, and say why if the lock ends in it."""
        rate = self._tested_rate(stretch.accidentals_per_s)
        gain = _nats_each(rate, stretch.accidentals_per_s)
        has_vanished = self._inside.fails_in(stretch, stretch.coincidences_ps, gain, -rate)

        # A split peak that steps by the distance between two of its parts still has pairs in the window.
        pairs_per_s = max(self.pairs_per_s, stretch.pairs_per_s)
        usual = stretch.stray_accidentals_per_s + _TOLERATED_STRAYS * pairs_per_s
        rate = max(_TESTED_STRAYS * pairs_per_s, usual)
        # Half the gain doubles the evidence needed, since sparse pairs can stray while the path is unsure.
        has_moved = self._outside.fails_in(stretch, stretch.strays_ps, -_nats_each(rate, usual) / 2, rate / 2)
        return (
            "the pairs vanished" if has_vanished else "the peak moved or changed shape" if has_moved else None
        )

    def edge_ps(self, stretches: list[Stretch]) -> int:
        """Where the pairs stopped. The test that rides out fades lets accidentals carry it a little far."""
        # A stray or two are the peak's own tails, and no reason to give up the pairs beyond them.
        edge_ps = self.trusted_ps if self._outside.in_doubt else self._inside.edge_ps
        if not stretches:
            return edge_ps
        accidentals_per_s = max(stretch.accidentals_per_s for stretch in stretches)
        rate = min(_EDGE_CONTRAST * accidentals_per_s, self.pairs_per_s / 2)
        if rate <= self._tested_rate(accidentals_per_s):
            return edge_ps
        back_ps = self._direction * (edge_ps - np.concatenate([each.coincidences_ps for each in stretches]))
        back_ps = back_ps[(back_ps >= 0) & (back_ps < self._patience_ps)]
        if not back_ps.size:
            return edge_ps
        evidence = np.arange(back_ps.size) * _nats_each(rate, accidentals_per_s) + back_ps * (rate / PS_PER_S)
        return edge_ps - self._direction * int(back_ps[evidence.argmax()])

    def _tested_rate(self, accidentals_per_s: float) -> float:
        """Low, to ride out fades; yet high enough for a prompt verdict that accidentals cannot sway."""
        usual = self.pairs_per_s
        prompt = 2 * _VERDICT_NATS * PS_PER_S / self._patience_ps
        rate = min(max(usual / _TOLERATED_FADE, 2 * accidentals_per_s, prompt), usual / 2)
        # A link that dies away slowly must not take the test down with it.
        pace = _VERDICT_NATS / self._longest_doubt_s
        return max(rate, pace + math.sqrt(2 * accidentals_per_s * pace))


def _nats_each(tested_per_s: float, usual_per_s: float) -> float:
    """How much likelier one event is if the tested rate comes on top of the usual one."""
    return math.log1p(tested_per_s / max(usual_per_s, 1e-3 * tested_per_s))
