"""Delays at which a peak may lie, over milliseconds. Only part of the sample is spent on so wide a look."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.sync.peaks.sample import ClickSample
from pairlock.sync.peaks.significance import WINDOW_SIGMAS, count_needed, trials_nats

_UNIT_BITS = 3  # In units of 8 ps, 32 bits hold 17 ms either way, and sort twice as fast as 64.
_BEYOND_REACH_PS = 11_000_000_000
_SLICE_LAGS, _LEAST_COLUMNS = 400_000, 40
_EFFORT_PER_CLICK, _MOST_FOR_CLICKS = 40, 80e6
_FFT_BINS = 1 << 18
_FFT_BLOCK_COST = 1_200_000  # as much as listing so many delays
_FFT_SIGNIFICANCE = 4.5
_MAX_FFT_SUSPECTS = 64


class Effort(NamedTuple):
    """Enough is spent to find a peak with this share of the known pairs, within bounds on the lags listed."""

    share: float
    least: float
    most: float


class Suspect(NamedTuple):
    delay_ps: float
    error_ps: float


class FarLook:
    def __init__(self, sample: ClickSample, reach_ps: int, sigma_ps: float, accidentals: float) -> None:
        """`accidentals` is what a window of the whole sample may hold with no peak."""
        self._sample, self._reach_ps, self._accidentals = sample, reach_ps, accidentals
        self._width_ps = WINDOW_SIGMAS * sigma_ps
        self._nats = trials_nats(reach_ps, sigma_ps) + 1

    def suspects(self, known_pairs: float, effort: Effort, period_ps: float | None) -> list[Suspect]:
        """The likeliest first. Delays are listed where clicks are few, and correlated by FFT where many."""
        sample, wanted = self._sample, effort.share * known_pairs
        # Whatever else is done with so many clicks costs as much.
        by_clicks = _EFFORT_PER_CLICK * (sample.a_ps.size + sample.b_ps.size)
        most = max(effort.most, min(by_clicks, 4 * effort.most, _MOST_FOR_CLICKS))
        whole_cost = sample.accidentals_per_ps * 2 * self._reach_ps
        part = min(most / whole_cost, 1.0)
        while part / 1.25 * whole_cost > effort.least and self._faintest_listed(part / 1.25) <= wanted:
            part /= 1.25

        # Two bins are summed, lest the peak lie on the edge between them.
        bin_ps = max(math.ceil(4 * self._reach_ps / _FFT_BINS), math.ceil(self._width_ps))
        block_part = bin_ps * _FFT_BINS / 2 / sample.length_ps
        in_one_block = (_FFT_SIGNIFICANCE + 1) * math.sqrt(
            sample.accidentals_per_ps * 2 * bin_ps / block_part
        )
        blocks = int(min((in_one_block / wanted) ** 2 + 1, most / _FFT_BLOCK_COST, 1 / block_part - 1))
        if blocks > 0:
            by_fft = max(in_one_block / math.sqrt(blocks), wanted), blocks * _FFT_BLOCK_COST
            if by_fft < (max(self._faintest_listed(part), wanted), part * whole_cost):
                return self._correlated(bin_ps, blocks)
        return self._listed(part, period_ps)

    def _faintest_listed(self, part: float) -> float:
        """The pairs in the whole sample of a peak that just shows in this part of it."""
        accidentals = part * self._accidentals
        return (count_needed(accidentals, self._nats) - accidentals) / part

    def _middle_keys(self, count: int) -> Ints:
        first = max((self._sample.keys_ps.size - count) // 2, 0)
        return self._sample.keys_ps[first : first + count]

    def _listed(self, part: float, period_ps: float | None) -> list[Suspect]:
        sample, reach_ps = self._sample, self._reach_ps
        keys_ps = self._middle_keys(math.ceil(part * sample.keys_ps.size))
        first, last = sample.others_ps.searchsorted((keys_ps[0] - reach_ps, keys_ps[-1] + reach_ps))
        others_ps = sample.others_ps[first:last]
        partners = 2 * reach_ps * sample.others_ps.size / sample.length_ps
        slices = max(int(min(keys_ps.size * partners / _SLICE_LAGS + 1, partners / _LEAST_COLUMNS)), 1)
        lister = _Lister(keys_ps, others_ps, most_columns=math.ceil(3 * partners / slices) + 2)
        width = (math.ceil(self._width_ps) >> _UNIT_BITS) + 1
        found = []
        for low_ps, high_ps in pairwise(np.linspace(-reach_ps, reach_ps, slices + 1).astype(int).tolist()):
            lags = lister.sorted_lags(low_ps, high_ps + (width << _UNIT_BITS))
            floor = lags.size * ((width + 1) << _UNIT_BITS) / (high_ps - low_ps)
            found.append(_crowds(lags, width, count_needed(max(floor, part * self._accidentals), self._nats)))
        lows, heights = (np.concatenate(column) for column in zip(*found, strict=True))
        delays_ps = ((lows + width // 2) << _UNIT_BITS) * sample.delay_per_lag
        order = (-heights).argsort(kind="stable")
        if period_ps and period_ps > 8 * self._width_ps:
            order = order[~_have_equals(delays_ps, heights, period_ps, 2 * self._width_ps)[order]]
        return [Suspect(delay_ps, 2 * self._width_ps) for delay_ps in delays_ps[order].tolist()]

    def _correlated(self, bin_ps: int, blocks: int) -> list[Suspect]:
        sample, block_ps = self._sample, bin_ps * _FFT_BINS // 2
        start_ps = int(self._middle_keys(1)[0]) - blocks * block_ps // 2

        def spectrum(times_ps: Ints, from_ps: int, bins: int) -> NDArray[np.complex64]:
            first, last = times_ps.searchsorted((from_ps, from_ps + bins * bin_ps))
            counts = np.bincount((times_ps[first:last] - from_ps) // bin_ps, minlength=bins).astype(
                np.float32
            )
            return np.asarray(np.fft.rfft(counts - counts.mean(), _FFT_BINS, norm="ortho"), np.complex64)

        cross = np.zeros(_FFT_BINS // 2 + 1, np.complex64)
        for from_ps in range(start_ps, start_ps + blocks * block_ps, block_ps):
            keys = spectrum(sample.keys_ps, from_ps, _FFT_BINS // 2)
            cross += keys.conj() * spectrum(sample.others_ps, from_ps - block_ps // 2, _FFT_BINS)
        cross[: _FFT_BINS // 256] = 0  # fading
        correlation = np.fft.irfft(cross)[: _FFT_BINS // 2 + 1]
        heights = correlation[1:] + correlation[:-1]
        high = np.flatnonzero(heights > _FFT_SIGNIFICANCE * heights.std())
        high = high[(-heights[high]).argsort()][:_MAX_FFT_SUSPECTS]
        delays_ps = ((high + 0.5) * bin_ps - block_ps // 2) * sample.delay_per_lag
        return [Suspect(delay_ps, 2 * bin_ps) for delay_ps in delays_ps.tolist()]


class _Lister:
    """Lists the lags from keys to others a slice at a time, which keeps the arrays in the cache."""

    def __init__(self, keys_ps: Ints, others_ps: Ints, most_columns: int) -> None:
        self._keys_ps, self._others_ps, self._most_columns = keys_ps, others_ps, most_columns
        self._keys = (keys_ps >> _UNIT_BITS).astype(np.int32)[:, None]
        self._others = np.empty(others_ps.size + most_columns, np.int32)
        np.right_shift(others_ps, _UNIT_BITS, out=self._others[: others_ps.size], casting="unsafe")
        self._others[others_ps.size :] = ((keys_ps[-1:] + _BEYOND_REACH_PS) >> _UNIT_BITS).astype(np.int32)

    def sorted_lags(self, low_ps: int, high_ps: int) -> NDArray[np.int32]:
        firsts = self._others_ps.searchsorted(self._keys_ps + low_ps)
        some = slice(None, None, firsts.size // 64 + 1)
        partners = self._others_ps.searchsorted(self._keys_ps[some] + high_ps) - firsts[some]
        # Rows of one length are copied far faster. What they hold beyond the slice is cut off below.
        columns = min(math.ceil(partners.mean() + 2 * partners.std()) + 1, self._most_columns)
        rows: NDArray[np.int32] = sliding_window_view(self._others, columns)[firsts]
        rows -= self._keys
        lags = rows.ravel()
        lags.sort()
        edges = (np.array([low_ps, high_ps]) >> _UNIT_BITS).astype(np.int32)
        return lags[slice(*lags.searchsorted(edges).tolist())]


def _crowds(lags: NDArray[np.int32], width: int, needed: int) -> tuple[Ints, Ints]:
    """Where windows that hold so many lags begin, and how many they hold. Of neighbours, the fullest."""
    starts = np.flatnonzero(lags[needed - 1 :] - lags[: max(lags.size - needed + 1, 0)] <= width)
    heights = lags.searchsorted(lags[starts] + np.int32(width), "right") - starts
    crowd = np.cumsum(np.diff(lags[starts], prepend=lags[starts[:1]]) > width)
    order = np.lexsort((-heights, crowd))
    fullest = order[np.diff(crowd, prepend=-1) > 0]
    return lags[starts[fullest]].astype(np.int64), heights[fullest]


def _have_equals(delays_ps: Floats, heights: Ints, period_ps: float, error_ps: float) -> Bools:
    """Which of the crowds stand in a row of three or more a period apart, and are not clearly its highest."""
    order = delays_ps.argsort()

    def height_at(periods: int) -> Ints:
        places_ps = delays_ps + periods * period_ps
        nearest = order.take(delays_ps[order].searchsorted(places_ps - error_ps), mode="clip")
        return np.where(np.abs(delays_ps[nearest] - places_ps) <= error_ps, heights[nearest], 0)

    if not heights.size:
        return np.zeros(0, np.bool_)
    second = np.sort([height_at(periods) for periods in (-2, -1, 1, 2)], axis=0)[-2]
    return np.asarray((second > 0) & (heights - second < 3 * np.sqrt(heights + second)))
