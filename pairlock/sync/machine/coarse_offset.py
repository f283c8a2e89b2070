"""The coarse-offset state: correlate the two sides' clicks until a peak stands out."""

from functools import partial

from pairlock.sync.machine.phase import Advance, Job, Move, Phase
from pairlock.sync.results import Searched
from pairlock.sync.search.planner import Attempt, Planner
from pairlock.sync.settings import Side
from pairlock.sync.states import State


class CoarseOffsetPhase(Phase):
    def advance(self) -> Advance:
        if turn := self.link.acquisition.next_attempt():
            planner, attempt = turn
            return Job(attempt.run, partial(self._conclude, planner, attempt))
        if self.link.acquisition.exhausted:
            self.link.end()
        return False

    def needs(self, side: Side) -> bool:
        return self.link.acquisition.wants(side)

    def _conclude(self, planner: Planner, attempt: Attempt, _: None) -> Move | None:
        earlier_pass = planner.latest
        if candidate := planner.candidate_from(attempt):
            return Move(State.FREQUENCY, candidate.reason, candidate)
        if planner.latest and planner.latest is not earlier_pass:
            self.link.latest_pass = planner.latest
            self.link.results.append(Searched(rung=planner.latest))
        return None
