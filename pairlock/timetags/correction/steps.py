"""The step in which a tagger counts, found from its times. It need not be a whole number of picoseconds."""

from fractions import Fraction
from typing import Self

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints, distinct

EVENTS_FOR_A_WHOLE_STEP = 32
"""So many intervals share a factor by chance about once in a billion."""
EVENTS_FOR_ANY_STEP = 256

# Rounding to picoseconds leaves nothing of a step that is much shorter.
_SHORTEST_PS = 2.9
_LONGEST_PS = 100_000
_MAX_DENOMINATOR = 20_000
_DIFFERENCES = 300
_LONGEST_DIFFERENCE_PS = 2**19
_CANDIDATES = 6
_GROWTH = 4


@attrs.frozen
class TaggerSteps:
    """Tick n has the one time t with 0 <= t * ticks - phase - n * period_ps < ticks."""

    period_ps: int
    ticks: int = 1
    phase: int = 0

    @property
    def step_ps(self) -> float:
        return self.period_ps / self.ticks

    @classmethod
    def find(cls, times_ps: Ints) -> Self:
        """Where no step shows, it is 1 ps."""
        since_ps = distinct(times_ps[-EVENTS_FOR_ANY_STEP:] - times_ps[-1:])
        if since_ps.size < EVENTS_FOR_A_WHOLE_STEP // 2:
            return cls(1)
        step: Fraction | None = Fraction(int(np.gcd.reduce(since_ps)))
        if step == 1 and since_ps.size > EVENTS_FOR_ANY_STEP // 2:
            step = _fractional_step(since_ps - since_ps[0])
        return cls(step.numerator, step.denominator).centred_on(times_ps) if step else cls(1)

    def centred_on(self, times_ps: Ints) -> Self:
        times_ps = times_ps[-EVENTS_FOR_ANY_STEP:]
        rough = attrs.evolve(self, phase=int(times_ps[-1]) * self.ticks % self.period_ps - self.ticks // 2)
        places = rough._places(times_ps)
        return attrs.evolve(self, phase=rough.phase + int(places.min() + places.max() + 1 - self.ticks) // 2)

    def fits(self, times_ps: Ints) -> bool:
        places, slack = self._places(times_ps), self.ticks // 2
        return bool(np.all((places >= -slack) & (places < self.ticks + slack)))

    def count(self, delays_ps: Ints) -> Ints:
        """The nearest whole numbers of steps."""
        return np.rint(delays_ps / self.step_ps).astype(np.int64)

    def earlier(self, times_ps: Ints, steps: Ints) -> Ints:
        """Each result depends only on the tick that it lands on, and not on how far it has moved."""
        if self.ticks == 1:
            return times_ps - steps * self.period_ps
        return times_ps - (self._places(times_ps) + steps * self.period_ps) // self.ticks

    def _places(self, times_ps: Ints) -> Ints:
        """Where each time lies from its tick, in picoseconds times `ticks`."""
        margin = (self.period_ps - self.ticks) // 2
        return (times_ps % self.period_ps * self.ticks - self.phase + margin) % self.period_ps - margin


def _fractional_step(since_ps: Ints) -> Fraction | None:
    """Sums of two times lie on the grid too, and so close together that their differences show its step."""
    sums_ps = np.sort(np.add.outer(since_ps, since_ps)[np.triu_indices(since_ps.size)])
    lengths_ps = np.sort(np.concatenate([np.diff(sums_ps), np.diff(since_ps), since_ps]))
    lengths_ps = lengths_ps[lengths_ps > _SHORTEST_PS]
    shortest_ps = lengths_ps[:_DIFFERENCES][lengths_ps[:_DIFFERENCES] < _LONGEST_DIFFERENCE_PS]
    if not shortest_ps.size:
        return None
    size = max(2 ** int(8 * shortest_ps[-1]).bit_length() // 2, 2**14)
    agreement = np.fft.rfft(np.bincount(shortest_ps), size).real[: int(size / _SHORTEST_PS)]
    tops = 1 + np.flatnonzero((agreement[1:-1] >= agreement[:-2]) & (agreement[1:-1] > agreement[2:]))
    tops = tops[(agreement[tops] > 0.3 * shortest_ps.size) & (tops * _LONGEST_PS > size)]
    for top in tops[np.argsort(-agreement[tops])][:_CANDIDATES].tolist():
        step_ps = _sharpened(size / top, lengths_ps.astype(float), float(shortest_ps[-1]))
        if step := _as_fraction(step_ps, since_ps.astype(float)):
            return step
    return None


def _sharpened(step_ps: float, lengths_ps: Floats, reach_ps: float) -> float:
    """Each round knows the step well enough to count it in lengths a few times longer."""
    while reach_ps < _GROWTH * lengths_ps[-1]:
        longest_ps = lengths_ps[: np.searchsorted(lengths_ps, reach_ps, "right")][-_DIFFERENCES:]
        counts = np.rint(longest_ps / step_ps)
        step_ps = float(counts @ longest_ps / (counts @ counts)) if counts.any() else step_ps
        reach_ps *= _GROWTH
    return step_ps


def _as_fraction(step_ps: float, since_ps: Floats) -> Fraction | None:
    """The simplest that the times allow, if they all lie on this grid."""
    whole = np.rint(since_ps / step_ps).astype(np.int64)
    counts = whole / max(int(np.gcd.reduce(whole)), 1)
    counts, since_ps = counts - counts.mean(), since_ps - since_ps.mean()
    exact = Fraction(float(counts @ since_ps / (counts @ counts)))
    if exact < _SHORTEST_PS or np.ptp(since_ps - float(exact) * counts) > 1.5:
        return None
    error_ps = 1.5 / np.linalg.norm(counts)  # five sigma, for times rounded to a picosecond
    fractions = (exact.limit_denominator(2**bits) for bits in range(_MAX_DENOMINATOR.bit_length()))
    return next(
        (each for each in fractions if abs(each - exact) < error_ps),
        exact.limit_denominator(_MAX_DENOMINATOR),
    )
