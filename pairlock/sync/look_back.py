"""Finds light in data that a live search passed over on its way to the newest."""

from collections.abc import Callable, Sequence
from functools import partial

import attrs

from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.peaks.survey import survey
from pairlock.sync.places import RoughOffset, around_model
from pairlock.sync.search.candidate import Candidate, Rejected
from pairlock.sync.search.fine_fit import fine_fit
from pairlock.sync.search.frequency import find_frequency
from pairlock.sync.search.outcome import Lock
from pairlock.sync.search.planner import Planner
from pairlock.sync.search.refine import refine
from pairlock.sync.settings import Settings

# Newer pairs are waiting, so this search is a light one.
_EFFORT = 0.3


@attrs.frozen(kw_only=True)
class LookBack:
    """Searches in time order, and only where the models from before and after that data point."""

    settings: Settings
    a: EventBuffer
    b: EventBuffer
    """Snapshots, since this runs in the host's thread."""
    models: Sequence[ClockModel]
    start_ps: int
    stop_ps: int

    def run(self, cancelled: Callable[[], bool]) -> Lock | None:
        a, b = self.a.ended_at(self.stop_ps), self.b.ended_at(self.b.complete_ps or 0)
        for model in self.models:
            planner = self._planner(model)
            while not cancelled() and (attempt := planner.next_attempt(a, b)):
                attempt.run(cancelled)
                if (candidate := planner.candidate_from(attempt)) and (
                    lock := _confirmed(candidate, cancelled)
                ):
                    two_way = self.settings.two_way
                    return survey(lock, a, b, two_way=two_way, previous=model, cancelled=cancelled)
        return None

    def _planner(self, model: ClockModel) -> Planner:
        likely = partial(around_model, model, RoughOffset(0).region(self.start_ps, self.settings))
        return Planner(
            max(map(likely, (self.start_ps, self.stop_ps)), key=lambda region: region.max_offset_ps),
            method=self.settings.method,
            threads=self.settings.threads,
            span_ps=2 * (self.stop_ps - self.start_ps),
            start_ps=self.start_ps,
            likely=likely,
            narrowed=lambda start_ps, stop_ps: likely((start_ps + stop_ps) // 2),
            effort=_EFFORT,
            chances=len(self.models),
        )


def _confirmed(candidate: Candidate, cancelled: Callable[[], bool]) -> Lock | None:
    for stage in (find_frequency, refine):
        if isinstance(answer := stage(candidate, cancelled), Rejected):
            return None
        candidate = answer
    lock = fine_fit(candidate, cancelled)
    return None if isinstance(lock, Rejected) else lock
