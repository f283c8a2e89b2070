"""The frequency state: find how fast the peak moves."""

from functools import partial

from pairlock.sync.machine.phase import Advance, Job, Phase
from pairlock.sync.search.frequency import find_frequency
from pairlock.sync.states import State


class FrequencyPhase(Phase):
    def advance(self) -> Advance:
        return Job(partial(find_frequency, self.candidate), partial(self.pass_on, State.REFINE))
