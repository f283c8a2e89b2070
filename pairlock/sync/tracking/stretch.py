"""The candidate pairs of one step of the tracker, and what they say about the offset."""

from typing import NamedTuple

import attrs
import numpy as np

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.tracking.matching import Events, neighbours
from pairlock.sync.tracking.measurements import Measurements
from pairlock.sync.tracking.shape import PeakShape, Profile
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


class _Teeth(NamedTuple):
    """Candidates one period off the peak, and the time in which they were gathered."""

    t_a_ps: Ints
    offset_ps: Floats
    seconds: float


class Stretch:
    """Candidates and cells stand in the order of travel. Offsets count from `base_ps`."""

    def __init__(
        self,
        step: Step,
        a: EventBuffer,
        b: EventBuffer,
        *,
        usual_per_s: float,
        floor_ratio: float,
        period_ps: float,
    ) -> None:
        self.step = step
        self.seconds = abs(step.stop_ps - step.start_ps) / PS_PER_S
        self.base_ps = step.model.offset_ps
        direction = 1 if step.stop_ps > step.start_ps else -1
        events_a, events_b = Events.between(a, *step.range_a_ps), Events.between(b, *step.range_b_ps)
        a_ps, b_ps = events_a.times_ps, events_b.times_ps
        self.events = a_ps.size + b_ps.size
        self.singles_a_per_s, self.singles_b_per_s = a_ps.size / self.seconds, b_ps.size / self.seconds

        in_a, in_b = (found[::direction] for found in neighbours(a_ps, b_ps, step.model, step.gate_ps))
        self.index_a, self.index_b = events_a.indices(in_a), events_b.indices(in_b)
        self.t_a_ps: Ints = a_ps[in_a]
        self.t_b_ps: Ints = b_ps[in_b]
        self._offset_ps = (self.t_b_ps - self.t_a_ps - self.base_ps).astype(np.float64)
        self._teeth = self._neighbouring_teeth(a_ps, b_ps, period_ps)

        cell_ps = -(-abs(step.stop_ps - step.start_ps) // step.cells)
        edges_ps = step.start_ps + direction * cell_ps * np.arange(step.cells + 1)
        centres_ps = edges_ps[:-1] + direction * (cell_ps // 2)
        self._cell = np.minimum(np.abs(self.t_a_ps - step.start_ps) // cell_ps, step.cells - 1)
        before_a, before_b = a_ps.searchsorted(edges_ps), b_ps.searchsorted(step.model.a_to_b(edges_ps))
        product = (before_a[1:] - before_a[:-1]) * (before_b[1:] - before_b[:-1])
        self.predicted_per_ps: Floats = np.maximum(product, 0.5) / cell_ps
        """Each cell's accidentals per picosecond of delay, from its singles."""
        self._floor_per_ps = floor_ratio * self.predicted_per_ps
        self._usual_pairs = usual_per_s * cell_ps / PS_PER_S
        self._pairs: Floats = np.full(step.cells, self._usual_pairs)

        nothing = np.zeros(step.cells)
        self.cells = Measurements(
            times_ps=centres_ps,
            base_ps=self.base_ps,
            offsets_ps=nothing,
            weights=nothing,
            evidence_nats=nothing,
        )
        self.fitting_nats: Floats = nothing
        # Set by `count`. Strays lie outside the coincidence window, but within the peak's reach.
        self.coincidences_ps = self.strays_ps = self.t_a_ps
        self.pairs_per_s = self.accidentals_per_s = self.stray_accidentals_per_s = self.floor_per_ps_s = 0.0

    def residuals_ps(self, path: Smoother) -> Floats:
        return self._offset_ps - path.offsets_ps(self.t_a_ps, self.base_ps)

    def measure(self, path: Smoother, profile: Profile, *, rough: bool) -> None:
        """One step of Fisher scoring: weigh each candidate by the chance that it is real, and sum by cell."""
        pairs = (self._pairs + _USUAL_RATE_WEIGHT) / (1 + _USUAL_RATE_WEIGHT / self._usual_pairs)
        odds_ps = pairs / self._floor_per_ps
        bins = profile.bins(self.residuals_ps(path))
        density = profile.density.take(bins, mode="clip")
        floor = (1 / odds_ps).take(self._cell)
        share = 1 / (density + floor)
        self._pairs = self._by_cell(density * share)
        score = self._by_cell(profile.descent.take(bins, mode="clip") * share)
        # Far from the answer, the information net of accidentals would make the step overshoot.
        information = profile.best_information if rough else profile.information(odds_ps)
        weights, centres_ps = self._pairs * information, self.cells.times_ps
        self.cells = Measurements(
            times_ps=centres_ps,
            base_ps=self.base_ps,
            offsets_ps=path.offsets_ps(centres_ps, self.base_ps) + score / (weights + 1e-200),
            weights=weights,
            evidence_nats=np.abs(self._by_cell(np.log(floor * share))),
        )

    def count(self, path: Smoother, shape: PeakShape, reach_ps: float) -> None:
        """Set the rates in the automatic window, whatever window the user has fixed for the pairs."""
        inside, stray = _classified(self.residuals_ps(path), shape, reach_ps)
        self.coincidences_ps, self.strays_ps = self.t_a_ps[inside], self.t_a_ps[stray]
        self.floor_per_ps_s = float(self._floor_per_ps.sum()) / self.seconds
        self.accidentals_per_s = self.floor_per_ps_s * shape.window_ps
        self.stray_accidentals_per_s = self.floor_per_ps_s * max(2 * reach_ps - shape.window_ps, 0)
        if teeth := self._teeth:
            residual_ps = teeth.offset_ps - path.offsets_ps(teeth.t_a_ps, self.base_ps)
            inside, stray = _classified(residual_ps, shape, reach_ps)
            self.accidentals_per_s = max(self.accidentals_per_s, int(inside.sum()) / teeth.seconds)
            self.stray_accidentals_per_s = max(self.stray_accidentals_per_s, int(stray.sum()) / teeth.seconds)
        self.pairs_per_s = self.coincidences_ps.size / self.seconds - self.accidentals_per_s

    def _by_cell(self, values: Floats) -> Floats:
        return np.bincount(self._cell, values, self.step.cells).astype(np.float64, copy=False)

    def _neighbouring_teeth(self, a_ps: Ints, b_ps: Ints, period_ps: float) -> _Teeth | None:
        """With pulsed light, accidentals pile up under the peak. The teeth beside it show how many."""
        low_ps, high_ps = self.step.range_a_ps
        if 2 * period_ps > high_ps - low_ps:
            return None
        times, offsets = [], []
        for shift_ps in (-round(period_ps), round(period_ps)):
            begin, end = a_ps.searchsorted((low_ps - shift_ps, high_ps - shift_ps))
            shifted_ps = a_ps[begin:end] + shift_ps
            in_a, in_b = neighbours(shifted_ps, b_ps, self.step.model, self.step.gate_ps)
            times.append(shifted_ps[in_a])
            offsets.append(b_ps[in_b] - times[-1] - self.base_ps)
        seconds = 2 * (self.seconds - period_ps / PS_PER_S)
        return _Teeth(np.concatenate(times), np.concatenate(offsets).astype(np.float64), seconds)


def _classified(residual_ps: Floats, shape: PeakShape, reach_ps: float) -> tuple[Bools, Bools]:
    inside = shape.in_window(residual_ps)
    return inside, ~inside & (np.abs(residual_ps) < reach_ps)
