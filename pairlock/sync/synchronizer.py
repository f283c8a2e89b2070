"""The state machine: click times in, typed results out."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError, NoLockError
from pairlock.common.units import PS_PER_S
from pairlock.sync.acquisition import Acquisition
from pairlock.sync.flight import Flight, FlightTime
from pairlock.sync.instants import as_instants, in_order
from pairlock.sync.intake import CheckedBlock, Intake
from pairlock.sync.machine.coarse_offset import CoarseOffsetPhase
from pairlock.sync.machine.fine_fit import FineFitPhase, describe_lock
from pairlock.sync.machine.frequency import FrequencyPhase
from pairlock.sync.machine.holdover import HoldoverPhase
from pairlock.sync.machine.phase import Job, LinkMemory, Move, Phase
from pairlock.sync.machine.refine import RefinePhase
from pairlock.sync.machine.track import TrackPhase
from pairlock.sync.model import ClockModel
from pairlock.sync.places import RoughOffset
from pairlock.sync.results import Pairs, Result, StateChanged, Statistics
from pairlock.sync.search.outcome import Refusal
from pairlock.sync.settings import SIDES, Settings, Side
from pairlock.sync.states import TRANSITIONS, State
from pairlock.sync.tracking.delivery import Delivery
from pairlock.sync.work import Work, never

_PHASES: Mapping[State, Callable[[LinkMemory, Move], Phase]] = {
    State.COARSE_OFFSET: CoarseOffsetPhase,
    State.FREQUENCY: FrequencyPhase,
    State.REFINE: RefinePhase,
    State.FINE_FIT: FineFitPhase,
    State.TRACK: TrackPhase,
    State.HOLDOVER: HoldoverPhase,
}

_MAX_UNPOLLED_RESULTS = 1000


class Synchronizer:
    """Finds how two clocks relate, follows them, and says which clicks belong together.

    `feed` it both sides' times, then `poll` until it has nothing to say. It does no I/O and reads no
    clock. Use it from one thread; only the `Work` that it hands out may run in another.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        warm_start: ClockModel | None = None,
        live: bool = False,
        spare_ps: int = 0,
    ) -> None:
        """`live` says that the sources cannot wait: a search that falls behind takes new data first.

        `spare_ps` is held on top of the settings' buffer.
        """
        self._settings = settings = settings or Settings()
        if isinstance(settings.range, Path):
            raise InputError(
                f"a Synchronizer reads no files; give it range=pairlock.read_range({str(settings.range)!r})"
            )
        self._range = settings.range
        self._flight: Flight | None = None
        """From A's first click on, if there is a range table."""
        span_ps = settings.buffer_ps + spare_ps
        self._intakes = {side: Intake(side, span_ps, settings.buffer_events) for side in SIDES}
        a, b = self._intakes["a"].buffer, self._intakes["b"].buffer
        acquisition = Acquisition(settings, a, b, span_ps=span_ps, live=live)
        acquisition.resume(self._at_rest(warm_start), None)
        self._link = LinkMemory(settings=settings, a=a, b=b, acquisition=acquisition, delivery=Delivery(a, b))
        self._phase: Phase = CoarseOffsetPhase(
            self._link, Move(State.COARSE_OFFSET, "looking for a first lock")
        )

        self._work: Work | None = None
        self._after_work: Callable[[], Move | None] = lambda: None
        self._settled = dict.fromkeys(SIDES, 0)
        self._corrected_ps: dict[Side, int] = {}
        self._position_ps: int | None = None
        self._idle = False

    @property
    def state(self) -> State:
        return self._phase.entered_by.state

    @property
    def model(self) -> ClockModel | None:
        """The best estimate for now, from past data alone. It coasts in holdover. None before a lock."""
        link = self._link
        if not (self._flight and link.model):
            return link.model
        return self._flight.model(link.model, None if link.lock else link.a.complete_ps)

    @property
    def done(self) -> bool:
        """Whether a side has finished, and everything that could be delivered has been."""
        return self._link.has_ended and not self._link.results

    def feed(
        self,
        side: Side,
        times_ps: ArrayLike,
        *,
        first_index: int | None = None,
        complete_ps: int | None = None,
    ) -> None:
        """Add a copy of one side's next times, in picoseconds. Within a block they may be unsorted.

        `first_index` numbers the first of them; give it where events were lost. `complete_ps` promises
        that no earlier event is still to come, so that time moves on while a detector is dark.
        """
        intake = self._intake(side)
        fed = intake.check(times_ps, first_index, complete_ps)
        stored = self._with_flight(fed) if side == "a" and not self._link.has_ended else fed
        if self._link.has_ended:
            intake.buffer.discard_before(intake.buffer.complete_ps or 0)
            intake.settle()
        elif (cut_ps := intake.overflow_ps(self._room_for(side))) is not None:
            # Room is made before the new times go in, so a block of any size gets its chance.
            self._make_room(intake, cut_ps)
        intake.append(fed, stored)
        self._idle = False

    def feed_markers(self, side: Side, times_ps: ArrayLike) -> None:
        """Add times of pulses that both taggers get, such as one a second. Feed them before later clicks."""
        name = f"side {self._intake(side).side}'s markers"
        if (markers_ps := in_order(as_instants(times_ps, name), name)[0]).size:
            self._link.acquisition.add_markers(side, markers_ps)

    def finish(self, side: Side) -> None:
        """Say that this side has no more data."""
        self._intake(side).buffer.ended = True

    def expect_offset(self, offset_ps: int, margin_ps: int = 0) -> None:
        """Centre the search on a rough offset, and widen it by the margin. Ignored while locked."""
        if not self._link.lock:
            self._link.acquisition.expect(RoughOffset(int(offset_ps), abs(int(margin_ps))))

    def suggest_offset(self, offset_ps: int, margin_ps: int = 0, lateness_ps: int = 0) -> None:
        """Search around this estimate too, and with less effort up to `lateness_ps` either side of it.

        It takes the place of the last suggestion and of nothing else. Call it as often as you like.
        """
        rough = RoughOffset(int(offset_ps), abs(int(margin_ps)), abs(int(lateness_ps)))
        self._link.acquisition.suggest(rough)

    def wants(self, side: Side) -> bool:
        """Whether more of this side would be used now. A source that can wait should wait otherwise."""
        if self._intake(side).buffer.ended:
            return False
        stalled = self._idle and not self._work
        return self._needs(side) or (stalled and not any(self._needs(each) for each in SIDES))

    def poll(self) -> list[Result | Work]:
        """Do a little work. An empty list means that nothing happens until data comes or the Work ends."""
        link, work = self._link, self._work
        if not link.results:
            self._settled = {side: intake.settle() for side, intake in self._intakes.items()}
            if self._flight:
                self._flight.forget_before(link.a.first_index)
        for intake in self._intakes.values():
            link.results += intake.take_dropped()
        while not link.results and self._advance():
            pass
        results: list[Result | Work] = [self._as_fed(result) for result in link.results]
        link.results = []
        if self._work and self._work is not work:
            results.append(self._work)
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
        model, flight = self._link.model, self._flight
        if model is None:
            raise NoLockError("there is no clock model yet; wait for a Locked result")
        times = np.atleast_1d(times_ps)
        if times.dtype.kind == "f":
            times = as_instants(times, "times_ps")
        if side == "a":
            corrected_ps = model.a_to_b(flight.time.arrivals_ps(times) if flight else times)
        else:
            corrected_ps = flight.time.departures_ps(model.b_to_a(times)) if flight else model.b_to_a(times)
        if corrected_ps.size:
            corrected_ps = np.maximum(corrected_ps, self._corrected_ps.get(side, corrected_ps.min()))
            self._corrected_ps[side] = int(corrected_ps.max())
        return corrected_ps

    def refusal(self) -> Refusal:
        """Why the search has found no lock so far."""
        if refusal := self._link.acquisition.refusal():
            return refusal
        silent = [side.upper() for side, intake in self._intakes.items() if not intake.events]
        cause = f"no events came from {' or '.join(silent)}" if silent else "too little data has come"
        return Refusal(reason=f"Nothing was searched: {cause}.")

    def statistics(self) -> Statistics:
        link, a, b = self._link, self._intakes["a"], self._intakes["b"]
        delivery = link.delivery
        peak = delivery.histogram()
        singles_a, singles_b = delivery.singles_a_per_s, delivery.singles_b_per_s
        pairs_per_s, fwhm_ps, peaks = delivery.pairs_per_s, delivery.fwhm_ps, delivery.peaks()
        if peak is None:
            singles_a, singles_b = (
                buffer.rate_per_s((buffer.complete_ps or 0) - PS_PER_S, buffer.complete_ps or 0)
                for buffer in (link.a, link.b)
            )
            if lock := link.lock:
                peak, pairs_per_s = lock.peak, lock.pairs_per_s
        return Statistics(
            state=self.state,
            reason=self._phase.entered_by.reason,
            locks=link.locks,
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
            rung=link.latest_pass,
            peaks=(peaks or link.lock.peaks) if link.lock else (),
            warnings=self._phase.warnings,
        )

    def _intake(self, side: Side) -> Intake:
        if side not in SIDES:
            raise InputError(f"the side must be 'a' or 'b', not {side!r}")
        return self._intakes[side]

    def _needs(self, side: Side) -> bool:
        return not (self._intakes[side].buffer.ended or self._link.has_ended) and self._phase.needs(side)

    def _advance(self) -> bool:
        """Take one step in the present state. False if there is nothing more to do for now."""
        if self._work:
            if not self._work.finished:
                return False
            # Let go of the job, which may hold clicks that have since left the buffers.
            after_work, self._work, self._after_work = self._after_work, None, lambda: None
            self._enter(after_work())
            return True
        if self._link.has_ended:
            return False
        step = self._phase.advance()
        if isinstance(step, Job):
            self._hand_out(step)
            return False
        if isinstance(step, Move):
            self._enter(step)
        return bool(step)

    def _hand_out(self, job: Job[Any]) -> None:
        answers: list[Any] = []
        self._work = Work(lambda cancelled: answers.append(job.run(cancelled)))
        self._after_work = lambda: job.then(answers.pop()) if answers else None

    def _enter(self, move: Move | None) -> None:
        if move is None:
            return
        link = self._link
        assert move.state in TRANSITIONS[self.state], f"{self.state} to {move.state}"
        if move.state is State.TRACK and link.lock:
            self._corrected_ps.clear()
            lock = self._flight.restored(link.lock) if self._flight else link.lock
            move = attrs.evolve(move, reason=describe_lock(lock))
        self._phase = _PHASES[move.state](link, move)
        known_ps = (self._position_ps, move.t_a_ps, link.a.first_ps)
        self._position_ps = max((time_ps for time_ps in known_ps if time_ps is not None), default=None)
        link.results.append(StateChanged(state=move.state, reason=move.reason, t_a_ps=self._position_ps))

    def _room_for(self, side: Side) -> int:
        if self._link.lock:
            return self._settings.buffer_events
        return self._settings.events_while_searching(self._intakes["b" if side == "a" else "a"].buffer.size)

    def _make_room(self, intake: Intake, cut_ps: int) -> None:
        self._enter(self._phase.before_overflow(intake.side))
        if intake.side == "a" and len(self._link.results) < _MAX_UNPOLLED_RESULTS:
            self._link.coast(cut_ps)
        intake.drop_before(cut_ps)

    def _at_rest(self, saved: ClockModel | None) -> ClockModel | None:
        if not (saved and self._range):
            return saved
        flight_time = FlightTime(self._range, saved.t_ref_ps)
        # A model of another pass holds a flight time that this table cannot take out.
        return flight_time.taken_from(saved) if flight_time.covers(saved.t_ref_ps) else None

    def _with_flight(self, block: CheckedBlock) -> CheckedBlock:
        if self._range is None:
            return block
        if self._flight is None and not block.times_ps.size:
            return block._replace(complete_ps=None)
        flight = self._flight or Flight(self._range, int(block.times_ps[0]))
        times_ps = flight.take_out(block.times_ps, block.first_index)
        self._flight = flight
        complete_ps = None if block.complete_ps is None else flight.time.arrival_ps(block.complete_ps)
        return block._replace(times_ps=times_ps, complete_ps=complete_ps)

    def _as_fed(self, result: Result) -> Result:
        """In the host's own times and indices."""
        a, b = self._intakes["a"], self._intakes["b"]
        if self._flight:
            result = self._flight.put_back(result)
        if isinstance(result, Pairs) and (a.has_sorted or b.has_sorted):
            result = attrs.evolve(result, index_a=a.as_fed(result.index_a), index_b=b.as_fed(result.index_b))
            order = result.index_a.argsort()
            return Pairs(**{name: column[order] for name, column in attrs.asdict(result).items()})
        return result
