"""Follows the coincidence peak through the data, forwards or backwards in time.

Each step predicts the offset, gathers the candidates near it, and refits the whole window of unsettled
stretches. A stretch settles once enough data lies beyond it. Steps are planned from what the data has
shown and never from how much of it has arrived, so the results do not depend on how it was cut up.
"""

import math

import attrs
import numpy as np

from pairlock.common.arrays import Bools, Floats
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import Settings
from pairlock.sync.tracking.matching import MAX_PARTNERS
from pairlock.sync.tracking.noise_bank import NoiseBank
from pairlock.sync.tracking.presence import Presence
from pairlock.sync.tracking.shape import PeakShape
from pairlock.sync.tracking.shape_learner import ShapeLearner
from pairlock.sync.tracking.smoother import Smoother
from pairlock.sync.tracking.stretch import Step, Stretch
from pairlock.sync.tracking.window import Window

_SHORTEST_STEP_S, _LONGEST_STEP_S = 1e-3, 2.0
_MAX_STEP_EVENTS, _MAX_WINDOW_EVENTS = 2_000_000, 12_000_000
_MAX_STEP_CANDIDATES = 500_000
_MIN_CELLS, _MAX_CELLS, _MAX_WINDOW_CELLS = 4, 24, 200
_CELLS_PER_AVERAGING_TIME = 1.5
# Smoothing needs a few of these. The rest is for learning the noise, which takes longer.
_LOOKAHEAD_AVERAGING_TIMES = 15.0
_GATE_SIGMAS = 5.0
_ROUNDING_PS = 3
_PATIENCE_PS = PS_PER_S // 4
_LONGEST_DOUBT_S = 10.0

# In widths of the peak: how far a step may look into the unknown, and where the peak counts as lost.
_STEP_UNCERTAINTY = 1.5
_MAX_UNCERTAINTY = 100.0

# Data that has been followed once is followed again from a looser start, so that it does not count twice.
_TURNING_INFLATION = 9.0


@attrs.frozen(eq=False)
class Settled:
    """A stretch whose fit is final."""

    stretch: Stretch
    path: Smoother
    residual_ps: Floats
    coincident: Bools
    shape: PeakShape
    window_ps: float


class Tracker:
    next_step: Step
    stopped: bool
    loss: str | None
    """Why it stopped, if not at the limit that it was given."""

    def __init__(self, lock: Lock, settings: Settings, peak: ShapeLearner) -> None:
        """Start forwards from the lock's reference time."""
        self._settings = settings
        self._period_ps = peak.period_ps
        self._peak = peak
        lock = attrs.evolve(lock, offset_ps=lock.offset_ps + peak.moved_ps)
        span_s = max((lock.stop_ps - lock.start_ps) / PS_PER_S, _SHORTEST_STEP_S)
        self._presence = Presence(
            lock.pairs_per_s,
            patience_ps=min(_PATIENCE_PS, settings.lag_ps // 2),
            longest_doubt_s=max(_LONGEST_DOUBT_S, span_s),
        )
        self._latest: Stretch | None = None
        self._begin(
            NoiseBank.from_fit(_loosened(lock, span_s, self._shape.rms_ps), span_s, self._shape.rms_ps)
        )

    @property
    def settled_ps(self) -> int:
        return self._window.start_ps

    @property
    def reach_ps(self) -> int:
        """How far from the true offset a candidate can be of use."""
        return math.ceil(max(self._peak.reach_ps, (self._settings.window_ps or 0) / 2))

    def turn(self, *, to_deliver: bool = False) -> None:
        """Go back the way that we came, with all that was learned."""
        self._peak.settling = not to_deliver
        first, second, third = map(tuple, (_TURNING_INFLATION * np.array(self.model.covariance)).tolist())
        model = attrs.evolve(self.model, covariance=(first, second, third))
        self._begin(self._window.bank.restarted(model, -self._direction))

    def advance(self, a: EventBuffer, b: EventBuffer, limit_ps: int | None = None) -> list[Settled]:
        """Take `next_step`. At `limit_ps`, or if the pairs vanish, settle everything and stop."""
        step = self.next_step
        if limit_ps is not None and self._beyond(step.stop_ps, limit_ps) >= 0:
            step, self.stopped = attrs.evolve(step, stop_ps=limit_ps), True
        if self._beyond(step.stop_ps, step.start_ps) > 0:
            stretch = self._take(step, a, b)
            self.loss = self._presence.loss_in(stretch)
            if not self.loss and self.model.sigma_ps() > self._max_sigma_ps(stretch):
                self.loss = "too few pairs came to follow the clocks"
        if not (self.stopped or self.loss):
            self.next_step = self._plan()
            return self._settle(self._ripe_count())
        self.stopped = True
        # Going back, the buffer may begin just before a clock's step, too soon for any doubt to grow.
        if self.loss or self._presence.in_doubt or self._direction < 0:
            self._cut_back(self._presence.edge_ps(self._window.stretches), a, b)
        return self._settle(len(self._window.stretches))

    @property
    def _shape(self) -> PeakShape:
        return self._peak.shape

    def _begin(self, bank: NoiseBank) -> None:
        self._direction = bank.direction
        self._window = Window(bank)
        self._peak.forget()
        self._presence.restart(bank.t_ps, bank.direction)
        self.model = self._window.model()
        """The causal estimate, at the far end of the last step."""
        self.stopped = False
        self.loss = None
        self.next_step = self._plan()

    def _beyond(self, time_ps: int, other_ps: int) -> int:
        return self._direction * (time_ps - other_ps)

    def _plan(self) -> Step:
        """The longest step at whose end the prediction is still about as narrow as the peak."""
        model, averaging_s = self.model, self._averaging_time_s()
        seconds = min(
            self._settings.lag_ps / 2 / PS_PER_S,
            _LONGEST_STEP_S,
            _MAX_CELLS / _CELLS_PER_AVERAGING_TIME * averaging_s,
        )
        if latest := self._latest:
            seconds = min(
                seconds,
                min(_MAX_STEP_EVENTS, self._settings.buffer_events / 4)
                / (latest.events + 1)
                * latest.seconds,
                _MAX_STEP_CANDIDATES * latest.seconds / (latest.t_a_ps.size + 1),
            )
        allowed_ps = max(
            min(_STEP_UNCERTAINTY * self._shape.rms_ps, self._period_ps / 12), 1.5 * model.sigma_ps()
        )
        while True:
            seconds = max(seconds, _SHORTEST_STEP_S)
            stop_ps = model.t_ref_ps + self._direction * int(seconds * PS_PER_S)
            sigma_ps = model.sigma_ps(stop_ps)
            if sigma_ps <= allowed_ps or seconds == _SHORTEST_STEP_S:
                break
            seconds *= min(0.8, max(math.sqrt(allowed_ps / sigma_ps), 0.25))
        cells = math.ceil(_CELLS_PER_AVERAGING_TIME * seconds / averaging_s)
        return Step(
            start_ps=model.t_ref_ps,
            stop_ps=stop_ps,
            cells=min(max(cells, _MIN_CELLS), _MAX_CELLS),
            model=model,
            gate_ps=self.reach_ps + math.ceil(_GATE_SIGMAS * sigma_ps) + _ROUNDING_PS,
        )

    def _averaging_time_s(self) -> float:
        return self._window.bank.averaging_time_s(self._presence.pairs_per_s / self._shape.core_ps**2)

    def _max_sigma_ps(self, stretch: Stretch) -> float:
        """Past this the gate would fill with accidentals, or reach a pulsed source's next tooth."""
        spacing_ps = PS_PER_S / (max(stretch.singles_a_per_s, stretch.singles_b_per_s) + 1)
        crowded_ps = max(MAX_PARTNERS * spacing_ps / (8 * _GATE_SIGMAS), self._shape.rms_ps)
        return min(_MAX_UNCERTAINTY * self._shape.rms_ps, crowded_ps, self._period_ps / 8)

    def _take(self, step: Step, a: EventBuffer, b: EventBuffer) -> Stretch:
        stretch = self._latest = Stretch(
            step,
            a,
            b,
            usual_per_s=self._presence.pairs_per_s,
            floor_ratio=self._peak.floor_ratio,
            period_ps=self._period_ps,
        )
        self._window.extend(stretch, self._shape)
        stretch.count(self._window.path, self._shape, self._peak.reach_ps)
        self.model = self._window.model()
        return stretch

    def _cut_back(self, edge_ps: int, a: EventBuffer, b: EventBuffer) -> None:
        """Refit without what lies beyond the last sign of pairs."""
        window, cut = self._window, None
        while window.stretches and self._beyond(window.stop_ps, edge_ps) > 0:
            cut = window.retract()
        if cut and self._beyond(edge_ps, window.stop_ps) > 0:
            self._take(attrs.evolve(cut.step, stop_ps=edge_ps), a, b)
        elif cut:
            self.model = window.model()

    def _ripe_count(self) -> int:
        """How many stretches have enough lit data beyond them, or can wait no longer."""
        lookahead_ps = _LOOKAHEAD_AVERAGING_TIMES * self._averaging_time_s() * PS_PER_S
        max_events = min(_MAX_WINDOW_EVENTS, self._settings.buffer_events / 2)
        stretches = self._window.stretches
        cells, events = sum(each.step.cells for each in stretches), sum(each.events for each in stretches)
        for count, stretch in enumerate(stretches):
            step = stretch.step
            ripe = self._beyond(self._presence.trusted_ps, step.stop_ps) >= lookahead_ps
            overdue = self._beyond(self.next_step.stop_ps, step.start_ps) > self._settings.lag_ps
            if not (ripe or overdue or cells > _MAX_WINDOW_CELLS or events > max_events):
                return count
            cells, events = cells - step.cells, events - stretch.events
        return len(stretches)

    def _settle(self, count: int) -> list[Settled]:
        if not count:
            return []
        path, shape, fixed_ps = self._window.path, self._shape, self._settings.window_ps
        settled, moved_ps = [], 0
        for stretch, blur_ps2 in self._window.release(count):
            residual_ps = stretch.residuals_ps(path)
            coincident = (
                shape.in_window(residual_ps) if fixed_ps is None else np.abs(residual_ps) <= fixed_ps / 2
            )
            settled.append(
                Settled(stretch, path, residual_ps, coincident, shape, float(fixed_ps or shape.window_ps))
            )
            pairs = stretch.pairs_per_s * stretch.seconds
            self._presence.learn(pairs, stretch.seconds)
            moved_ps += self._peak.add(
                residual_ps - moved_ps,
                pairs=max(pairs, 0.0),
                accidentals_per_ps=float(stretch.predicted_per_ps.sum()),
                seconds=stretch.seconds,
                blur_ps2=blur_ps2,
            )
        if moved_ps:
            self._window.shift(moved_ps)
            self.model = self._window.model()
        return settled


def _loosened(lock: Lock, span_s: float, peak_sigma_ps: float) -> ClockModel:
    """A lock's errors assume a clock that does not wander. It may have, by a good part of the peak."""
    offset = max(lock.sigma_offset_ps, peak_sigma_ps / 2)
    frequency = max(3 * lock.sigma_frequency * PS_PER_S, 4 * peak_sigma_ps / span_s)
    drift = max(3 * lock.sigma_drift_per_s * PS_PER_S, 16 * peak_sigma_ps / span_s**2)
    covariance = ((offset**2, 0.0, 0.0), (0.0, frequency**2, 0.0), (0.0, 0.0, drift**2))
    return attrs.evolve(ClockModel.from_lock(lock), covariance=covariance)
