"""The sparse search: list every delay within the limits, and count them along each slope.

Its work goes with the number of delays and not with the number of bins in the data. So where clicks or
offsets are few, the bins can be as narrow as the peak itself, which no FFT could afford.
"""

import math
from collections.abc import Iterator

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.search import tree
from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span, dither_ps
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.lines import ROW_RMS, Cell, Sweep, highest_lines
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.threads import SearchThreads

EFFICIENCY = 0.75
"""The share of the ideal significance that a cell keeps of a peak narrower than its bin."""
MAX_ROWS = 1024
MAX_MEAN_COUNT = 32
"""In one bin of one row. More would overflow a row's range where the light swings."""
MAX_CLICKS = 12_000_000
"""Of both sides together, since they are copied."""

_PART_CELLS = 2**24
_PART_DELAYS = 100_000_000
_CACHED_LAGS = 2**18
_SUB_BIN_BITS = 3  # Times are kept in eighths of a bin, which also holds the tree's delays of the rows.
_BATCH_DELAYS = 2**16
_MAX_GAIN = 16
_NEVER = 2**61


@attrs.frozen
class SparseGrid:
    """A span as `rows` rows, within each of which the steepest line moves by at most one bin."""

    span: Span
    region: SearchRegion
    rows: int
    bin_ps: float
    a_per_s: float
    b_per_s: float

    @property
    def starts_from_b(self) -> bool:
        """Delays are listed from the side with fewer clicks, if the other has data all around them."""
        return self.b_per_s < self.a_per_s and 4 * self.region.max_offset_ps < self.span.length_ps

    @property
    def starts(self) -> float:
        return (self.b_per_s if self.starts_from_b else self.a_per_s) * self.span.length_s

    @property
    def partners_per_bin(self) -> float:
        return (self.a_per_s if self.starts_from_b else self.b_per_s) * self.bin_ps / PS_PER_S

    @property
    def clicks(self) -> float:
        return self.starts + self.partners_per_bin * (self.span.length_ps / self.bin_ps + self.lags)

    @property
    def lags(self) -> int:
        return 2 * math.ceil(self.region.max_offset_ps / self.bin_ps) + 2

    @property
    def cells(self) -> int:
        """About how many independent trials the search makes."""
        return 2 * self.rows * self.lags

    @property
    def parts(self) -> int:
        cached_lags = max(_CACHED_LAGS, 64 / self.partners_per_bin)
        timely_lags = _PART_DELAYS / (self.starts * self.partners_per_bin)
        return math.ceil(self.lags / max(min(_PART_CELLS // self.rows, cached_lags, timely_lags), self.rows))


def sweeps(window: SearchWindow, grid: SparseGrid, threads: SearchThreads) -> Iterator[Sweep]:
    """Search the region in parts of bounded time and memory, from its centre outwards."""
    delays = _Delays(window, grid)
    part_lags = math.ceil(grid.lags / grid.parts)
    firsts = sorted(
        range(-grid.lags // 2, grid.lags // 2, part_lags), key=lambda lag: abs(lag + part_lags / 2)
    )
    alone = SearchThreads(1)
    alone.cancelled = lambda: threads.cancelled()

    def search(first_lag: int) -> list[Cell]:
        margin = tree.margin_bins(grid.rows)
        first_lag -= margin // 2
        rows = delays.rows(first_lag, part_lags + margin, alone)
        return [
            delays.cell(height, first_lag + lag, slope) for height, lag, slope in highest_lines(rows, alone)
        ]

    for done in range(0, len(firsts), threads.count):
        for part, cells in enumerate(threads.map(search, firsts[done : done + threads.count]), done + 1):
            yield Sweep(part / len(firsts), cells)


class _Delays:
    """Both sides' times in eighths of a bin, placed so that the region's centre is a delay of zero."""

    def __init__(self, window: SearchWindow, grid: SparseGrid) -> None:
        span, region, self._grid = grid.span, grid.region, grid
        self._centre = centre = Path(region.t_ref_ps, region.offset_ps, region.frequency).at(span.middle_ps)
        per_ps = 2**_SUB_BIN_BITS / grid.bin_ps
        a = (window.a, span.middle_ps, (1 + centre.frequency) * per_ps)
        b = (window.b, span.middle_ps + centre.offset_ps, per_ps)
        own, other = (b, a) if grid.starts_from_b else (a, b)
        half = span.length_ps / 2 * own[2]
        reach = (grid.lags // 2 + tree.margin_bins(grid.rows)) * 2**_SUB_BIN_BITS
        starts = _scaled(*own, half, step_ps=window.step_ps)
        # Room to read past the last partner: see `rows`.
        self._partners = _scaled(*other, half + reach, padding=_BATCH_DELAYS)
        self._row = np.clip(((starts + half) * (grid.rows / 2 / half)).astype(np.int64), 0, grid.rows - 1)
        # A lag of k bins is to hold the delays within half a bin of k, after the tree's delay of its row.
        late = (tree.row_delays_bins(grid.rows) + 0.5) * 2**_SUB_BIN_BITS
        self._starts = starts - np.rint(late).astype(np.int64)[self._row]
        self._row_means = np.bincount(self._row, minlength=grid.rows) * grid.partners_per_bin
        self._mean = max(float(self._row_means.sum()), 1e-9)
        self._gain = min(_MAX_GAIN, math.ceil(ROW_RMS / math.sqrt(self._mean / grid.rows)))

    def rows(self, first_lag: int, lags: int, threads: SearchThreads) -> NDArray[np.int16]:
        """rows[k, lag]: the counts of delays, times the gain, less their mean."""
        rows = np.empty((self._grid.rows, lags + 1), np.int16)  # The last column takes what lies beyond.
        # Rounding errors are carried from row to row, so that they do not add up along a line.
        rows[:] = -np.diff(np.rint(np.cumsum(self._row_means * self._gain)), prepend=0).astype(np.int16)[
            :, None
        ]
        flat, gain, end = rows.reshape(-1), np.int16(self._gain), lags << _SUB_BIN_BITS
        zero = self._starts + (first_lag << _SUB_BIN_BITS)
        following = self._partners.searchsorted(zero)
        base = self._row * ((lags + 1) << _SUB_BIN_BITS)
        last, zero = base + end, zero - base
        # Every start takes equally many partners, which is a plain copy. Those that fall short go again.
        expected = lags * self._grid.partners_per_bin
        taken = min(math.ceil(expected + math.sqrt(expected) / 2), _BATCH_DELAYS)
        while (short := np.flatnonzero(self._partners[following] - zero < last)).size:
            following, zero, last = following[short], zero[short], last[short]
            runs = sliding_window_view(self._partners, taken)
            for first in range(0, short.size, batch_size := _BATCH_DELAYS // taken):
                threads.checkpoint()
                batch = slice(first, first + batch_size)
                keys = runs[following[batch]]
                keys -= zero[batch, None]
                np.minimum(keys, last[batch, None], out=keys)
                keys >>= _SUB_BIN_BITS
                np.add.at(flat, keys.reshape(-1), gain)
            following = np.minimum(following + taken, self._partners.size - _BATCH_DELAYS)
            taken = min(
                max(math.ceil(math.sqrt(expected)) + 1, taken // 4, _BATCH_DELAYS // short.size // 8),
                _BATCH_DELAYS,
            )
        np.clip(rows, -127, 127, out=rows)
        return rows[:, :-1]

    def cell(self, height: float, lag: float, slope: float) -> Cell:
        """`height` is in the units of `highest_lines`, and the lag and the slope in bins."""
        grid, centre = self._grid, self._centre
        significance = height * ROW_RMS / (self._gain * math.sqrt(self._mean / grid.rows))
        delay_ps, frequency = lag * grid.bin_ps, slope * grid.bin_ps * grid.rows / grid.span.length_ps
        if not grid.starts_from_b:
            return Cell(
                significance,
                Path(centre.t_ref_ps, centre.offset_ps + round(delay_ps), centre.frequency + frequency),
            )
        rate = 1 + centre.frequency
        t_a_ps = centre.t_ref_ps + round(delay_ps / rate)
        return Cell(
            significance,
            Path(t_a_ps, centre.t_ref_ps + centre.offset_ps - t_a_ps, rate / (1 + frequency) - 1),
        )


def _scaled(
    clicks: ClickTimes, origin_ps: int, per_ps: float, half: float, *, step_ps: float = 0, padding: int = 0
) -> Ints:
    """The times within `half` of the origin, both in the new unit."""
    half_ps = math.ceil(half / per_ps)
    blocks = list(clicks.blocks(origin_ps - half_ps, origin_ps + half_ps))
    scaled, filled = np.empty(sum(block.size for block in blocks) + padding, np.int64), 0
    for times_ps in blocks:
        since_ps = times_ps - origin_ps
        if step_ps * per_ps > 1:
            since_ps += dither_ps(times_ps, step_ps)
        scaled[filled : filled + times_ps.size] = np.floor(since_ps * per_ps)
        filled += times_ps.size
    scaled[filled:] = _NEVER
    return scaled
