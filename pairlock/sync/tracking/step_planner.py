"""Decides how far the tracker's next step goes, and how wide it looks."""

import math

from pairlock.common.units import PS_PER_S
from pairlock.sync.model import ClockModel
from pairlock.sync.settings import Settings
from pairlock.sync.tracking.followed_peak import PeakGate
from pairlock.sync.tracking.matching import MAX_PARTNERS
from pairlock.sync.tracking.peak_set import PeakSet
from pairlock.sync.tracking.step import TrackingStep
from pairlock.sync.tracking.stretch import Stretch

SHORTEST_STEP_S, _LONGEST_STEP_S = 1e-3, 2.0
_MAX_STEP_EVENTS, _MAX_STEP_CANDIDATES = 2_000_000, 500_000
_MIN_CELLS, _MAX_CELLS = 4, 24
_CELLS_PER_AVERAGING_TIME = 1.5
# Cells shorter than this cost more than they gain, unless it is so many averaging times.
_BRISK_CELL_S, _COARSEST_CELL = 1.25e-3, 2.5
_GATE_SIGMAS = 5.0
_ROUNDING_PS = 3

# In widths of the peak: how far a step may look into the unknown, and where the peak counts as lost.
_STEP_UNCERTAINTY = 1.5
_MAX_UNCERTAINTY = 100.0

# A restless clock would make steps tiny, and each costs the same. Up to this length they may be bolder.
_BOLD_STEP_S, _MAX_BOLD_CELLS = 0.08, 56
_BOLD_CELL_PAIRS, _BOLD_ACCIDENTALS = 3.0, 0.25


class StepPlanner:
    def __init__(self, settings: Settings, peaks: PeakSet, lookout_reach_ps: int) -> None:
        self._settings, self._peaks, self._lookout_reach_ps = settings, peaks, lookout_reach_ps
        self.latest: Stretch | None = None
        """The next step is taken to have its rates."""

    def plan(self, path: ClockModel, direction: int, averaging_s: float, pairs_per_s: float) -> TrackingStep:
        """The longest step at whose end the fit can still find the peaks."""
        peaks = self._peaks
        cell_s = max(
            averaging_s / _CELLS_PER_AVERAGING_TIME, min(_BRISK_CELL_S, _COARSEST_CELL * averaging_s)
        )
        seconds = self._longest_s(cell_s)
        unambiguous_ps = min(peaks.period_ps / 12, peaks.spacing_ps(path.t_ref_ps) / 8)
        narrow_ps, least_ps = _STEP_UNCERTAINTY * peaks.rms_ps, 1.5 * path.sigma_ps()
        bold_ps = max(narrow_ps, self._bold_sigma_ps(cell_s, pairs_per_s))
        while True:
            seconds = max(seconds, SHORTEST_STEP_S)
            stop_ps = path.t_ref_ps + direction * int(seconds * PS_PER_S)
            sigma_ps, is_bold = path.sigma_ps(stop_ps), seconds <= _BOLD_STEP_S
            allowed_ps = max(min(bold_ps if is_bold else narrow_ps, unambiguous_ps), least_ps)
            if sigma_ps <= allowed_ps or seconds == SHORTEST_STEP_S:
                break
            shorter_s = seconds * min(0.8, max(math.sqrt(allowed_ps / sigma_ps), 0.25))
            seconds = shorter_s if is_bold else max(shorter_s, _BOLD_STEP_S)
        gates = self.gates(path.t_ref_ps, stop_ps, sigma_ps)
        return TrackingStep(
            start_ps=path.t_ref_ps,
            stop_ps=stop_ps,
            cells=min(max(math.ceil(seconds / cell_s), _MIN_CELLS), _MAX_BOLD_CELLS),
            model=path,
            sigma_ps=sigma_ps,
            gates=gates,
            beyond_ps=max(gates[-1].high_ps, 0) + self._lookout_reach_ps,
        )

    def gates(self, start_ps: int, stop_ps: int, sigma_ps: float) -> list[PeakGate]:
        margin_ps = _GATE_SIGMAS * sigma_ps + _ROUNDING_PS
        return self._peaks.gates(start_ps, stop_ps, margin_ps, (self._settings.window_ps or 0) / 2)

    def max_sigma_ps(self, stretch: Stretch) -> float:
        """Past this the gate would fill with accidentals, or reach the next peak or tooth."""
        peaks, between_clicks_ps = (
            self._peaks,
            PS_PER_S / (max(stretch.singles_a_per_s, stretch.singles_b_per_s) + 1),
        )
        crowded_ps = max(MAX_PARTNERS * between_clicks_ps / (8 * _GATE_SIGMAS), peaks.rms_ps)
        ambiguous_ps = min(peaks.period_ps / 8, peaks.spacing_ps(stretch.step.stop_ps) / 3)
        return min(_MAX_UNCERTAINTY * peaks.rms_ps, crowded_ps, ambiguous_ps)

    def _longest_s(self, cell_s: float) -> float:
        by_cells_s = max(_MAX_CELLS * cell_s, min(_BOLD_STEP_S, _MAX_BOLD_CELLS * cell_s))
        seconds = min(self._settings.lag_ps / 2 / PS_PER_S, _LONGEST_STEP_S, by_cells_s)
        if latest := self.latest:
            most_events = min(_MAX_STEP_EVENTS, self._settings.buffer_events / 4)
            times = min(most_events / (latest.events + 1), _MAX_STEP_CANDIDATES / (latest.candidates + 1))
            seconds = min(seconds, times * latest.seconds)
        return seconds

    def _bold_sigma_ps(self, cell_s: float, usual_per_s: float) -> float:
        """From how far off the fit finds the pairs: they must be plenty, and outnumber the accidentals."""
        if not (latest := self.latest):
            return 0.0
        pairs_per_s = min(latest.pairs_per_s, usual_per_s)
        if pairs_per_s * cell_s < _BOLD_CELL_PAIRS:
            return 0.0
        gate_sigmas = len(self._peaks.peaks) * 2 * _GATE_SIGMAS
        uncrowded_ps = (
            _BOLD_ACCIDENTALS * pairs_per_s * latest.seconds / (gate_sigmas * latest.predicted_per_ps)
        )
        return min(uncrowded_ps, self.max_sigma_ps(latest))
