"""One peak's candidate pairs in one stretch."""

from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.sync.tracking.followed_peak import PeakGate
from pairlock.sync.tracking.shape import Profile
from pairlock.sync.tracking.smoother import Smoother

# A cell's pair rate is taken from its own candidates, and from the usual rate as if that were so many pairs.
_USUAL_RATE_WEIGHT = 2.0
_OUT_OF_SIGHT_PS = 1e12


class Combinations(NamedTuple):
    """Clicks of A and B that lie within a gate, in the order of travel."""

    index_a: Ints
    index_b: Ints
    t_a_ps: Ints
    t_b_ps: Ints


class CellGrid(NamedTuple):
    start_ps: int
    cell_ps: int
    base_ps: int
    """Offsets count from here."""
    predicted_per_ps: Floats
    """Each cell's accidentals per picosecond of delay, from its singles."""


class PeakCandidates:
    def __init__(self, gate: PeakGate, found: Combinations, grid: CellGrid, usual_pairs: float) -> None:
        """`usual_pairs` is for one cell."""
        self.gate, self.found, self._grid = gate, found, grid
        self._offset_ps = self._from_line_ps(found.t_a_ps, found.t_b_ps)
        cells = grid.predicted_per_ps.size
        self._cell = np.minimum(np.abs(found.t_a_ps - grid.start_ps) // grid.cell_ps, cells - 1)
        self._floor_per_ps = gate.peak.learner.floor_ratio * grid.predicted_per_ps
        self._usual_pairs = usual_pairs
        self._pairs: Floats = np.full(cells, usual_pairs)
        self._score = self._weights = np.zeros(cells)
        self._teeth: list[tuple[Ints, Floats]] = []
        self._teeth_cover = 0.0
        self.was_lit = True
        # Set by `count`. Strays lie outside the coincidence window, but within the peak's reach.
        self.coincidences_ps = self.strays_ps = found.t_a_ps
        self.accidentals = self.stray_accidentals = self.floor_per_ps = 0.0

    @property
    def pairs(self) -> float:
        return self.coincidences_ps.size - self.accidentals

    @property
    def weight(self) -> float:
        return float(self._weights.sum())

    def measured_delay_ps(self, t_ps: int) -> float:
        return self.gate.line.at(t_ps) + float(self._score.sum()) / (self.weight + 1e-200)

    def add_tooth(self, found: Combinations, cover: float) -> None:
        """With pulsed light, accidentals pile up under the peak. The teeth beside it show how many."""
        self._teeth.append((found.t_a_ps, self._from_line_ps(found.t_a_ps, found.t_b_ps)))
        self._teeth_cover += cover

    def residuals_ps(self, path: Smoother) -> Floats:
        return self._residuals_ps(path, self.found.t_a_ps, self._offset_ps)

    def measure(self, path: Smoother, profile: Profile, *, rough: bool) -> tuple[Floats, Floats, Floats]:
        """Weigh each candidate by the chance that it is real. Gives each cell's score, weight, evidence."""
        pairs = (self._pairs + _USUAL_RATE_WEIGHT) / (1 + _USUAL_RATE_WEIGHT / self._usual_pairs)
        odds_ps = pairs / self._floor_per_ps
        bins = profile.bins(self.residuals_ps(path))
        density = profile.density.take(bins, mode="clip")
        floor = (1 / odds_ps).take(self._cell)
        share = 1 / (density + floor)
        self._pairs = self._by_cell(density * share)
        self._score = self._by_cell(profile.descent.take(bins, mode="clip") * share)
        # Far from the answer, the information net of accidentals would make the step overshoot.
        self._weights = self._pairs * (profile.best_information if rough else profile.information(odds_ps))
        return self._score, self._weights, np.abs(self._by_cell(np.log(floor * share)))

    def count(self, path: Smoother) -> None:
        """Count in the automatic window, whatever window the user has fixed for the pairs."""
        learner = self.gate.peak.learner
        inside, stray = self._classified(self.residuals_ps(path))
        self.coincidences_ps, self.strays_ps = self.found.t_a_ps[inside], self.found.t_a_ps[stray]
        self.floor_per_ps = float(self._floor_per_ps.sum())
        self.accidentals = self.floor_per_ps * learner.shape.window_ps
        self.stray_accidentals = self.floor_per_ps * max(2 * learner.reach_ps - learner.shape.window_ps, 0)
        if self._teeth:
            residual_ps = np.concatenate([self._residuals_ps(path, *tooth) for tooth in self._teeth])
            inside, stray = self._classified(residual_ps)
            self.accidentals = max(self.accidentals, int(inside.sum()) / self._teeth_cover)
            self.stray_accidentals = max(self.stray_accidentals, int(stray.sum()) / self._teeth_cover)

    def _from_line_ps(self, t_a_ps: Ints, t_b_ps: Ints) -> Floats:
        return np.subtract(
            t_b_ps - t_a_ps - self._grid.base_ps, self.gate.line.along(t_a_ps), dtype=np.float64
        )

    def _residuals_ps(self, path: Smoother, t_a_ps: Ints, offset_ps: Floats) -> Floats:
        residual_ps = offset_ps - path.offsets_ps(
            t_a_ps, self._grid.base_ps - self.gate.peak.learner.moved_ps
        )
        if territory_ps := self.gate.territory_ps:
            residual_ps[(residual_ps < territory_ps[0]) | (residual_ps >= territory_ps[1])] = _OUT_OF_SIGHT_PS
        return residual_ps

    def _classified(self, residual_ps: Floats) -> tuple[Bools, Bools]:
        learner = self.gate.peak.learner
        inside = learner.shape.in_window(residual_ps)
        return inside, ~inside & (np.abs(residual_ps) < learner.reach_ps)

    def _by_cell(self, values: Floats) -> Floats:
        return np.bincount(self._cell, values, self._pairs.size).astype(np.float64, copy=False)
