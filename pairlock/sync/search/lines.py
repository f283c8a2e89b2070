"""The highest straight lines through rows of correlations: the last step of the joint and sparse searches."""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.sync.search import tree
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.threads import SearchThreads

ROW_RMS = 4.0
"""What the rows' noise is scaled to. It leaves a byte room for a 30 sigma peak in each row."""

_TILE_BINS = 4096
_CELLS_PER_TILE = 12
_MAX_CELLS = 256


@attrs.frozen(order=True)
class Cell:
    significance: float
    path: Path = attrs.field(order=False)


@attrs.frozen
class Sweep:
    """The outcome of one part of the region."""

    share_done: float
    cells: list[Cell]
    """Distinct peaks, highest first."""


def highest_lines(
    rows: NDArray[np.int8 | np.int16], threads: SearchThreads
) -> list[tuple[float, float, float]]:
    """(significance, lag at the middle row, slope in bins a row) of the distinct peaks, highest first."""
    count, lags = rows.shape
    margin = tree.margin_bins(count)
    tiles = math.ceil((lags - margin) / max(_TILE_BINS, 6 * count, 2**19 // count))
    tile_lags = math.ceil((lags - margin) / tiles)
    rms = ROW_RMS * tree.INTERPOLATION_GAIN * math.sqrt(count)

    def search(first_lags: list[int]) -> list[tuple[float, float, float]]:
        adder, peaks = tree.Tree(count, tile_lags + margin), []
        heights, samples = np.empty(2 * count, np.int16), np.empty(2 * count, np.int64)
        for first_lag in first_lags:
            threads.checkpoint()
            for first, sums in adder.line_sums(rows[:, first_lag : first_lag + tile_lags + margin]):
                best = samples[first : first + len(sums)] = sums.argmax(axis=1)
                heights[first : first + len(sums)] = sums[np.arange(len(sums)), best]
            peaks += [
                (height / rms, first_lag + lag, slope) for height, lag, slope in _distinct(heights, samples)
            ]
        return peaks

    first_lags = [min(tile * tile_lags, lags - margin - tile_lags) for tile in range(tiles)]
    found = threads.map(
        search, (first_lags[turn :: threads.count] for turn in range(min(threads.count, tiles)))
    )
    return sorted((peak for peaks in found for peak in peaks), reverse=True)[:_MAX_CELLS]


def _distinct(heights: NDArray[np.int16], samples: Ints) -> list[tuple[int, float, float]]:
    """From the best cell of each slope, the highest ones that are not the flanks of another."""
    count = heights.size // 2
    peaks: list[tuple[int, float, float]] = []
    for index in np.argsort(heights, kind="stable")[::-1][:_CELLS_PER_TILE].tolist():
        lag, slope = tree.line(count, index, int(samples[index]))
        if all(abs(lag - other[1]) > 2 or abs(slope - other[2]) * count > 6 for other in peaks):
            peaks.append((int(heights[index]), lag, slope))
    return peaks
