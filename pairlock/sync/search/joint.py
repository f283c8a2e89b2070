"""The joint search over offset and frequency.

A's data is cut into rows so short that the clocks cannot part within one. Each row is correlated
with B over the whole offset range, and the rows are added along every slope.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pairlock.sync.search import tree
from pairlock.sync.search.clicks import ClickStream
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.flatten import Signal, flat_signal
from pairlock.sync.search.grid import FAST_FFT_SIZES, Grid
from pairlock.sync.search.lines import ROW_RMS, Cell, Sweep, highest_lines
from pairlock.sync.search.threads import SearchThreads

EFFICIENCY = 0.8
"""The share of the ideal significance that a cell keeps, on average. A test holds the code to it."""

_SWEEP_BYTES = 72_000_000
_CACHED_SAMPLES, _MOST_BATCH_SAMPLES = 2**18, 2**21
_ROWS_A_PLAN = 16  # numpy prepares a transform anew at each call, which costs as much as doing three.


def sweeps(
    a_clicks: ClickStream, b_clicks: ClickStream, grid: Grid, threads: SearchThreads
) -> Iterator[Sweep]:
    """Search the region in parts of bounded time and memory, from its centre outwards."""
    span, region, bin_ps = grid.span, grid.region, grid.bin_ps
    margin = tree.margin_bins(grid.rows)
    centre = Path(region.t_ref_ps, region.offset_ps, region.frequency).at(span.middle_ps)
    # Both sides count bins from the span's middle, so that lag `zero_lag` is the region's centre.
    zero_lag = (grid.lags + margin) // 2
    b_origin_ps = span.middle_ps + centre.offset_ps - round((grid.bins / 2 + zero_lag) * bin_ps)
    first_lag = max(0, math.floor((b_clicks.first_ps - b_origin_ps) / bin_ps) - grid.bins - margin)
    stop_lag = min(grid.lags, math.ceil((b_clicks.last_ps - b_origin_ps) / bin_ps))
    if stop_lag <= first_lag:
        return
    parts = math.ceil((stop_lag - first_lag) / (_SWEEP_BYTES // grid.rows - margin))
    part_lags = math.ceil((stop_lag - first_lag) / parts)
    starts = sorted(
        range(first_lag, stop_lag, part_lags), key=lambda lag: abs(lag + part_lags / 2 - zero_lag)
    )

    sub_bins = 2 if grid.is_one_block else 4  # Finer where it is a small part of the work.
    b = flat_signal(b_clicks, b_origin_ps, bin_ps, grid.bins + stop_lag + margin, sub_bins, threads)
    bands = grid.band_frequencies
    for band, frequency in enumerate(bands):
        a_bin_ps = bin_ps / (1 + frequency)
        a_origin_ps = span.middle_ps - round(grid.bins / 2 * a_bin_ps)
        a = flat_signal(a_clicks, a_origin_ps, a_bin_ps, grid.bins, sub_bins, threads)
        if not a.rms * b.rms:
            return
        for part, start in enumerate(starts, 1):
            peaks = highest_lines(_correlate_rows(a, b, grid, start, part_lags + margin, threads), threads)
            cells = []
            for significance, lag, slope in peaks:
                offset_ps = centre.offset_ps + round((start + lag - zero_lag) * bin_ps)
                cells.append(
                    Cell(significance, Path(span.middle_ps, offset_ps, frequency + slope / grid.row_bins))
                )
            yield Sweep((band + part / len(starts)) / len(bands), cells)


def _correlate_rows(
    a: Signal, b: Signal, grid: Grid, first_lag: int, lags: int, threads: SearchThreads
) -> NDArray[np.int8]:
    """rows[k, lag] by overlap-save. B's blocks start a row apart, so that rows share their transforms."""
    row_bins = grid.row_bins
    if lags <= 4 * row_bins:
        blocks, hop = 1, 0
        size = FAST_FFT_SIZES[bisect_left(FAST_FFT_SIZES, row_bins + lags)]
    else:
        hop = 3
        blocks, size = math.ceil(lags / (hop * row_bins)), (hop + 1) * row_bins
    block_lags = hop * row_bins or lags
    delays, delay_of_row = np.unique(tree.row_delays_bins(grid.rows), return_inverse=True)
    gain = ROW_RMS / (math.sqrt(row_bins) * a.rms * b.rms) * size**2
    turns = np.outer(delays, np.fft.rfftfreq(size)).astype(np.float32) * np.float32(-2 * np.pi)
    ramps = (np.cos(turns) + 1j * np.sin(turns)) * np.float32(gain)
    rows = np.empty((grid.rows, lags), np.int8)
    a_rows = a.samples.reshape(grid.rows, row_bins)

    def fill(batch: range) -> None:
        own = slice(batch.start, batch.stop)
        # Rounding sparse light to bytes leaves it a small mean, which would add up over the rows.
        mean = a_rows[own].mean(axis=1, dtype=np.float32, keepdims=True)
        padded = np.zeros((len(batch), size), np.float32)  # numpy's own padding is three times slower.
        np.subtract(a_rows[own], mean, out=padded[:, :row_bins])
        a_spectra = np.fft.rfft(padded, norm="forward").conj()
        a_spectra *= ramps[delay_of_row[own]]
        stretch = np.zeros((len(batch) - 1 + hop * (blocks - 1)) * row_bins + size, np.float32)
        present = b.samples[first_lag + batch.start * row_bins :][: stretch.size]
        stretch[: present.size] = present
        b_spectra = np.fft.rfft(sliding_window_view(stretch, size)[::row_bins], norm="forward")
        product = np.empty_like(a_spectra)
        correlation: NDArray[Any] = np.empty((len(batch), size), np.float32)
        for block in range(blocks):
            np.multiply(a_spectra, b_spectra[hop * block :][: len(batch)], out=product)
            np.fft.irfft(product, size, out=correlation)
            target = rows[own, block * block_lags : (block + 1) * block_lags]
            valid = correlation[:, : target.shape[1]]
            target[:] = np.rint(valid.clip(-127, 127, out=valid), out=valid)

    batch_rows = max(4, _CACHED_SAMPLES // size, min(_ROWS_A_PLAN, _MOST_BATCH_SAMPLES // size // 4 * 4))
    batch_rows = min(batch_rows, math.ceil(grid.rows / threads.count))
    threads.map(
        fill, (range(grid.rows)[first : first + batch_rows] for first in range(0, grid.rows, batch_rows))
    )
    return rows
