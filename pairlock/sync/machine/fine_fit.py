"""The fine-fit state: confirm the peak, fit the clocks to it, and list the link's other peaks."""

from collections.abc import Callable
from functools import partial

from pairlock.common.units import PS_PER_S, format_duration, format_ratio
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.machine.phase import Advance, Job, Move, Phase
from pairlock.sync.model import ClockModel
from pairlock.sync.peaks.survey import survey
from pairlock.sync.results import Locked
from pairlock.sync.search.candidate import Rejected
from pairlock.sync.search.fine_fit import fine_fit
from pairlock.sync.search.outcome import Lock
from pairlock.sync.states import State


class FineFitPhase(Phase):
    def advance(self) -> Advance:
        return Job(partial(self._fit, self.link.a.snapshot(), self.link.b.snapshot()), self._conclude)

    def _fit(self, a: EventBuffer, b: EventBuffer, cancelled: Callable[[], bool]) -> Lock | Rejected:
        link, lock = self.link, fine_fit(self.candidate, cancelled)
        if isinstance(lock, Rejected):
            return lock
        lock = survey(lock, a, b, two_way=link.settings.two_way, previous=link.model, cancelled=cancelled)
        return Rejected("the search was cancelled") if cancelled() else lock

    def _conclude(self, lock: Lock | Rejected) -> Move:
        link = self.link
        if isinstance(lock, Rejected):
            return self.fall_back(lock)
        if not link.acquisition.accepts(lock):
            return self.fall_back(Rejected("the peak's clicks have left the buffer; newer ones are tried"))
        link.lock, link.model, link.latest_pass = lock, ClockModel.from_lock(lock), None
        link.locks += 1
        link.results.append(Locked(lock=lock))
        return Move(State.TRACK, "the lock is confirmed", t_a_ps=lock.stop_ps)


def describe_lock(lock: Lock) -> str:
    pairs_per_s, offset_s = lock.pairs_per_s, lock.offset_ps / PS_PER_S
    offset = f"{offset_s:.8f} s" if abs(offset_s) >= 1 else format_duration(lock.offset_ps, 9)
    return (
        f"locked at an offset of {offset} and {format_ratio(lock.frequency, 6)},"
        f" with {pairs_per_s:.{0 if pairs_per_s >= 10 else 1}f} pairs/s"
        + (f" in {len(lock.peaks)} peaks" if len(lock.peaks) > 1 else "")
    )
