"""The pulses on a tagger's marker input."""

import itertools
from collections.abc import Iterator

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S
from pairlock.simulation.experiment import PulsePerSecond
from pairlock.simulation.randomness import Purpose, generator
from pairlock.simulation.timebase import Timebase
from pairlock.sync.settings import Side


class MarkerInput:
    """From the reading at which the light of `from_ps` arrives."""

    def __init__(
        self,
        pps: PulsePerSecond | None,
        timebase: Timebase,
        side: Side,
        seed: int,
        epoch_s: int,
        from_ps: int,
    ) -> None:
        self._pulses = _pulses_ps(pps, timebase, side, seed, epoch_s * PS_PER_S, from_ps) if pps else iter(())
        self._next_ps = next(self._pulses, None)
        self._given_until_ps = int(timebase.reading_ps(np.array([from_ps]))[0]) if pps else 0

    def before(self, reading_ps: int) -> Ints:
        """Those not given yet. After a clock's step back, they are lost until the counter has caught up."""
        times_ps = []
        while self._next_ps is not None and self._next_ps < reading_ps:
            if self._next_ps >= self._given_until_ps:
                times_ps.append(self._next_ps)
                self._given_until_ps = self._next_ps
            self._next_ps = next(self._pulses, None)
        self._given_until_ps = max(self._given_until_ps, reading_ps)
        return np.array(times_ps, np.int64)


def _pulses_ps(
    pps: PulsePerSecond, timebase: Timebase, side: Side, seed: int, epoch_ps: int, from_ps: int
) -> Iterator[int]:
    for number in itertools.count(max(0, (from_ps - pps.error_ps) // pps.period_ps - 1)):
        if number in pps.missed:
            continue
        jitter_ps = round(generator(seed, Purpose.MARKERS, side, number).normal(0, pps.jitter_ps))
        true_ps = -epoch_ps % pps.period_ps + number * pps.period_ps + pps.error_ps + jitter_ps
        edges_ps = [true_ps, true_ps + pps.doubled_after_ps] if number in pps.doubled else [true_ps]
        yield from timebase.stamped_ps(timebase.local_reading_ps(np.array(edges_ps))).tolist()
