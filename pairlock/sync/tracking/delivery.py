"""Turns settled stretches into pairs and clock rows."""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Pairs
from pairlock.sync.search.outcome import LinkPeak, Peak
from pairlock.sync.states import State
from pairlock.sync.tracking.followed_peak import FollowedPeak
from pairlock.sync.tracking.matching import exclusive
from pairlock.sync.tracking.settled import SettledPeak, SettledStretch

ROW_INTERVAL_PS = PS_PER_S // 25

_HOLDOVER_ROW_INTERVAL_PS = 5 * ROW_INTERVAL_PS
_MAX_HOLDOVER_ROWS = 1000
_ROUNDING_VARIANCE_PS2 = 1 / 12
_RATE_MEMORY_S, _RATE_MEMORY_PAIRS = 0.4, 20
_HISTOGRAM_S, _HISTOGRAM_PAIRS = 1.0, 100
_LONGEST_MEMORY_S = 30.0
_HISTOGRAM_BINS = 61


class Delivery:
    """Outlives each lock, so that rows stay in time order and no event is paired twice."""

    def __init__(self, a: EventBuffer, b: EventBuffer) -> None:
        self._a, self._b = a, b
        self._rows_until_ps: int | None = None
        self._sums = np.zeros(5)
        self._recent: deque[SettledStretch] = deque()
        self._histograms: dict[FollowedPeak, Peak] = {}
        """Of the recent stretches, once asked for."""
        self._paired_b: Ints = np.empty(0, np.int64)
        """B's clicks that are in a late peak's pairs, but are still held for an early peak's sake."""
        self.singles_a_per_s = self.singles_b_per_s = self.pairs_per_s = self.accidentals_per_s = 0.0
        self.fwhm_ps = self.window_ps = 0.0
        self.pairs = 0

    def deliver(self, settled: SettledStretch) -> list[ClockRow | Pairs]:
        """The rows and pairs of a stretch. Its events then leave the buffers."""
        self._update_rates(settled)
        results: list[ClockRow | Pairs] = [*self._rows(settled)]
        step = settled.stretch.step
        used_b_ps = step.model.a_to_b(step.stop_ps) + 2 * step.gates[0].low_ps - step.gates[0].high_ps
        used_b_ps = min(used_b_ps, step.model.a_to_b(step.stop_ps))
        if (pairs := self._pairs(settled)).index_a.size:
            results.append(pairs)
            self.pairs += pairs.index_a.size
            if len(settled.peaks) == 1:
                used_b_ps = max(used_b_ps, int(pairs.t_b_ps.max()) + 1)
        self._a.discard_before(step.stop_ps)
        self._b.discard_before(used_b_ps)
        if len(settled.peaks) > 1 or self._paired_b.size:
            paired_b = np.concatenate([self._paired_b, pairs.index_b])
            self._paired_b = paired_b[paired_b >= self._b.first_index]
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
        """The reference peak's."""
        return self._histogram(self._recent[-1].reference) if self._recent else None

    def peaks(self) -> tuple[LinkPeak, ...]:
        """Those whose pairs are being delivered, by rising delay."""
        if not self._recent:
            return ()
        lit = [each for each in self._recent[-1].peaks if each.is_lit]
        shares = sum(each.peak.usual_share for each in lit)
        return tuple(
            LinkPeak(
                delay_ps=each.label_ps,
                pairs_per_s=self.pairs_per_s * each.peak.usual_share / shares,
                fwhm_ps=each.shape.fwhm_ps,
                histogram=self._histogram(each.peak),
            )
            for each in sorted(lit, key=lambda each: each.label_ps)
        )

    def _histogram(self, peak: FollowedPeak) -> Peak:
        if peak not in self._histograms:
            self._histograms[peak] = self._count(peak)
        return self._histograms[peak]

    def _count(self, peak: FollowedPeak) -> Peak:
        own = [(settled, each) for settled in self._recent for each in settled.peaks if each.peak is peak]
        gates = (each.part.gate for _, each in own)
        reach_ps = min(own[-1][1].shape.reach_ps, *((gate.high_ps - gate.low_ps) / 2 for gate in gates))
        residual_ps = np.concatenate([each.residual_ps for _, each in own])
        counts, edges_ps = np.histogram(residual_ps, _HISTOGRAM_BINS, (-reach_ps, reach_ps))
        floor = sum(settled.stretch.predicted_per_ps for settled, _ in own)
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

    def _update_rates(self, settled: SettledStretch) -> None:
        stretch, lit = settled.stretch, [each for each in settled.peaks if each.is_lit] or settled.peaks
        accidentals_per_s = sum(each.accidentals for each in lit) / stretch.seconds
        pairs_per_s = (
            sum(np.count_nonzero(each.coincident) for each in lit) / stretch.seconds - accidentals_per_s
        )
        rates: Floats = np.array(
            [1, stretch.singles_a_per_s, stretch.singles_b_per_s, pairs_per_s, accidentals_per_s]
        )
        memory_s = min(max(_RATE_MEMORY_S, _RATE_MEMORY_PAIRS / (self.pairs_per_s + 1e-3)), _LONGEST_MEMORY_S)
        self._sums = self._sums * math.exp(-stretch.seconds / memory_s) + rates * stretch.seconds
        self.singles_a_per_s, self.singles_b_per_s, self.pairs_per_s, self.accidentals_per_s = (
            max(rate, 0.0) for rate in (self._sums[1:] / self._sums[0]).tolist()
        )
        strongest = max(lit, key=lambda each: each.peak.share)
        self.fwhm_ps, self.window_ps = strongest.shape.fwhm_ps, strongest.window_ps
        self._recent.append(settled)
        self._histograms.clear()
        span_s = min(max(_HISTOGRAM_S, _HISTOGRAM_PAIRS / (self.pairs_per_s + 1e-3)), _LONGEST_MEMORY_S)
        while self._recent[0].stretch.step.stop_ps <= stretch.step.stop_ps - span_s * PS_PER_S:
            self._recent.popleft()

    def _rows(self, settled: SettledStretch) -> list[ClockRow]:
        step, path = settled.stretch.step, settled.path
        times_ps = self._row_times(step.start_ps, step.stop_ps, ROW_INTERVAL_PS)
        if not times_ps:
            return []
        means, covariances = path.states(np.fromiter(times_ps, np.int64))
        variances = np.abs(covariances.diagonal(axis1=1, axis2=2)) + np.array([_ROUNDING_VARIANCE_PS2, 0, 0])
        return [
            ClockRow(
                t_a_ps=time_ps,
                offset_ps=path.prior.base_ps + round(mean[0] + settled.reference_line.at(time_ps)),
                frequency=(mean[1] + settled.reference_line.slope) / PS_PER_S,
                sigma_ps=math.sqrt(variance[0] + settled.reference_variance_ps2),
                state=State.TRACK,
                sigma_frequency=math.sqrt(variance[1]) / PS_PER_S,
                singles_a_per_s=self.singles_a_per_s,
                singles_b_per_s=self.singles_b_per_s,
                pairs_per_s=self.pairs_per_s,
                accidentals_per_s=self.accidentals_per_s,
                peak_fwhm_ps=self.fwhm_ps,
                window_ps=self.window_ps,
                two_way=settled.two_way_at(time_ps, mean[0], variance[0]),
            )
            for time_ps, mean, variance in zip(times_ps, means.tolist(), variances.tolist(), strict=True)
        ]

    def _pairs(self, settled: SettledStretch) -> Pairs:
        lit = [each for each in settled.peaks if each.is_lit] or settled.peaks
        offers = [self._offers(settled, each) for each in lit]
        columns = (
            offers[0] if len(lit) == 1 else [np.concatenate(column) for column in zip(*offers, strict=True)]
        )
        if len(lit) > 1:
            order = np.lexsort((columns[1], columns[0]))
            columns = [column[order] for column in columns]
        chosen = np.flatnonzero(exclusive(columns[0], columns[1], columns[-1]))
        index_a, index_b, t_a_ps, t_b_ps, residual_ps, peak_ps = (column[chosen] for column in columns[:-1])
        return Pairs(
            index_a=index_a,
            index_b=index_b,
            t_a_ps=t_a_ps,
            t_b_ps=t_b_ps,
            residual_ps=residual_ps,
            peak_ps=peak_ps,
        )

    def _offers(self, settled: SettledStretch, peak: SettledPeak) -> list[NDArray[Any]]:
        """The columns of a peak's pairs, and last how likely each is to be real."""
        found = peak.part.found
        # An event that has left its buffer is in an earlier pair, or has been reported as dropped.
        free = (found.index_a >= self._a.first_index) & (found.index_b >= self._b.first_index)
        if self._paired_b.size:
            free &= ~np.isin(found.index_b, self._paired_b)
        own = np.flatnonzero(peak.coincident & free)
        residual_ps = peak.residual_ps[own]
        merit = peak.peak.usual_share * peak.shape.density_at(residual_ps)
        if peak.peak is not settled.reference:
            t_a_ps = found.t_a_ps[own]
            residual_ps += peak.line.along(t_a_ps) - settled.reference_line.along(t_a_ps) - peak.label_ps
        return [
            *(column[own] for column in found),
            residual_ps,
            np.full(own.size, peak.label_ps, np.int64),
            merit,
        ]
