"""The candidate pairs of one step of the tracker, and what they say about the offset."""

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.tracking.matching import Events, neighbours
from pairlock.sync.tracking.shape import Profile
from pairlock.sync.tracking.smoother import Smoother

# A cell's pair rate is taken from its own candidates, and from the usual rate as if that were so many pairs.
_USUAL_RATE_WEIGHT = 2.0


@attrs.frozen(kw_only=True)
class Step:
    """Where to look next. Going backwards, start_ps is the later time."""

    start_ps: int
    stop_ps: int
    cells: int
    model: ClockModel
    gate_ps: int

    @property
    def range_a_ps(self) -> tuple[int, int]:
        return min(self.start_ps, self.stop_ps), max(self.start_ps, self.stop_ps)

    @property
    def range_b_ps(self) -> tuple[int, int]:
        low_ps, high_ps = self.range_a_ps
        return self.model.a_to_b(low_ps) - self.gate_ps, self.model.a_to_b(high_ps) + self.gate_ps


class Stretch:
    """Candidates and cells stand in the order of travel."""

    def __init__(self, step: Step, a: EventBuffer, b: EventBuffer, period_ps: float | None) -> None:
        self.step = step
        self.seconds = abs(step.stop_ps - step.start_ps) / PS_PER_S
        self.base_ps = step.model.offset_ps
        direction = 1 if step.stop_ps > step.start_ps else -1
        events_a, events_b = Events.between(a, *step.range_a_ps), Events.between(b, *step.range_b_ps)
        a_ps, b_ps = events_a.times_ps, events_b.times_ps
        self.singles_a_per_s, self.singles_b_per_s = a_ps.size / self.seconds, b_ps.size / self.seconds

        in_a, in_b = (found[::direction] for found in neighbours(a_ps, b_ps, step.model, step.gate_ps))
        self.index_a, self.index_b = events_a.indices(in_a), events_b.indices(in_b)
        self.t_a_ps: Ints = a_ps[in_a]
        self.t_b_ps: Ints = b_ps[in_b]
        self._offset_ps = (self.t_b_ps - self.t_a_ps - self.base_ps).astype(np.float64)

        self.cell_ps = -(-abs(step.stop_ps - step.start_ps) // step.cells)
        edges_ps = step.start_ps + direction * self.cell_ps * np.arange(step.cells + 1)
        self.centres_ps: Ints = edges_ps[:-1] + direction * (self.cell_ps // 2)
        self._cell = np.minimum(np.abs(self.t_a_ps - step.start_ps) // self.cell_ps, step.cells - 1)
        before_a, before_b = a_ps.searchsorted(edges_ps), b_ps.searchsorted(step.model.a_to_b(edges_ps))
        product = (before_a[1:] - before_a[:-1]) * (before_b[1:] - before_b[:-1])
        self.accidentals_per_ps: Floats = np.maximum(product, 0.5) / self.cell_ps

        self.pairs: Floats | None = None
        """The expected number of true pairs in each cell, once measured."""
        self.offsets_ps: Floats = np.zeros(step.cells)
        """What each cell says the offset is, from base_ps."""
        self.weights: Floats = np.zeros(step.cells)
        self.pairs_per_s = self.accidentals_per_s = self.flat_accidentals_per_s = 0.0
        self._teeth = self._neighbouring_teeth(a_ps, b_ps, period_ps)

    def residuals_ps(self, path: Smoother) -> Floats:
        return self._offset_ps - self._path_ps(path, self.t_a_ps)

    def measure(
        self, path: Smoother, profile: Profile, *, usual_per_s: float, floor: float, rough: bool
    ) -> None:
        """One step of Fisher scoring: weigh each candidate by the chance that it is real, and sum by cell."""
        usual = usual_per_s * self.cell_ps / PS_PER_S
        pairs = (
            usual
            if self.pairs is None
            else (self.pairs + _USUAL_RATE_WEIGHT) / (1 + _USUAL_RATE_WEIGHT / usual)
        )
        odds_ps = pairs / (floor * self.accidentals_per_ps)
        bins = profile.bins(self.residuals_ps(path))
        density = profile.density.take(bins, mode="clip")
        share = 1 / (density + (1 / odds_ps).take(self._cell))
        cells = self.step.cells
        self.pairs = np.bincount(self._cell, density * share, cells).astype(np.float64)
        score = np.bincount(self._cell, profile.descent.take(bins, mode="clip") * share, cells)
        # Far from the answer, the information net of accidentals would make the step overshoot.
        self.weights = self.pairs * (profile.best_information if rough else profile.information(odds_ps))
        self.weights[self.pairs < 1e-6] = 0.0
        self.offsets_ps = self._path_ps(path, self.centres_ps) + score / np.maximum(self.weights, 1e-300) * (
            self.weights > 0
        )

    def teeth_residuals_ps(self, path: Smoother) -> tuple[Floats, float]:
        """Residuals of the candidates one period off the peak, and the time in which they were gathered."""
        t_a_ps, offset_ps, seconds = self._teeth
        return offset_ps - self._path_ps(path, t_a_ps), seconds

    @property
    def has_teeth(self) -> bool:
        return self._teeth[2] > 0

    def _path_ps(self, path: Smoother, times_ps: Ints) -> Floats:
        return path.offsets_ps(path.seconds(times_ps)) + (path.prior.base_ps - self.base_ps)

    def _neighbouring_teeth(
        self, a_ps: Ints, b_ps: Ints, period_ps: float | None
    ) -> tuple[Ints, Floats, float]:
        """With pulsed light, accidentals pile up under the peak. The teeth beside it show how many."""
        low_ps, high_ps = self.step.range_a_ps
        if period_ps is None or 2 * period_ps > high_ps - low_ps:
            return self.t_a_ps[:0], self._offset_ps[:0], 0.0
        times, offsets = [], []
        for shift_ps in (-round(period_ps), round(period_ps)):
            begin, end = a_ps.searchsorted((low_ps - shift_ps, high_ps - shift_ps))
            shifted_ps = a_ps[begin:end] + shift_ps
            in_a, in_b = neighbours(shifted_ps, b_ps, self.step.model, self.step.gate_ps)
            times.append(shifted_ps[in_a])
            offsets.append(b_ps[in_b] - times[-1] - self.base_ps)
        seconds = 2 * (self.seconds - period_ps / PS_PER_S)
        return np.concatenate(times), np.concatenate(offsets).astype(np.float64), seconds
