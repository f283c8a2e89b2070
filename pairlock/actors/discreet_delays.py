"""Corrects the detectors' delays in a way that does not give the detectors away.

A tagger counts in steps. Take 1.8 ns off one detector of a tagger with 2 ns steps, and that detector's
times are the only ones off the grid. So delays are rounded to whole steps.
"""

from collections.abc import Mapping

import numpy as np

from pairlock.actors.journal import Journal
from pairlock.common.arrays import Ints
from pairlock.common.units import format_duration
from pairlock.timetags.block import EventBlock
from pairlock.timetags.delays import CorrectedBlock, DelayCorrector

# So many intervals share a factor by chance about once in a billion.
_EVENTS_TO_SEE_THE_STEP = 32


class DiscreetCorrector:
    def __init__(self, delays_ps: Mapping[int, int], journal: Journal) -> None:
        self.delays_ps = dict(delays_ps)
        """As they are applied."""
        self._journal = journal
        self._corrector = DelayCorrector(delays_ps)
        self._is_ready = not any(delays_ps.values())
        self._held: list[EventBlock] = []

    def correct(self, block: EventBlock) -> list[CorrectedBlock]:
        if self._is_ready:
            return self._corrector.correct(block)
        if block.times_ps.size:
            self._held.append(block)
        if sum(held.times_ps.size for held in self._held) < _EVENTS_TO_SEE_THE_STEP:
            return []
        self._round_to_step(np.concatenate([held.times_ps for held in self._held]))
        return self._release()

    def finish(self) -> list[CorrectedBlock]:
        return self._release() + self._corrector.finish()

    def _round_to_step(self, times_ps: Ints) -> None:
        step_ps = max(int(np.gcd.reduce(np.diff(times_ps))), 1)
        rounded_ps = {
            detector: round(delay / step_ps) * step_ps for detector, delay in self.delays_ps.items()
        }
        if rounded_ps != self.delays_ps:
            self.delays_ps, self._corrector = rounded_ps, DelayCorrector(rounded_ps)
            self._journal.note(
                "delays",
                f"the delays are rounded to the tagger's step of {format_duration(step_ps)}, "
                "since finer ones would show the peer which detector clicked",
            )

    def _release(self) -> list[CorrectedBlock]:
        held, self._held, self._is_ready = self._held, [], True
        return [corrected for block in held for corrected in self._corrector.correct(block)]
