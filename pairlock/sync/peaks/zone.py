"""A fine histogram of the delays near one place, and the islands in it that rise above the accidentals."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.sync.peaks.sample import ClickSample
from pairlock.sync.peaks.significance import WINDOW_SIGMAS, Threshold, count_needed, surprise_nats

_BLOCK_BINS, _PART_BINS = 256, 8
_MIN_BLOCKS, _MAX_BLOCKS = 8, 256
_MAX_COINCIDENCES = 100_000
_COMB_SHIFTS = 12
_COMB_SIGNIFICANCE = 6.0
# Any distance will do at which true peaks are unlikely.
_CONTROL_ZONES_AWAY = 7.3


class Island(NamedTuple):
    """A range of delays that holds one peak, or several that touch."""

    low_ps: float
    high_ps: float
    zone: "Zone"

    @property
    def accidentals(self) -> float:
        return self.zone.accidentals(self.low_ps, self.high_ps)

    def holds_any(self, delays_ps: Sequence[float]) -> bool:
        return any(self.low_ps <= delay_ps <= self.high_ps for delay_ps in delays_ps)


class Zone:
    """The bins are one sigma of the link's peak wide."""

    def __init__(self, sample: ClickSample, centre_ps: float, sigma_ps: float) -> None:
        self._sample, self._centre_ps, self._bin_ps = sample, centre_ps, sigma_ps
        affordable = _MAX_COINCIDENCES / (sample.accidentals_per_ps * sigma_ps * _BLOCK_BINS + 1e-9)
        self._bins = _BLOCK_BINS * int(min(max(affordable, _MIN_BLOCKS), _MAX_BLOCKS))
        self.reach_ps = self._bins * sigma_ps / 2
        self.coincidences = sample.around(centre_ps, self.reach_ps)
        self._counts = self._histogram(self.coincidences.delay_ps - centre_ps)
        self._windows = _window_sums(self._counts)
        self._expected = self._floor()
        """Accidentals in each bin."""
        self.highest_accidentals = WINDOW_SIGMAS * float(np.median(self._expected[::_BLOCK_BINS]))
        """In a window: on the floor, or on a comb's highest tooth."""

    def holds(self, delay_ps: float) -> bool:
        """Whether a peak there lies whole within the zone."""
        return abs(delay_ps - self._centre_ps) < self.reach_ps - 16 * self._bin_ps

    def accidentals(self, low_ps: float, high_ps: float) -> float:
        places = (np.array([low_ps, high_ps]) - self._centre_ps + self.reach_ps) / self._bin_ps
        first, last = np.rint(places).astype(np.intp).clip(0, self._bins - 1).tolist()
        return float(self._expected[first : max(last, first + 1)].mean() * (high_ps - low_ps) / self._bin_ps)

    def islands(self, threshold: Threshold, known_ps: Sequence[float]) -> list[Island]:
        """Each has a window that passes the threshold."""
        islands = self._islands(threshold)
        # One known peak needs no look for a comb. One new peak does: it may be the luckiest of many teeth.
        has_doubt = len(islands) > 1 or not all(island.holds_any(known_ps) for island in islands)
        if has_doubt and self._comb_shifts.size:
            self._expect_comb()
            islands = self._islands(threshold)
        return islands

    def _histogram(self, from_centre_ps: Floats) -> Ints:
        bins = ((from_centre_ps + self.reach_ps) / self._bin_ps).astype(np.intp)
        return np.bincount(bins.clip(0, self._bins + 1), minlength=self._bins)[: self._bins]

    def _floor(self) -> Floats:
        """Flat, but raised under humps that are far wider than a peak: afterpulses, or bunched light."""
        steady = self._sample.accidentals_per_ps * self._bin_ps * self._sample.overlap(self._centre_ps)
        parts = self._counts.reshape(-1, _BLOCK_BINS // _PART_BINS, _PART_BINS).sum(axis=2)
        # Peaks fill some parts of a block, and a hump fills them all.
        low = np.sort(parts, axis=1)[:, parts.shape[1] // 4, None]
        level = parts <= low + 5 * np.sqrt(low) + 4
        bins = _PART_BINS * level.sum(axis=1)
        local = (parts * level).sum(axis=1) / bins
        flat = max(steady, float(np.median(local)))
        local = np.where(local > flat + 3 * np.sqrt(flat / bins), local, flat)
        edged = np.r_[flat, local, flat]
        return np.asarray(np.maximum(np.maximum(edged[:-2], edged[2:]), local).repeat(_BLOCK_BINS))

    def _islands(self, threshold: Threshold) -> list[Island]:
        windows, least = self._windows, WINDOW_SIGMAS * float(self._expected.min())
        high = np.flatnonzero(windows >= count_needed(least, threshold.least_nats))
        middles_ps = (high + WINDOW_SIGMAS / 2) * self._bin_ps + (self._centre_ps - self.reach_ps)
        high = high[surprise_nats(windows[high], self._expected_in(high)) >= threshold.nats(middles_ps)]
        if not high.size:
            return []
        # An island goes on for as long as there is any sign of it.
        raised = np.flatnonzero(windows > _sign_of_a_peak(least))
        raised = raised[windows[raised] > _sign_of_a_peak(self._expected_in(raised))]
        breaks = np.flatnonzero(np.diff(raised) > WINDOW_SIGMAS)
        firsts, lasts = raised[np.r_[0, breaks + 1]], raised[np.r_[breaks, -1]]
        which = np.unique(firsts.searchsorted(high, "right") - 1)
        edges_ps = np.c_[firsts[which], lasts[which] + WINDOW_SIGMAS] * self._bin_ps
        edges_ps += self._centre_ps - self.reach_ps
        return [Island(low, high, self) for low, high in edges_ps.tolist() if self.holds((low + high) / 2)]

    def _expected_in(self, windows: Ints) -> Floats:
        return np.asarray(self._expected[np.arange(WINDOW_SIGMAS)[:, None] + windows].sum(axis=0))

    @cached_property
    def _comb_shifts(self) -> Ints:
        """Shifts, in bins, under which the accidentals repeat. They are measured away from the peaks."""
        away_ps = min(_CONTROL_ZONES_AWAY * self.reach_ps, max(self._sample.length_ps / 4, 2 * self.reach_ps))
        centre_ps = self._centre_ps - np.copysign(away_ps, self._centre_ps)
        counts = self._histogram(self._sample.around(centre_ps, self.reach_ps).delay_ps - centre_ps)
        excess = counts - counts.mean()
        excess = (
            excess.reshape(-1, _BLOCK_BINS) - excess.reshape(-1, _BLOCK_BINS).mean(axis=1)[:, None]
        ).ravel()
        power = np.abs(np.fft.rfft(excess, 2 * self._bins)) ** 2
        shifts = np.arange(self._bins // 2)
        likeness = np.fft.irfft(power)[: shifts.size] / (self._bins - shifts)
        # Where counts are few, a shift that lines up a handful of them would pass for significant.
        noise = (excess.var() + 1e-9) / np.sqrt(self._bins / 2) + 2 / self._bins
        likeness[: 4 * WINDOW_SIGMAS] = 0
        tops = np.flatnonzero((likeness[1:-1] >= likeness[:-2]) & (likeness[1:-1] > likeness[2:])) + 1
        tops = tops[likeness[tops] > max(_COMB_SIGNIFICANCE * noise, 0.7 * likeness.max())]
        # A long shift does not take one true peak onto its neighbour.
        if np.count_nonzero(far := tops > self._bins // 16) >= 2:
            tops = tops[far]
        best: Ints = tops[(-likeness[tops]).argsort()[:_COMB_SHIFTS]]
        return best if best.size >= 2 else best[:0]

    def _expect_comb(self) -> None:
        """Expect of each bin what the same place on other teeth holds, and the error of that."""
        sums, rivals = np.zeros((2, self._bins))
        for shift in self._comb_shifts.tolist():
            sums[shift:] += self._counts[:-shift]
            sums[:-shift] += self._counts[shift:]
            rivals[shift:] += 1
            rivals[:-shift] += 1
        mean = sums / rivals
        self._expected = np.maximum(self._expected * 0.5, mean + np.sqrt(mean / (WINDOW_SIGMAS * rivals)))
        blocks = _window_sums(self._expected)[: -(_BLOCK_BINS - WINDOW_SIGMAS + 1)]
        tallest = np.quantile(blocks, 1 - 1 / max(int(self._comb_shifts.min()), _BLOCK_BINS))
        self.highest_accidentals = max(self.highest_accidentals, float(tallest))


def _sign_of_a_peak(expected: float | Floats) -> Floats:
    return np.asarray(expected + 2 * np.sqrt(expected) + 1)


def _window_sums(by_bin: Ints | Floats) -> Floats:
    twos = by_bin[1:] + by_bin[:-1]
    return np.asarray(twos[2:] + twos[:-2], np.float64)
