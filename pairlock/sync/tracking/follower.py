"""Follows the coincidence peak through the data, forwards or backwards in time.

Each step predicts the offset, gathers the candidates near it, and refits the whole window of unsettled
stretches. A stretch settles once enough data lies beyond it. Steps are planned from what the data has
shown and never from how much of it has arrived, so the results do not depend on how it was cut up.
"""

import math

import attrs
import numpy as np

from pairlock.common.arrays import Bools, Floats, Ints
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

_SHORTEST_STEP_S = 1e-3
_MAX_STEP_EVENTS = 2_000_000
_MAX_STEP_CANDIDATES = 500_000
_MIN_CELLS, _MAX_CELLS, _MAX_WINDOW_CELLS = 3, 24, 200
_CELLS_PER_AVERAGING_TIME = 1.5
_LOOKAHEAD_AVERAGING_TIMES = 4.0
_GATE_SIGMAS = 5.0
_MAX_ROUNDS = 12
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


class Follower:
    def __init__(self, lock: Lock, settings: Settings, tick_ps: int) -> None:
        """Start forwards from the lock's reference time. `tick_ps` is the taggers' common resolution."""
        self._settings = settings
        self._period_ps = lock.period_ps
        # A shape finer than the taggers' steps would follow the steps and not the light.
        self._peak = ShapeLearner(lock.peak_sigma_ps, 0.4 * tick_ps, (lock.period_ps or math.inf) / 2)
        span_s = max((lock.stop_ps - lock.start_ps) / PS_PER_S, _SHORTEST_STEP_S)
        model = _loosened(lock, span_s, self.shape.rms_ps)
        self._bank = NoiseBank(model, span_s, self.shape.rms_ps)
        self._presence = Presence(
            lock.pairs_per_s,
            patience_ps=min(_PATIENCE_PS, settings.lag_ps // 2),
            longest_doubt_s=max(_LONGEST_DOUBT_S, span_s),
        )
        self.latest: Stretch | None = None
        self._begin(model, +1)

    @property
    def shape(self) -> PeakShape:
        return self._peak.shape

    @property
    def window_ps(self) -> float:
        return float(self._settings.window_ps or self.shape.window_ps)

    @property
    def reach_ps(self) -> float:
        """How far from the true offset a candidate can be of use."""
        return max(self._peak.reach_ps, (self._settings.window_ps or 0) / 2)

    def turn(self, *, to_deliver: bool = False) -> None:
        """Go back the way that we came, with all that was learned."""
        self._peak.settling = not to_deliver
        covariance = (_TURNING_INFLATION * np.array(self.model.covariance)).tolist()
        self._begin(attrs.evolve(self.model, covariance=tuple(map(tuple, covariance))), -self._direction)

    def advance(self, a: EventBuffer, b: EventBuffer, limit_ps: int | None = None) -> list[Settled]:
        """Take `next_step`. At `limit_ps`, or if the pairs vanish, settle everything and stop."""
        step = self.next_step
        last = limit_ps is not None and self._beyond(step.stop_ps, limit_ps) >= 0
        if limit_ps is not None and last:
            step = attrs.evolve(step, stop_ps=limit_ps)
        if self._beyond(step.stop_ps, step.start_ps) > 0:
            stretch = self._take(step, a, b)
            coincidences_ps = self._count(stretch)
            if self._presence.lost_in(
                step.start_ps, step.stop_ps, coincidences_ps, stretch.accidentals_per_s
            ):
                self.loss = "the pairs vanished"
            elif self.model.sigma_ps() > self._max_sigma_ps(stretch):
                self.loss = "too few pairs came to follow the clocks"
        self.stopped = last or self.loss is not None
        if not self.stopped:
            self.next_step = self._plan()
            return self._settle(self._ripe_count())
        if self.loss or self._presence.dark:
            self._cut_back(self._presence.last_lit_ps, a, b)
        return self._settle(len(self._window))

    def _begin(self, model: ClockModel, direction: int) -> None:
        self._direction = direction
        self._bank.restart(model, direction)
        self._presence.restart(model.t_ref_ps)
        self._window: list[Stretch] = []
        self.model = self._bank.belief.model()
        """The causal estimate, at the far end of the last step."""
        self.settled_ps = model.t_ref_ps
        self.stopped = False
        self.loss: str | None = None
        self.next_step = self._plan()

    def _beyond(self, time_ps: int, other_ps: int) -> int:
        return self._direction * (time_ps - other_ps)

    def _plan(self) -> Step:
        """The longest step at whose end the prediction is still about as narrow as the peak."""
        shape, model, latest = self.shape, self.model, self.latest
        averaging_s = self._averaging_time_s()
        seconds = min(
            self._settings.lag_ps / 2 / PS_PER_S, _MAX_CELLS / _CELLS_PER_AVERAGING_TIME * averaging_s
        )
        if latest:
            seconds = min(
                seconds,
                _MAX_STEP_EVENTS / (latest.singles_a_per_s + latest.singles_b_per_s + 1),
                _MAX_STEP_CANDIDATES * latest.seconds / (latest.t_a_ps.size + 1),
            )
        allowed_ps = min(_STEP_UNCERTAINTY * shape.rms_ps, (self._period_ps or math.inf) / 12)
        allowed_ps = max(allowed_ps, 1.5 * model.sigma_ps())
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
            gate_ps=math.ceil(self.reach_ps + _GATE_SIGMAS * sigma_ps) + 2,
        )

    def _averaging_time_s(self) -> float:
        return self._bank.averaging_time_s(self._presence.pairs_per_s / self.shape.core_ps**2)

    def _max_sigma_ps(self, stretch: Stretch) -> float:
        """Past this the gate would fill with accidentals, or reach a pulsed source's next tooth."""
        spacing_ps = PS_PER_S / (max(stretch.singles_a_per_s, stretch.singles_b_per_s) + 1)
        crowded_ps = max(MAX_PARTNERS * spacing_ps / (8 * _GATE_SIGMAS), self.shape.rms_ps)
        return min(_MAX_UNCERTAINTY * self.shape.rms_ps, crowded_ps, (self._period_ps or math.inf) / 8)

    def _take(self, step: Step, a: EventBuffer, b: EventBuffer) -> Stretch:
        """Add a stretch to the window and fit it: against a blurred peak first, then ever sharper ones."""
        stretch = self.latest = Stretch(step, a, b, self._period_ps)
        self._window.append(stretch)
        self._lay_path()
        shape, sharp = self.shape, self.shape.profile()
        own = slice(-1 - step.cells, -1)
        blur_ps2 = float(self._path.variances()[-1])
        for _ in range(_MAX_ROUNDS):
            self._measure(stretch, blur_ps2)
            moved_ps = self._solve()[own]
            if shape.profile(blur_ps2) is not sharp:
                blur_ps2 = min(blur_ps2 / 4, self._mean_variance(stretch, self._path.variances()[own]))
            elif np.abs(moved_ps).max() < shape.core_ps / 3:
                break
        self.model = self._path.belief(step.stop_ps).model()
        return stretch

    def _lay_path(self) -> None:
        ends_ps = [self.settled_ps], [self._window[-1].step.stop_ps]
        nodes_ps = np.concatenate([ends_ps[0], *(each.centres_ps for each in self._window), ends_ps[1]])
        self._path = Smoother(self._bank.belief, nodes_ps)
        self._solve()

    def _solve(self) -> Floats:
        base_ps = self._path.prior.base_ps
        offsets_ps = [each.offsets_ps + (each.base_ps - base_ps) for each in self._window]
        weights = [each.weights for each in self._window]
        return self._path.solve(np.concatenate([[0], *offsets_ps, [0]]), np.concatenate([[0], *weights, [0]]))

    def _measure(self, stretch: Stretch, blur_ps2: float = 0.0) -> None:
        profile = self.shape.profile(blur_ps2)
        stretch.measure(
            self._path,
            profile,
            usual_per_s=self._presence.pairs_per_s,
            floor=self._peak.floor_ratio,
            rough=profile is not self.shape.profile(),
        )

    @staticmethod
    def _mean_variance(stretch: Stretch, variances: Floats) -> float:
        weights = stretch.weights + 1e-30
        return float(weights @ variances / weights.sum())

    def _coincident(self, residual_ps: Floats) -> Bools:
        return self.shape.density_at(residual_ps) >= self.shape.window_density

    def _count(self, stretch: Stretch) -> Ints:
        """Rate a stretch in the automatic window, whatever the user has fixed. Returns the coincidences."""
        coincidences_ps = stretch.t_a_ps[self._coincident(stretch.residuals_ps(self._path))]
        flat = self._peak.floor_ratio * float(stretch.accidentals_per_ps.sum()) * self.shape.window_ps
        stretch.accidentals_per_s = stretch.flat_accidentals_per_s = flat / stretch.seconds
        if stretch.has_teeth:
            residual_ps, seconds = stretch.teeth_residuals_ps(self._path)
            in_teeth_per_s = np.count_nonzero(self._coincident(residual_ps)) / seconds
            stretch.accidentals_per_s = max(stretch.accidentals_per_s, in_teeth_per_s)
        stretch.pairs_per_s = coincidences_ps.size / stretch.seconds - stretch.accidentals_per_s
        return coincidences_ps

    def _cut_back(self, edge_ps: int, a: EventBuffer, b: EventBuffer) -> None:
        """Refit without what lies beyond the last sign of pairs."""
        cut = None
        while self._window and self._beyond(self._window[-1].step.stop_ps, edge_ps) > 0:
            cut = self._window.pop()
        if cut is None:
            return
        if self._beyond(edge_ps, cut.step.start_ps) > 0:
            self._count(self._take(attrs.evolve(cut.step, stop_ps=edge_ps), a, b))
        else:
            self.model = cut.step.model
            if self._window:
                self._lay_path()

    def _ripe_count(self) -> int:
        """How many stretches have enough lit data beyond them, or can wait no longer."""
        lookahead_ps = _LOOKAHEAD_AVERAGING_TIMES * self._averaging_time_s() * PS_PER_S
        cells = sum(each.step.cells for each in self._window)
        for count, step in enumerate(each.step for each in self._window):
            ripe = self._beyond(self._presence.last_lit_ps, step.stop_ps) >= lookahead_ps
            overdue = self._beyond(self.next_step.stop_ps, step.start_ps) > self._settings.lag_ps
            if not (ripe or overdue or cells > _MAX_WINDOW_CELLS):
                return count
            cells -= step.cells
        return len(self._window)

    def _settle(self, count: int) -> list[Settled]:
        if not count:
            return []
        ripe = self._window[:count]
        variances = self._path.variances()[1:]
        settled = [self._finish(stretch) for stretch in ripe]
        del self._window[:count]
        moved_ps = 0.0
        for each in settled:
            stretch, cells = each.stretch, each.stretch.step.cells
            self._bank.update(
                int(stretch.centres_ps[0]),
                stretch.cell_ps,
                stretch.base_ps,
                stretch.offsets_ps,
                stretch.weights,
            )
            pairs = stretch.pairs_per_s * stretch.seconds
            self._presence.learn(pairs, stretch.seconds)
            moved_ps += self._peak.add(
                each.residual_ps - moved_ps,
                pairs=max(pairs, 0.0),
                accidentals_per_ps=float(stretch.accidentals_per_ps.sum()),
                seconds=stretch.seconds,
                blur_ps2=self._mean_variance(stretch, variances[:cells]),
            )
            variances = variances[cells:]
        self.settled_ps = ripe[-1].step.stop_ps
        if moved_ps:
            self._shift(round(moved_ps))
        return settled

    def _finish(self, stretch: Stretch) -> Settled:
        if (
            stretch.t_a_ps.size < 100 * stretch.step.cells
        ):  # with few pairs, later ones can change the weights
            self._measure(stretch)
        residual_ps = stretch.residuals_ps(self._path)
        fixed_ps = self._settings.window_ps
        coincident = (
            self._coincident(residual_ps) if fixed_ps is None else np.abs(residual_ps) <= fixed_ps / 2
        )
        return Settled(stretch, self._path, residual_ps, coincident, self.shape, self.window_ps)

    def _shift(self, by_ps: int) -> None:
        """The peak's centre has been redefined: move every estimate of the offset with it."""
        self._bank.shift(by_ps)
        for stretch in self._window:
            stretch.offsets_ps += by_ps
        self.model = attrs.evolve(self.model, offset_ps=self.model.offset_ps + by_ps)


def _loosened(lock: Lock, span_s: float, peak_sigma_ps: float) -> ClockModel:
    """A lock's errors assume a clock that does not wander. It may have, by a good part of the peak."""
    offset = max(lock.sigma_offset_ps, peak_sigma_ps / 2)
    frequency = max(3 * lock.sigma_frequency * PS_PER_S, 4 * peak_sigma_ps / span_s)
    drift = max(3 * lock.sigma_drift_per_s * PS_PER_S, 16 * peak_sigma_ps / span_s**2)
    covariance = ((offset**2, 0.0, 0.0), (0.0, frequency**2, 0.0), (0.0, 0.0, drift**2))
    return attrs.evolve(ClockModel.from_lock(lock), covariance=covariance)
