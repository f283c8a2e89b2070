"""The refine state: narrow the bins until the peak is resolved."""

from functools import partial

from pairlock.sync.machine.phase import Advance, Job, Phase
from pairlock.sync.search.refine import refine
from pairlock.sync.states import State


class RefinePhase(Phase):
    def advance(self) -> Advance:
        return Job(partial(refine, self.candidate), partial(self.pass_on, State.FINE_FIT))
