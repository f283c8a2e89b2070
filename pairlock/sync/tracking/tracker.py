"""Follows the coincidence peaks through the data, forwards or backwards in time.

Each step predicts the offset, gathers the candidates near it, and refits the whole window of unsettled
stretches. A stretch settles once enough data lies beyond it. Steps are planned from what the data has
shown and never from how much of it has arrived, so the results do not depend on how it was cut up.
"""

import math

import attrs
import numpy as np

from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import Settings
from pairlock.sync.tracking.fit_window import FitWindow
from pairlock.sync.tracking.lookout import Lookout
from pairlock.sync.tracking.noise_bank import NoiseBank
from pairlock.sync.tracking.peak_set import PeakPlaces, PeakSet
from pairlock.sync.tracking.presence import Presence
from pairlock.sync.tracking.settled import SettledStretch, settle
from pairlock.sync.tracking.step import TrackingStep
from pairlock.sync.tracking.step_planner import SHORTEST_STEP_S, StepPlanner
from pairlock.sync.tracking.stretch import Stretch

_MAX_WINDOW_EVENTS, _MAX_WINDOW_CELLS = 12_000_000, 200
# Smoothing needs a few of these. The rest is for learning the noise, which takes longer.
_LOOKAHEAD_AVERAGING_TIMES = 15.0
_UNMOVED_SHARE = 0.7
_PATIENCE_PS = PS_PER_S // 4
_LONGEST_DOUBT_S, _LONGEST_DOUBT_PAIRS = 10.0, 30

# Data that has been followed once is followed again from a looser start, so that it does not count twice.
_TURNING_WIDENING = 3.0
# Clocks that are known to stay within a limit take at least about this long to drift across it.
_CROSSING_S, _FINEST_LIMIT = 1000.0, 1e-9


class Tracker:
    next_step: TrackingStep
    stopped: bool
    loss: str | None
    """Why it stopped, if not at the limit that it was given."""

    def __init__(self, lock: Lock, settings: Settings, peaks: PeakSet) -> None:
        """Start forwards from the lock's reference time."""
        self._settings = settings
        self._peaks = peaks
        self._max_events = min(_MAX_WINDOW_EVENTS, settings.buffer_events // 2)
        self._lookout = Lookout(lock, peaks, two_way=settings.two_way, max_events=self._max_events)
        span_s = max((lock.stop_ps - lock.start_ps) / PS_PER_S, SHORTEST_STEP_S)
        self._presence = Presence(
            lock.pairs_per_s,
            patience_ps=min(_PATIENCE_PS, settings.lag_ps // 2),
            longest_doubt_s=max(_LONGEST_DOUBT_S, span_s, _LONGEST_DOUBT_PAIRS / (lock.pairs_per_s + 1e-3)),
        )
        self._planner = StepPlanner(settings, peaks, self._lookout.reach_ps)
        model = _loosened(lock, span_s, peaks.rms_ps)
        limit = max(settings.max_frequency, _FINEST_LIMIT) * PS_PER_S
        self._steady_drift = limit / _CROSSING_S
        drift_sigma = math.sqrt(model.covariance[2][2])
        if self._steady_drift < drift_sigma > abs(model.drift_per_s) * PS_PER_S / 2:
            model = _without_drift(model, self._steady_drift)
        else:
            self._steady_drift = math.inf
        self._begin(NoiseBank.from_fit(model, span_s, peaks.rms_ps, limit))

    @property
    def model(self) -> ClockModel:
        """The causal estimate of the reference peak's offset, at the far end of the last step."""
        path, places, reference = self._path, self._peaks.places, self._peaks.reference
        (xx, xf, xd), second, third = path.covariance
        return attrs.evolve(
            path,
            offset_ps=path.offset_ps + round(places.centre_ps(reference, path.t_ref_ps)),
            frequency=path.frequency + places.lines[reference].slope / PS_PER_S,
            covariance=(
                (xx + places.variance_ps2(reference) + self._unknown_step_ps**2, xf, xd),
                second,
                third,
            ),
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The lock's, as far as they still hold, and any that have arisen since."""
        return self._lookout.warnings

    @property
    def settled_ps(self) -> int:
        return self._window.start_ps

    @property
    def reach_ps(self) -> int:
        """How far from the next step's model a candidate can be of use."""
        return math.ceil(self._peaks.extent_ps(self._path.t_ref_ps) + (self._settings.window_ps or 0) / 2)

    def turn(self, *, to_deliver: bool = False) -> None:
        """Go back the way that we came, with all that was learned."""
        self._peaks.is_settling = not to_deliver
        # What the limits say of the drift is not from the data, and so stays.
        drift_room = self._steady_drift / math.sqrt(abs(self._path.covariance[2][2]) + 1e-300)
        widening = np.array([_TURNING_WIDENING] * 2 + [min(max(drift_room, 1), _TURNING_WIDENING)])
        first, second, third = map(tuple, (np.outer(widening, widening) * self._path.covariance).tolist())
        model = attrs.evolve(self._path, covariance=(first, second, third))
        self._begin(self._window.bank.restarted(model, -self._direction))

    def advance(self, a: EventBuffer, b: EventBuffer, limit_ps: int | None = None) -> list[SettledStretch]:
        """Take `next_step`. At `limit_ps`, or if the pairs vanish, settle everything and stop."""
        step = self.next_step
        if limit_ps is not None and self._beyond(step.stop_ps, limit_ps) >= 0:
            step, self.stopped = attrs.evolve(step, stop_ps=limit_ps), True
        if self._beyond(step.stop_ps, step.start_ps) > 0:
            stretch = self._take(step, a, b)
            self.loss = self._presence.loss_in(stretch)
            if not self.loss and self._peaks.have_collided(step.stop_ps):
                self.loss = "two peaks ran into each other"
            if not self.loss and self._path.sigma_ps() > self._planner.max_sigma_ps(stretch):
                self.loss = "too few pairs came to follow the clocks"
        if not (self.stopped or self.loss):
            self.next_step = self._plan()
        ripe = len(self._window.stretches) if self.stopped or self.loss else self._ripe_count()
        stepped_ps = None if self.loss else self._look_out(a, b, ripe)
        if self._peaks.have_jumped:
            stepped_ps = self._time_of_jump_ps(a, b)
        if stepped_ps is not None:
            self.loss = "the peaks moved"
        if not (self.stopped or self.loss):
            return self._settle(ripe)
        self.stopped = True
        if stepped_ps is not None:
            self._cut_back(stepped_ps, a, b)
            self._unknown_step_ps = self._peaks.extent_ps(stepped_ps)
        # Going back, the buffer may begin just before a clock's step, too soon for any doubt to grow.
        elif self.loss or self._presence.in_doubt or self._direction < 0:
            self._cut_back(self._presence.edge_ps(self._window.stretches), a, b)
        return self._settle(len(self._window.stretches))

    def _begin(self, bank: NoiseBank) -> None:
        self._direction = bank.direction
        self._window = FitWindow(bank)
        self._places: dict[Stretch, PeakPlaces] = {}
        self._peaks.restart()
        self._presence.restart(bank.t_ps, bank.direction)
        self._path = self._window.model()
        """The course that the peaks share, at the far end of the last step."""
        self._unknown_step_ps = 0.0
        """A clock may have stepped by this much, from one peak to another."""
        self.stopped = False
        self.loss = None
        self.next_step = self._plan()

    def _beyond(self, time_ps: int, other_ps: int) -> int:
        return self._direction * (time_ps - other_ps)

    def _plan(self) -> TrackingStep:
        return self._planner.plan(
            self._path, self._direction, self._averaging_time_s(), self._presence.pairs_per_s
        )

    def _averaging_time_s(self) -> float:
        return self._window.bank.averaging_time_s(self._presence.pairs_per_s * self._peaks.information)

    def _take(self, step: TrackingStep, a: EventBuffer, b: EventBuffer) -> Stretch:
        peaks, window = self._peaks, self._window
        stretch = Stretch(step, a, b, usual_per_s=self._presence.pairs_per_s, period_ps=peaks.period_ps)
        window.extend(stretch, peaks.information**-0.5)
        stretch.count(window.path)
        peaks.learn(stretch)
        stretch.total()
        self._planner.latest, self._places[stretch], self._path = stretch, peaks.places, window.model()
        return stretch

    def _look_out(self, a: EventBuffer, b: EventBuffer, settling: int) -> int | None:
        """Take up any new peaks, in all the unsettled data. Returns when a clock stepped, if one did."""
        window = self._window
        if self._peaks.is_settling or not window.stretches:
            return None
        sighting = self._lookout.look(window, a, b, self._presence.pairs_per_s, settling=settling)
        if sighting.new:
            for stretch in window.stretches:
                step = stretch.step
                gates = self._planner.gates(step.start_ps, step.stop_ps, step.sigma_ps)
                stretch.add_peaks([gate for gate in gates if gate.peak in sighting.new], a, b, window.path)
            self.next_step = self._plan()
        return sighting.stepped_ps

    def _time_of_jump_ps(self, a: EventBuffer, b: EventBuffer) -> int:
        """Where, in the newest stretch, the pairs left the course that they had before it."""
        window, usual_per_s = self._window, self._presence.pairs_per_s
        step = window.retract().step
        self._path = window.model()
        stretch = Stretch(step, a, b, usual_per_s=usual_per_s, period_ps=self._peaks.period_ps)
        stretch.count(window.path)
        stretch.total()
        times_ps = np.concatenate([[step.start_ps], stretch.coincidences_ps])
        pace = _UNMOVED_SHARE * usual_per_s + stretch.accidentals_per_s
        lead = np.arange(times_ps.size) - pace * np.abs(times_ps - step.start_ps) / PS_PER_S
        edge_ps = int(times_ps[lead.argmax()])
        if edge_ps != step.start_ps:
            self._take(attrs.evolve(step, stop_ps=edge_ps), a, b)
        return edge_ps

    def _cut_back(self, edge_ps: int, a: EventBuffer, b: EventBuffer) -> None:
        """Refit without what lies beyond the last sign of pairs."""
        window, cut = self._window, None
        edge_ps += self._direction > 0  # A stretch ends just before its later edge.
        while window.stretches and self._beyond(window.stop_ps, edge_ps) > 0:
            cut = window.retract()
        if cut and self._beyond(edge_ps, window.stop_ps) > 0:
            self._take(attrs.evolve(cut.step, stop_ps=edge_ps), a, b)
        elif cut:
            self._path = window.model()

    def _ripe_count(self) -> int:
        """How many stretches have enough lit data beyond them, or can wait no longer."""
        lookahead_ps = _LOOKAHEAD_AVERAGING_TIMES * self._averaging_time_s() * PS_PER_S
        stretches = self._window.stretches
        cells, events = sum(each.step.cells for each in stretches), sum(each.events for each in stretches)
        for count, stretch in enumerate(stretches):
            step = stretch.step
            ripe = self._beyond(self._presence.trusted_ps, step.stop_ps) >= lookahead_ps
            overdue = self._beyond(self.next_step.stop_ps, step.start_ps) > self._settings.lag_ps
            if not (ripe or overdue or cells > _MAX_WINDOW_CELLS or events > self._max_events):
                return count
            cells, events = cells - step.cells, events - stretch.events
        return len(stretches)

    def _settle(self, count: int) -> list[SettledStretch]:
        if not count:
            return []
        peaks, path, settled = self._peaks, self._window.path, []
        for stretch, blur_ps2 in self._window.release(count):
            ends = peaks.two_way_peaks(stretch.step.start_ps) if self._settings.two_way else None
            places = self._places.pop(stretch)
            settled.append(settle(stretch, path, places, peaks.reference, ends, self._settings.window_ps))
            self._presence.learn(stretch.pairs_per_s * stretch.seconds, stretch.seconds)
            for each in settled[-1].peaks:
                each.peak.learner.add(
                    each.residual_ps,
                    pairs=max(each.part.pairs, 0.0),
                    accidentals_per_ps=stretch.predicted_per_ps,
                    seconds=stretch.seconds,
                    blur_ps2=blur_ps2,
                )
        if not peaks.is_settling:
            peaks.forget_dark()
        return settled


def _loosened(lock: Lock, span_s: float, peak_sigma_ps: float) -> ClockModel:
    """A lock's errors assume a clock that does not wander. It may have, by a good part of the peak."""
    offset = max(lock.sigma_offset_ps, peak_sigma_ps / 2)
    frequency = max(3 * lock.sigma_frequency * PS_PER_S, 4 * peak_sigma_ps / span_s)
    drift = max(3 * lock.sigma_drift_per_s * PS_PER_S, 16 * peak_sigma_ps / span_s**2)
    covariance = ((offset**2, 0.0, 0.0), (0.0, frequency**2, 0.0), (0.0, 0.0, drift**2))
    return attrs.evolve(ClockModel.from_lock(lock), covariance=covariance)


def _without_drift(model: ClockModel, sigma: float) -> ClockModel:
    """Where a few pairs leave the drift open, narrow limits say more of it. `sigma` is in ps/s^2."""
    return attrs.evolve(model, drift_per_s=0.0, covariance=(*model.covariance[:2], (0.0, 0.0, sigma**2)))
