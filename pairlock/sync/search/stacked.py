"""The joint search for narrow limits, where a row is far longer than the range of offsets.

Such a row is cut into blocks whose cross-spectra are stacked, so that it needs one inverse transform. Each
click is laid on the bins with a short kernel, so that no transform is spent on preparing the signals.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import cache, cached_property
from queue import SimpleQueue

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.sync.search import tree
from pairlock.sync.search.clicks import ClickStream, Span
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.flatten import whitening
from pairlock.sync.search.grid import FAST_FFT_SIZES, MIN_BIN_PS
from pairlock.sync.search.lines import ROW_RMS, Cell, Sweep, highest_lines
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.threads import SearchThreads

EFFICIENCY = 0.78
"""The share of the ideal significance that a cell keeps, on average. A test holds the code to it."""

_FFT_SIZES = [size for size in FAST_FFT_SIZES if size % 64 == 0 and size >= 2**13]
_LARGEST_FFT = 2**19
_BATCH_SAMPLES = 2**22  # numpy prepares a transform anew at each call, which costs as much as doing three.
_LAGS_A_BLOCK = 4
_MAX_ROWS, _MAX_ROW_BINS, _MAX_CELLS = 1024, 2**24, 72_000_000
_BINS_A_PIECE = 2**25
_TAPS, _PHASE_BITS = 4, 4


@attrs.frozen(slots=False)
class StackedGrid:
    """A's span as `rows` rows of `row_bins` bins. Within a row, the steepest line moves by at most a bin."""

    span: Span
    region: SearchRegion
    rows: int
    row_bins: int

    @property
    def bins(self) -> int:
        return self.rows * self.row_bins

    @property
    def bin_ps(self) -> float:
        return self.span.length_ps / self.bins

    @cached_property
    def lags(self) -> int:
        """With the margin that sloping lines need."""
        return 2 * math.ceil(self.region.max_offset_ps / self.bin_ps) + 2 + tree.margin_bins(self.rows)

    @property
    def cells(self) -> int:
        """About how many independent trials the search makes."""
        return 2 * self.rows * self.lags

    @cached_property
    def blocks(self) -> int:
        """In a row. They come in twos, since four transforms at once cost little more than one."""
        size = min(max(_LAGS_A_BLOCK * self.lags, 2 * _FFT_SIZES[0]), _LARGEST_FFT)
        return 2 * math.ceil(self.row_bins / (size - self.lags - 2 * _TAPS) / 2)

    @cached_property
    def fft_size(self) -> int:
        return _FFT_SIZES[bisect_left(_FFT_SIZES, self.row_bins / self.blocks + self.lags + 2 * _TAPS)]

    @property
    def fft_samples(self) -> int:
        """Of one side."""
        return self.rows * self.blocks * self.fft_size


def stacked_grids(span: Span, region: SearchRegion) -> Iterator[StackedGrid]:
    """Ever finer ones."""
    bins = 2.0**20
    while (bin_ps := span.length_ps / bins) >= MIN_BIN_PS:
        rows = 2 ** math.ceil(math.log2(max(2, bins * region.max_frequency, bins / _MAX_ROW_BINS)))
        lags = 2 * region.max_offset_ps / bin_ps + rows
        if rows > _MAX_ROWS or lags > 0.7 * _LARGEST_FFT or rows * lags > _MAX_CELLS:
            return
        if bins / rows > 2 * lags:
            yield StackedGrid(span, region, rows, int(bins / rows))
        bins *= 2 ** (1 / 3)


def sweeps(a: ClickStream, b: ClickStream, grid: StackedGrid, threads: SearchThreads) -> Iterator[Sweep]:
    """It pauses after each piece of the data, and has cells only at the end."""
    span, region, bin_ps, size = grid.span, grid.region, grid.bin_ps, grid.fft_size
    centre = Path(region.t_ref_ps, region.offset_ps, region.frequency).at(span.middle_ps)
    zero_lag, block_bins = grid.lags // 2, grid.row_bins / grid.blocks
    delays, rows = tree.row_delays_bins(grid.rows), np.zeros((grid.rows, grid.lags), np.int8)
    a_bin_ps, b_middle_ps = bin_ps / (1 + centre.frequency), span.middle_ps + centre.offset_ps
    batch, gains = min(grid.blocks, _BATCH_SAMPLES // size // 4 * 2), _gains(size)
    scratch: SimpleQueue[tuple[NDArray[np.float32], NDArray[np.complex64]]] = SimpleQueue()
    for _ in range(threads.count):
        scratch.put(
            (np.empty((2 * batch, size), np.float32), np.empty((2 * batch, size // 2 + 1), np.complex64))
        )

    def fill(row: int) -> None:
        signals, spectra = scratch.get()
        stack, blocks = (
            np.zeros(size // 2 + 1, np.complex64),
            range(row * grid.blocks, (row + 1) * grid.blocks),
        )
        for start in range(0, grid.blocks, batch):
            count = 2 * len(some := blocks[start : start + batch])
            for block, of_a, of_b in zip(some, signals[0:count:2], signals[1:count:2], strict=True):
                first = block * block_bins - grid.bins / 2
                _lay(a, span.middle_ps + round(first * a_bin_ps), a_bin_ps, block_bins, of_a)
                _lay(b, b_middle_ps + round((first - zero_lag) * bin_ps), bin_ps, size - _TAPS, of_b)
            np.fft.rfft(signals[:count], norm="forward", out=spectra[:count])  # type: ignore[arg-type]
            for of_a, of_b in zip(spectra[0:count:2], spectra[1:count:2], strict=True):
                stack += np.multiply(np.conjugate(of_a, out=of_a), of_b, out=of_a)
        scratch.put((signals, spectra))
        rows[row] = _correlation(stack[:-1] * gains, delays[row])[: grid.lags]

    piece = threads.count * math.ceil(_BINS_A_PIECE / grid.row_bins / threads.count)
    for first_row in range(0, grid.rows, piece):
        if first_row:
            yield Sweep(first_row / grid.rows, [])
        threads.map(fill, range(grid.rows)[first_row : first_row + piece])
    cells = []
    for significance, lag, slope in highest_lines(rows, threads):
        offset_ps = centre.offset_ps + round((lag - zero_lag) * bin_ps)
        path = Path(span.middle_ps, offset_ps, centre.frequency + slope / grid.row_bins)
        cells.append(Cell(significance, path))
    yield Sweep(1.0, cells)


@cache
def _kernel() -> NDArray[np.float32]:
    """Lanczos weights [phase, tap]. Plain binning would lose a quarter of the pairs across a bin's edge."""
    away = np.arange(_TAPS) - (_TAPS // 2 - 1) - (np.arange(2**_PHASE_BITS)[:, None] + 0.5) / 2**_PHASE_BITS
    return np.asarray(np.sinc(away) * np.sinc(away / (_TAPS / 2)), np.float32)


def _lay(clicks: ClickStream, start_ps: int, bin_ps: float, bins: float, signal: NDArray[np.float32]) -> None:
    signal.fill(0)
    for times_ps in clicks.blocks(start_ps, start_ps + math.floor(bins * bin_ps)):
        places = ((times_ps - start_ps) * (2**_PHASE_BITS / bin_ps)).astype(np.intp)
        phases = places & (2**_PHASE_BITS - 1)
        places >>= _PHASE_BITS
        for tap, weights in enumerate(_kernel().T):
            np.add.at(signal[tap:], places, weights.take(phases))


def _gains(size: int) -> NDArray[np.float32]:
    """They take out the kernel's own spectrum, under which the highest frequencies count for too little."""
    products, turns = _kernel().T @ _kernel(), np.arange(size // 2) * (2 * np.pi / size)
    power = sum((1 + bool(tap)) * products.trace(tap) * np.cos(tap * turns) for tap in range(_TAPS))
    return np.asarray(size**2 / power, np.float32)


def _correlation(spectrum: NDArray[np.complexfloating], delay_bins: float) -> NDArray[np.float32]:
    """From a cross-spectrum, with white noise of `ROW_RMS` and within a byte's range."""
    turns = np.arange(spectrum.size, dtype=np.float32) * np.float32(np.pi * delay_bins / spectrum.size)
    spectrum *= whitening(spectrum[None])[0] * (np.cos(turns) - 1j * np.sin(turns))
    correlation = np.fft.irfft(spectrum, 2 * spectrum.size, norm="ortho")
    correlation *= ROW_RMS / max(float(correlation.std()), 1e-20)
    return np.asarray(np.rint(correlation.clip(-127, 127)), np.float32)
