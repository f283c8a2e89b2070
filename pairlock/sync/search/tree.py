"""Add K rows along every straight line through them, at log2 K additions a cell.

Rows come in bins and are added in half bins. The 2K slopes run from -1 to +1 bin a row. Each level
joins two neighbouring groups of rows and doubles the slopes, as in pulsar dedispersion.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

Sums = NDArray[np.int16]

INTERPOLATION_GAIN = 4.75
"""RMS of the half-bin samples, for rows of RMS 1."""
_TAPS = 4
_ROWS_IN_CACHE = 16


def margin_bins(rows: int) -> int:
    """How much wider the rows must be than the stretch of lines that is wanted."""
    return rows + _TAPS


def row_delays_bins(rows: int) -> NDArray[np.float64]:
    """Delay each row by this, and every level's shift is a whole number of samples: nothing is rounded."""
    return (np.bitwise_count(np.arange(rows)) - (rows.bit_length() - 1) / 2) / 4


def line(rows: int, slope: int, sample: int) -> tuple[float, float]:
    """Where a cell's line crosses the middle row, in bins, and its slope in bins a row."""
    levels = rows.bit_length() - 1
    half_bins = sample + rows - 1 - levels / 2 + (slope % rows).bit_count() / 2
    return half_bins / 2 + 1, (slope + 0.5) / rows - 1


def line_sums(rows: NDArray[np.int8]) -> Iterator[tuple[int, Sums]]:
    """Yield (first slope, sums[slope, sample]) in pieces. A piece is overwritten by the next.

    The levels run in two stages, so that each stage works within the cache.
    """
    count, width = rows.shape
    group = min(count, max(_ROWS_IN_CACHE, 1 << (count.bit_length() - 1) // 2))
    samples = 2 * (width - _TAPS + 1)
    scratch = np.empty((2, max(2 * group, count // group) * samples), np.int16)
    groups = np.empty((count // group, 2 * group, samples - 2 * (group - 1)), np.int16)
    for index, result in enumerate(groups):
        fine = _half_bins(rows[index * group : (index + 1) * group])
        _join_all(np.broadcast_to(fine[:, None], (group, 2, samples)), 1, 0, scratch, result[None])
    if count == group:
        yield 0, groups[0]
        return
    sums = np.empty((1, count // group, samples - 2 * (count - 1)), np.int16)
    for slope in range(2 * group):
        _join_all(groups[:, slope : slope + 1], group, slope, scratch, sums)
        yield slope * (count // group), sums[0]


def _half_bins(rows: NDArray[np.int8]) -> Sums:
    wide = rows.astype(np.int16)
    fine = np.empty((len(rows), 2 * (rows.shape[1] - _TAPS + 1)), np.int16)
    fine[:, 0::2] = wide[:, 1:-2] * np.int16(5)
    fine[:, 1::2] = (wide[:, 1:-2] + wide[:, 2:-1]) * np.int16(3) - (wide[:, :-3] + wide[:, 3:])
    return fine


def _join_all(sums: Sums, rows: int, first_slope: int, scratch: Sums, result: Sums) -> None:
    """Join sums[group, slope, sample], whose groups span `rows` rows each, down to one group."""
    while len(sums) > 1:
        groups, slopes, width = sums.shape
        shape = (groups // 2, 2 * slopes, width - 2 * rows)
        joined = result if groups == 2 else scratch[rows.bit_length() % 2, : np.prod(shape)].reshape(shape)
        early = _sheared(sums[0::2, :, 2 * rows - 1 - first_slope :], -1, shape[2])
        for steeper in (0, 1):
            late = _sheared(sums[1::2, :, first_slope + steeper :], +1, shape[2])
            np.add(early, late, out=joined[:, steeper::2])
        sums, rows, first_slope = joined, 2 * rows, 2 * first_slope


def _sheared(sums: Sums, samples_per_slope: int, width: int) -> Sums:
    by_group, by_slope, by_sample = sums.strides
    strides = (by_group, by_slope + samples_per_slope * by_sample, by_sample)
    return as_strided(sums, (*sums.shape[:2], width), strides, writeable=False)
