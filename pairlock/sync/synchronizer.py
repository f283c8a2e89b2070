"""The state machine: click times in, typed results out."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError, NoLockError
from pairlock.common.units import PS_PER_S, format_duration, format_ratio
from pairlock.sync.acquisition import Acquisition
from pairlock.sync.intake import Intake
from pairlock.sync.model import ClockModel
from pairlock.sync.results import Locked, Result, Searched, StateChanged, Statistics
from pairlock.sync.search.outcome import Lock, Refusal, SearchPass
from pairlock.sync.search.planner import Attempt, Planner
from pairlock.sync.settings import SIDES, Settings, Side
from pairlock.sync.states import State, route
from pairlock.sync.tracking.delivery import Delivery
from pairlock.sync.tracking.tracker import Tracker
from pairlock.sync.tracking.warm_up import WarmUp
from pairlock.sync.work import Work, never

_MAX_UNPOLLED_RESULTS = 1000


class Synchronizer:
    """Finds how two clocks relate, follows them, and says which clicks belong together.

    `feed` it both sides' times, then `poll` until it has nothing to say. It does no I/O and reads no
    clock. Use it from one thread; only the `Work` that it hands out may run in another.
    """

    def __init__(self, settings: Settings | None = None, *, warm_start: ClockModel | None = None) -> None:
        self._settings = settings or Settings()
        self._intakes = {side: Intake(side, self._settings) for side in SIDES}
        self._a, self._b = self._intakes["a"].buffer, self._intakes["b"].buffer
        self._acquisition = Acquisition(self._settings, self._a, self._b, warm_start)
        self._delivery = Delivery(self._a, self._b)
        self._results: list[Result | Work] = []
        self._settled = dict.fromkeys(SIDES, 0)
        self._corrected_ps: dict[Side, int] = {}

        self._state, self._reason = State.COARSE_OFFSET, "looking for a first lock"
        self._position_ps: int | None = None
        self._locks = 0
        self._done = self._idle = False

        self._work: Work | None = None
        self._after_work: Callable[[], None] = lambda: None
        self._stages: list[tuple[State, str]] = []
        self._stages_told = 0
        self._rung: SearchPass | None = None

        self._lock: Lock | None = None
        """The lock in force."""
        self._tracker: Tracker | None = None
        """None while the lock is being rehearsed."""
        self._model: ClockModel | None = None
        self._coasting: ClockModel | None = None

    @property
    def state(self) -> State:
        return self._state

    @property
    def model(self) -> ClockModel | None:
        """The best estimate for now, from past data alone. It coasts in holdover. None before a lock."""
        return self._model

    @property
    def done(self) -> bool:
        """Whether a side has finished, and everything that could be delivered has been."""
        return self._done and not self._results

    def feed(
        self,
        side: Side,
        times_ps: ArrayLike,
        *,
        first_index: int | None = None,
        complete_ps: int | None = None,
    ) -> None:
        """Add a copy of one side's next times, in order, as integer picoseconds.

        `first_index` numbers the first of them; give it where events were lost. `complete_ps` promises
        that no earlier event is still to come, so that time moves on while a detector is dark.
        """
        intake = self._intake(side)
        times = intake.check(times_ps, first_index, complete_ps)
        if self._done:
            intake.buffer.discard_before(intake.buffer.complete_ps or 0)
        elif (cut_ps := intake.overflow_ps()) is not None:
            # Room is made before the new times go in, so a block of any size gets its chance.
            self._make_room(intake, cut_ps)
        intake.append(times, first_index, complete_ps)
        self._idle = False

    def finish(self, side: Side) -> None:
        """Say that this side has no more data."""
        self._intake(side).buffer.ended = True

    def expect_offset(self, offset_ps: int, margin_ps: int = 0) -> None:
        """Centre the search on a rough offset, and widen it by the margin. Ignored while locked."""
        if not self._lock:
            self._acquisition.expect(int(offset_ps), abs(int(margin_ps)))

    def wants(self, side: Side) -> bool:
        """Whether more of this side would be used now. A source that can wait should wait otherwise."""
        if self._intake(side).buffer.ended:
            return False
        stalled = self._idle and not self._work
        return self._needs(side) or (stalled and not any(self._needs(each) for each in SIDES))

    def poll(self) -> list[Result | Work]:
        """Do a little work. An empty list means that nothing happens until data comes or the Work ends."""
        if not self._results:
            self._settled = {side: intake.buffer.first_index for side, intake in self._intakes.items()}
        for intake in self._intakes.values():
            self._results += intake.take_dropped()
        self._tell_stages()
        while not self._results and self._advance():
            pass
        results, self._results = self._results, []
        self._idle = not results
        return results

    def drain(self, give_up: Callable[[], bool] = never) -> Iterator[Result]:
        """Poll until there is nothing more to do or `give_up` says so, and run any Work in this thread."""
        while not give_up() and (results := self.poll()):
            for result in results:
                if isinstance(result, Work):
                    result.run(give_up)
                else:
                    yield result

    def settled_index(self, side: Side) -> int:
        """No pair from the last poll, or from a later one, has a lower index on this side."""
        return self._settled[self._intake(side).side]

    def correct(self, side: Side, times_ps: ArrayLike) -> Ints:
        """This side's next times on the other side's clock, by the current model.

        Within a lock the answers never run backwards, even from one call to the next with a new model.
        """
        self._intake(side)
        if self._model is None:
            raise NoLockError("there is no clock model yet; wait for a Locked result")
        convert = self._model.a_to_b if side == "a" else self._model.b_to_a
        corrected_ps = convert(np.atleast_1d(times_ps))
        if corrected_ps.size:
            corrected_ps = np.maximum(corrected_ps, self._corrected_ps.get(side, corrected_ps.min()))
            self._corrected_ps[side] = int(corrected_ps.max())
        return corrected_ps

    def refusal(self) -> Refusal:
        """Why the search has found no lock so far."""
        if planner := self._acquisition.planner():
            return planner.refusal()
        silent = [side.upper() for side, intake in self._intakes.items() if not intake.events]
        cause = f"no events came from {' or '.join(silent)}" if silent else "too little data has come"
        return Refusal(reason=f"Nothing was searched: {cause}.")

    def statistics(self) -> Statistics:
        a, b, delivery = self._intakes["a"], self._intakes["b"], self._delivery
        peak = delivery.histogram()
        singles_a, singles_b = delivery.singles_a_per_s, delivery.singles_b_per_s
        pairs_per_s, fwhm_ps = delivery.pairs_per_s, delivery.fwhm_ps
        if peak is None:
            singles_a, singles_b = (
                buffer.rate_per_s((buffer.complete_ps or 0) - PS_PER_S, buffer.complete_ps or 0)
                for buffer in (self._a, self._b)
            )
            if self._lock:
                peak, pairs_per_s = self._lock.peak, self._lock.pairs_per_s
        return Statistics(
            state=self._state,
            reason=self._reason,
            locks=self._locks,
            pairs=delivery.pairs,
            events_a=a.events,
            events_b=b.events,
            dropped_a=a.dropped,
            dropped_b=b.dropped,
            buffer_fill=max(a.fill, b.fill),
            singles_a_per_s=singles_a,
            singles_b_per_s=singles_b,
            pairs_per_s=pairs_per_s,
            accidentals_per_s=delivery.accidentals_per_s,
            peak_fwhm_ps=fwhm_ps or None,
            window_ps=delivery.window_ps or None,
            peak=peak,
            rung=None if self._lock else self._rung,
        )

    def _intake(self, side: Side) -> Intake:
        if side not in SIDES:
            raise InputError(f"the side must be 'a' or 'b', not {side!r}")
        return self._intakes[side]

    def _needs(self, side: Side) -> bool:
        buffer = self._intakes[side].buffer
        if buffer.ended or self._done:
            return False
        if self._tracker:
            return not buffer.covers(self._needed_ps(self._tracker)[side])
        if self._lock:
            return False
        planner = self._acquisition.planner()
        return planner.wants(side, self._a, self._b) if planner else not Acquisition.knows_rate(buffer)

    def _advance(self) -> bool:
        """Take one step, if one can be taken."""
        if self._work:
            if not self._work.finished:
                return False
            self._work = None
            self._tell_stages()
            self._after_work()
            return True
        if self._done:
            return False
        if self._tracker:
            return self._track(self._tracker)
        if self._lock:
            warm_up = WarmUp(self._lock, self._settings, self._a, self._b)
            self._hand_out(warm_up.run, partial(self._begin_delivery, warm_up))
            return True
        return self._search()

    def _hand_out(self, job: Callable[[Callable[[], bool]], object], afterwards: Callable[[], None]) -> None:
        self._work, self._after_work = Work(job), afterwards
        self._results.append(self._work)

    def _search(self) -> bool:
        planner = self._acquisition.planner()
        if planner and (attempt := planner.next_attempt(self._a, self._b)):
            self._stages, self._stages_told = attempt.stages, 0
            self._hand_out(attempt.run, partial(self._conclude, planner, attempt))
            return True
        if planner.exhausted if planner else any(side.ended and not side.size for side in (self._a, self._b)):
            self._end()
        return False

    def _tell_stages(self) -> None:
        for state, reason in self._stages[self._stages_told :]:
            self._stages_told += 1
            self._enter(self._resting_state if state is State.COARSE_OFFSET else state, reason)

    @property
    def _resting_state(self) -> State:
        return State.HOLDOVER if self._locks else State.COARSE_OFFSET

    def _conclude(self, planner: Planner, attempt: Attempt) -> None:
        if (lock := planner.conclude(attempt)) is None:
            self._enter(self._resting_state, "the candidate was not confirmed")
            self._rung = planner.rung
            self._results += [Searched(rung=self._rung)] if self._rung else []
            return
        self._lock, self._model = lock, ClockModel.from_lock(lock)
        self._locks += 1
        self._corrected_ps.clear()
        self._enter(State.FINE_FIT, "a peak stands out")
        self._results.append(Locked(lock=lock))
        self._enter(
            State.TRACK,
            f"locked at an offset of {format_duration(lock.offset_ps, 9)}"
            f" and {format_ratio(lock.frequency, 6)}, with {lock.pairs_per_s:.0f} pairs/s",
            lock.stop_ps,
        )

    def _begin_delivery(self, warm_up: WarmUp) -> None:
        self._tracker = warm_up.tracker
        if self._tracker and self._coasting:
            self._results += self._delivery.coast(self._coasting, self._tracker.settled_ps)
            self._coasting = None

    def _last_ps(self, model: ClockModel) -> int | None:
        """Where the data ends, on A's clock, once a side has finished."""
        ends_ps = []
        if self._a.ended and self._a.complete_ps is not None:
            ends_ps.append(self._a.complete_ps + 1)
        if self._b.ended and self._b.complete_ps is not None:
            reach_ps = self._tracker.reach_ps if self._tracker else 0
            ends_ps.append(model.b_to_a(self._b.complete_ps) + reach_ps + 1)
        return min(ends_ps, default=None)

    def _needed_ps(self, tracker: Tracker) -> dict[Side, int]:
        """How far each side must be complete for the next step."""
        step, last_ps = tracker.next_step, self._last_ps(tracker.next_step.model)
        stop_ps = step.stop_ps if last_ps is None else min(step.stop_ps, last_ps)
        return {"a": stop_ps, "b": step.model.a_to_b(stop_ps) + step.gate_ps}

    def _can_step(self, tracker: Tracker) -> bool:
        needed_ps = self._needed_ps(tracker)
        return self._a.covers(needed_ps["a"]) and self._b.covers(needed_ps["b"])

    def _step(self, tracker: Tracker, limit_ps: int | None) -> None:
        for settled in tracker.advance(self._a, self._b, limit_ps):
            self._results += self._delivery.deliver(settled)

    def _make_room(self, intake: Intake, cut_ps: int) -> None:
        if (tracker := self._tracker) and not self._can_step(tracker):
            # The other side has stalled. What both have covered is delivered before it goes.
            covered_ps = min(self._a.complete_ps or 0, tracker.model.b_to_a(self._b.complete_ps or 0))
            self._step(tracker, min(covered_ps, tracker.next_step.stop_ps))
            self._hold_over(tracker, f"side {'B' if intake.side == 'a' else 'A'}'s data stopped coming")
        if self._coasting and intake.side == "a" and len(self._results) < _MAX_UNPOLLED_RESULTS:
            self._results += self._delivery.coast(self._coasting, cut_ps)
        intake.drop_before(cut_ps)

    def _track(self, tracker: Tracker) -> bool:
        if not self._can_step(tracker):
            return False
        self._step(tracker, self._last_ps(tracker.next_step.model))
        # While the backlog is worked off, the lock itself is the more recent estimate.
        assert self._model
        if tracker.model.t_ref_ps >= self._model.t_ref_ps:
            self._model = tracker.model
        if tracker.loss:
            self._hold_over(tracker, tracker.loss)
        elif tracker.stopped:
            self._end()
        return True

    def _hold_over(self, tracker: Tracker, reason: str) -> None:
        assert self._lock
        self._coasting, self._tracker = tracker.model, None
        if tracker.next_step.stop_ps < self._lock.t_ref_ps:
            # A gap in the backlog that could be crossed only backwards: rehearse again from beyond it.
            self._a.discard_before(tracker.next_step.stop_ps)
            return
        # Searching the data that gave this lock would only find it again.
        self._acquisition.resume(tracker.model, max(tracker.settled_ps, self._lock.stop_ps))
        self._model, self._lock, self._rung = tracker.model, None, None
        self._delivery.forget_rates()
        self._enter(State.HOLDOVER, reason, tracker.settled_ps)

    def _end(self) -> None:
        if self._coasting and (last_ps := self._last_ps(self._coasting)) is not None:
            self._results += self._delivery.coast(self._coasting, min(last_ps, self._a.complete_ps or 0))
        self._done = True

    def _enter(self, goal: State, reason: str, at_ps: int | None = None) -> None:
        known_ps = [
            time_ps for time_ps in (self._position_ps, at_ps, self._a.first_ps) if time_ps is not None
        ]
        for state in route(self._state, goal):
            self._state, self._reason, self._position_ps = state, reason, max(known_ps, default=None)
            self._results.append(StateChanged(state=state, reason=reason, t_a_ps=self._position_ps))
