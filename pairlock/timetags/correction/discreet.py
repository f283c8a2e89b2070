"""Corrects the detectors' delays in a way that does not give the detectors away.

A tagger counts in steps. Take 1.8 ns off one detector of a tagger with 2 ns steps, and that detector's
times are the only ones off the grid. So times move by whole steps, and land exactly on the grid.
"""

from collections.abc import Mapping

import numpy as np

from pairlock.common.units import format_duration
from pairlock.sync.delays.own import AppliedDelays
from pairlock.timetags.block import EventBlock
from pairlock.timetags.correction.corrector import CorrectedBlock, DelayCorrector
from pairlock.timetags.correction.steps import EVENTS_FOR_A_WHOLE_STEP, EVENTS_FOR_ANY_STEP, TaggerSteps

_EVENTS_CHECKED = 32
_EVENTS_FOR_A_SHARE = 20_000
_TOLERABLE_SHARE_DISPLACED = 0.02


class DiscreetCorrector:
    def __init__(self, delays_ps: Mapping[int, int]) -> None:
        self.delays_ps = dict(delays_ps)
        """As they are applied, once the step is known."""
        self.warning: str | None = None
        self._wanted_ps = dict(delays_ps)
        self._corrector = DelayCorrector({})
        self._steps: TaggerSteps | None = None
        self._is_due = any(delays_ps.values())
        self._is_untold = False
        self._applied: AppliedDelays | None = None
        self._waiting: list[EventBlock] = []
        self._recent_ps = np.empty(0, np.int64)
        self._events = self._next_look_events = 0
        self._counted = self._displaced = 0

    def change(self, delays_ps: Mapping[int, int]) -> None:
        self._wanted_ps, self._is_due = dict(delays_ps), True

    def take_applied(self) -> AppliedDelays | None:
        """Once for each set of delays that has taken effect."""
        applied, self._applied = self._applied, None
        return applied

    def correct(self, block: EventBlock) -> list[CorrectedBlock]:
        self._events += block.times_ps.size
        self._recent_ps = np.append(self._recent_ps, block.times_ps[-EVENTS_FOR_ANY_STEP:])[
            -EVENTS_FOR_ANY_STEP:
        ]
        if block.times_ps.size or block.markers_ps.size or not self._is_due or self._steps:
            self._waiting.append(block)
        if self._is_due and not self._steps and not self._shows_the_step():
            return []
        return self._release()

    def finish(self) -> list[CorrectedBlock]:
        return self._release() + self._corrector.finish()

    def _shows_the_step(self) -> bool:
        if self._events >= EVENTS_FOR_ANY_STEP or len(self._waiting) >= 2 * EVENTS_FOR_ANY_STEP:
            return True
        return self._events >= EVENTS_FOR_A_WHOLE_STEP and np.gcd.reduce(np.diff(self._recent_ps)) > 1

    def _release(self) -> list[CorrectedBlock]:
        if not self._waiting:
            return []
        blocks, self._waiting = self._waiting, []
        if self._is_due or self._steps:
            self._follow_the_steps()
        corrected = [each for block in blocks for each in self._corrector.correct(block)]
        if self._is_untold and not self._corrector.is_changing:
            self._is_untold, self._applied = False, self._as_applied(blocks[-1])
        self._count_displaced(corrected)
        return corrected

    def _follow_the_steps(self) -> None:
        steps, latest_ps = self._steps, self._recent_ps[-_EVENTS_CHECKED:]
        if steps and not steps.fits(latest_ps):
            # A step that is no simple fraction slips slowly against the nearest one.
            steps = steps.centred_on(latest_ps)
        if steps is None or (self._events >= self._next_look_events and not steps.fits(latest_ps)):
            steps, self._next_look_events = TaggerSteps.find(self._recent_ps), 2 * self._events
        if self._is_due or steps != self._steps:
            counts = steps.count(np.array(list(self._wanted_ps.values()), np.int64)).tolist()
            rounded_ps = {
                n: round(count * steps.step_ps) for n, count in zip(self._wanted_ps, counts, strict=True)
            }
            self._is_untold |= self._is_due or rounded_ps != self.delays_ps
            self.delays_ps, self._steps, self._is_due = rounded_ps, steps, False
            self._corrector.change(rounded_ps, steps)

    def _as_applied(self, last: EventBlock) -> AppliedDelays:
        step_ps = self._steps.step_ps if self._steps else 1.0
        entries = ", ".join(
            f'{number} = "{delay_ps}ps"' for number, delay_ps in sorted(self.delays_ps.items())
        )
        note = f"applying delays = {{{entries}}}"
        if self.delays_ps != self._wanted_ps:
            note += (
                f"; the delays are rounded to the tagger's step of {format_duration(step_ps, 6)}, "
                "since finer ones would show the peer which detector clicked"
            )
        from_index = last.first_index + last.times_ps.size
        return AppliedDelays(
            delays_ps=dict(self.delays_ps), from_index=from_index, step_ps=step_ps, note=note
        )

    def _count_displaced(self, blocks: list[CorrectedBlock]) -> None:
        self._counted += sum(block.times_ps.size for block in blocks)
        self._displaced += sum(block.displaced.size for block in blocks)
        if self._counted < _EVENTS_FOR_A_SHARE:
            return
        share, self._counted, self._displaced = self._displaced / self._counted, 0, 0
        if share < _TOLERABLE_SHARE_DISPLACED / 2:
            self.warning = None
        elif share > _TOLERABLE_SHARE_DISPLACED and not self.warning:
            self.warning = (
                f"correcting the detectors' delays makes {share:.0%} of this site's clicks change places, "
                "and their pairs are withheld, since their indices would give the detector away; to keep "
                "them, even out the delays with cables or in the tagger"
            )
