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
_STEP_SAMPLES = 2**19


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


class Tree:
    """Working memory for tiles of one shape. Mapping it afresh for each would cost as much as the sums."""

    def __init__(self, count: int, width: int) -> None:
        self._group = group = 1 << count.bit_length() // 2
        samples = 2 * (width - _TAPS + 1)
        # Groups, and then slopes, go in batches: between small steps, threads fight for the interpreter.
        self._batch = min(count, max(group, 1 << (_STEP_SAMPLES // (2 * samples)).bit_length()))
        self._scratch = np.empty((2, 2 * self._batch * samples), np.int16)
        self._halfway = np.empty((count // group, 2 * group, samples - 2 * (group - 1)), np.int16)
        self._sums = np.empty((1, 2 * self._batch, samples - 2 * (count - 1)), np.int16)

    def line_sums(self, rows: NDArray[np.int8 | np.int16]) -> Iterator[tuple[int, Sums]]:
        """Yield (first slope, sums[slope, sample]) in pieces. A piece is overwritten by the next.

        The levels run in two stages, so that each stage works within the cache.
        """
        group, batch, halfway = self._group, self._batch, self._halfway
        for first in range(0, len(rows), batch):
            fine = _half_bins(rows[first : first + batch])
            result = halfway[first // group : (first + batch) // group]
            _join_all(np.broadcast_to(fine[:, None], (batch, 2, fine.shape[1])), 1, 0, self._scratch, result)
        if len(halfway) == 1:
            yield 0, halfway[0]
            return
        slopes = 2 * batch // len(halfway)
        for first in range(0, 2 * group, slopes):
            _join_all(halfway[:, first : first + slopes], group, first, self._scratch, self._sums)
            yield first * len(halfway), self._sums[0]


def _half_bins(rows: NDArray[np.int8 | np.int16]) -> Sums:
    wide = rows.astype(np.int16, copy=False)
    fine = np.empty((len(rows), 2 * (rows.shape[1] - _TAPS + 1)), np.int16)
    fine[:, 0::2] = wide[:, 1:-2] * np.int16(5)
    fine[:, 1::2] = (wide[:, 1:-2] + wide[:, 2:-1]) * np.int16(3) - (wide[:, :-3] + wide[:, 3:])
    return fine


def _join_all(sums: Sums, rows: int, first_slope: int, scratch: Sums, result: Sums) -> None:
    """Join sums[group, slope, sample], whose groups span `rows` rows each, until they fill `result`."""
    while len(sums) > len(result):
        groups, slopes, width = len(sums) // 2, sums.shape[1], sums.shape[2] - 2 * rows
        joined = (
            result if groups == len(result) else scratch[rows.bit_length() % 2, : groups * 2 * slopes * width]
        )
        # Each slope gives two, which share the earlier group's line and differ by a sample in the later's.
        shape = (groups, slopes, 2, width)
        by_group, by_slope, by_sample = sums.strides
        early = as_strided(
            sums[0::2, :, 2 * rows - 1 - first_slope :],
            shape,
            (2 * by_group, by_slope - by_sample, 0, by_sample),
        )
        late = as_strided(
            sums[1::2, :, first_slope:], shape, (2 * by_group, by_slope + by_sample, by_sample, by_sample)
        )
        sums = np.add(early, late, out=joined.reshape(shape)).reshape(groups, 2 * slopes, width)
        rows, first_slope = 2 * rows, 2 * first_slope
