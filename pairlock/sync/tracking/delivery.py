"""Turns settled stretches into pairs and clock rows."""

import math
from collections import deque

import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Pairs
from pairlock.sync.search.outcome import Peak
from pairlock.sync.states import State
from pairlock.sync.tracking.matching import exclusive
from pairlock.sync.tracking.tracker import Settled

ROW_INTERVAL_PS = PS_PER_S // 25

_HOLDOVER_ROW_INTERVAL_PS = 5 * ROW_INTERVAL_PS
_MAX_HOLDOVER_ROWS = 1000
_ROUNDING_VARIANCE_PS2 = 1 / 12
_RATE_MEMORY_S = 0.4
_HISTOGRAM_SPAN_PS = PS_PER_S
_HISTOGRAM_BINS = 61


class Delivery:
    """Outlives each lock, so that rows stay in time order and no event is paired twice."""

    def __init__(self, a: EventBuffer, b: EventBuffer) -> None:
        self._a, self._b = a, b
        self._rows_until_ps: int | None = None
        self._sums = np.zeros(5)
        self._recent: deque[Settled] = deque()
        self.singles_a_per_s = self.singles_b_per_s = self.pairs_per_s = self.accidentals_per_s = 0.0
        self.fwhm_ps = self.window_ps = 0.0
        self.pairs = 0

    def deliver(self, settled: Settled) -> list[ClockRow | Pairs]:
        """The rows and pairs of a stretch. Its events then leave the buffers."""
        self._update_rates(settled)
        results: list[ClockRow | Pairs] = [*self._rows(settled)]
        step = settled.stretch.step
        used_b_ps = step.model.a_to_b(step.stop_ps) - 2 * step.gate_ps
        if (pairs := self._pairs(settled)).index_a.size:
            results.append(pairs)
            self.pairs += pairs.index_a.size
            used_b_ps = max(used_b_ps, int(pairs.t_b_ps.max()) + 1)
        self._a.discard_before(step.stop_ps)
        self._b.discard_before(used_b_ps)
        return results

    def forget_rates(self) -> None:
        self._sums[:] = 0
        self._recent.clear()
        self.pairs_per_s = self.accidentals_per_s = 0.0

    def coast(self, model: ClockModel, until_ps: int) -> list[ClockRow]:
        """Rows for a time without pairs that can no longer be filled in."""
        if self._rows_until_ps is None or until_ps <= self._rows_until_ps:
            return []
        thinning = -(-(until_ps - self._rows_until_ps) // (_MAX_HOLDOVER_ROWS * _HOLDOVER_ROW_INTERVAL_PS))
        interval_ps = thinning * _HOLDOVER_ROW_INTERVAL_PS
        return [
            ClockRow(
                t_a_ps=time_ps,
                offset_ps=model.offset_at(time_ps),
                frequency=model.frequency_at(time_ps),
                sigma_ps=model.sigma_ps(time_ps),
                state=State.HOLDOVER,
                sigma_frequency=model.sigma_frequency(time_ps),
                singles_a_per_s=self._a.rate_per_s(time_ps, time_ps + interval_ps),
                singles_b_per_s=self._b.rate_per_s(
                    model.a_to_b(time_ps), model.a_to_b(time_ps + interval_ps)
                ),
                pairs_per_s=0.0,
                accidentals_per_s=0.0,
                peak_fwhm_ps=self.fwhm_ps,
                window_ps=self.window_ps,
            )
            for time_ps in self._row_times(self._rows_until_ps, until_ps, interval_ps)
        ]

    def histogram(self) -> Peak | None:
        if not self._recent:
            return None
        reach_ps = min(self._recent[-1].shape.reach_ps, *(each.stretch.step.gate_ps for each in self._recent))
        residual_ps = np.concatenate([each.residual_ps for each in self._recent])
        counts, edges_ps = np.histogram(residual_ps, _HISTOGRAM_BINS, (-reach_ps, reach_ps))
        floor = sum(float(each.stretch.predicted_per_ps.sum()) for each in self._recent)
        return Peak(
            delay_ps=(edges_ps[1:] + edges_ps[:-1]) / 2,
            counts=counts.astype(np.int64),
            accidentals_per_bin=floor * 2 * reach_ps / _HISTOGRAM_BINS,
        )

    def _row_times(self, start_ps: int, stop_ps: int, interval_ps: int) -> range:
        if self._rows_until_ps is not None:
            start_ps, stop_ps = max(start_ps, self._rows_until_ps), max(stop_ps, self._rows_until_ps)
        self._rows_until_ps = stop_ps
        return range(-(-start_ps // interval_ps) * interval_ps, stop_ps, interval_ps)

    def _update_rates(self, settled: Settled) -> None:
        stretch, shape = settled.stretch, settled.shape
        # The stretch was rated in the automatic window.
        accidentals_per_s = stretch.floor_per_ps_s * (settled.window_ps - shape.window_ps)
        accidentals_per_s += stretch.accidentals_per_s
        pairs_per_s = np.count_nonzero(settled.coincident) / stretch.seconds - accidentals_per_s
        rates: Floats = np.array(
            [1, stretch.singles_a_per_s, stretch.singles_b_per_s, pairs_per_s, accidentals_per_s]
        )
        self._sums = self._sums * math.exp(-stretch.seconds / _RATE_MEMORY_S) + rates * stretch.seconds
        self.singles_a_per_s, self.singles_b_per_s, self.pairs_per_s, self.accidentals_per_s = (
            max(rate, 0.0) for rate in (self._sums[1:] / self._sums[0]).tolist()
        )
        self.fwhm_ps, self.window_ps = shape.fwhm_ps, settled.window_ps
        self._recent.append(settled)
        while self._recent[0].stretch.step.stop_ps <= stretch.step.stop_ps - _HISTOGRAM_SPAN_PS:
            self._recent.popleft()

    def _rows(self, settled: Settled) -> list[ClockRow]:
        step, path = settled.stretch.step, settled.path
        times_ps = self._row_times(step.start_ps, step.stop_ps, ROW_INTERVAL_PS)
        if not times_ps:
            return []
        means, covariances = path.states(np.fromiter(times_ps, np.int64))
        variances = np.abs(covariances.diagonal(axis1=1, axis2=2))
        return [
            ClockRow(
                t_a_ps=time_ps,
                offset_ps=path.prior.base_ps + round(mean[0]),
                frequency=mean[1] / PS_PER_S,
                sigma_ps=math.sqrt(variance[0] + _ROUNDING_VARIANCE_PS2),
                state=State.TRACK,
                sigma_frequency=math.sqrt(variance[1]) / PS_PER_S,
                singles_a_per_s=self.singles_a_per_s,
                singles_b_per_s=self.singles_b_per_s,
                pairs_per_s=self.pairs_per_s,
                accidentals_per_s=self.accidentals_per_s,
                peak_fwhm_ps=self.fwhm_ps,
                window_ps=self.window_ps,
            )
            for time_ps, mean, variance in zip(times_ps, means.tolist(), variances.tolist(), strict=True)
        ]

    def _pairs(self, settled: Settled) -> Pairs:
        stretch = settled.stretch
        # An event that has left its buffer is in an earlier pair, or has been reported as dropped.
        held = (stretch.index_a >= self._a.first_index) & (stretch.index_b >= self._b.first_index)
        chosen = np.flatnonzero(settled.coincident & held)
        merit = settled.shape.density_at(settled.residual_ps[chosen])
        chosen = chosen[exclusive(stretch.index_a[chosen], stretch.index_b[chosen], merit)]
        return Pairs(
            index_a=stretch.index_a[chosen],
            index_b=stretch.index_b[chosen],
            t_a_ps=stretch.t_a_ps[chosen],
            t_b_ps=stretch.t_b_ps[chosen],
            residual_ps=settled.residual_ps[chosen],
        )
