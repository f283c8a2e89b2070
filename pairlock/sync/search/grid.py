"""How finely a joint search cuts its region."""

import math
from bisect import bisect_right
from collections.abc import Iterator

import attrs

from pairlock.sync.search.clicks import Span
from pairlock.sync.search.outcome import SearchRegion

MAX_BINS = 140_000_000  # A byte each, for each side.
MIN_BIN_PS = 2000
_MAX_ROW_BINS = 2**18

# (rows, frequency bands). Past 1024 rows the tiles outgrow their memory, so the range is cut into bands.
_DEPTHS = [(2**n, 1) for n in range(1, 11)] + [(512, 3), (512, 5), (1024, 3)]
_DEPTHS += [(1024, bands) for bands in (5, 7, 9, 11, 13, 17, 21, 27)]


def _smooth_sizes() -> list[int]:
    sizes = (2**two * 3**three * 5**five for two in range(25) for three in range(4) for five in range(5))
    return sorted(size for size in sizes if size < 2**25)


FAST_FFT_SIZES = _smooth_sizes()


@attrs.frozen
class Grid:
    """A's span as `rows` rows of `row_bins` bins. Within a row, a band's steepest line moves by one bin."""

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

    @property
    def lags(self) -> int:
        return 2 * math.ceil(self.region.max_offset_ps / self.bin_ps) + 2

    @property
    def bands(self) -> int:
        return 2 * math.ceil((self.region.max_frequency * self.row_bins - 1) / 2 - 1e-9) + 1

    @property
    def band_frequencies(self) -> list[float]:
        """Band centres, likeliest first."""
        each_way = self.bands // 2
        steps = sorted(range(-each_way, each_way + 1), key=abs)
        return [self.region.frequency + 2 * step / self.row_bins for step in steps]

    @property
    def cells(self) -> int:
        """About how many independent trials the search makes."""
        return 2 * self.bands * self.rows * self.lags

    @property
    def is_one_block(self) -> bool:
        """Whether a row meets all its offsets in one transform, or in several that it shares with others."""
        return self.lags <= 4 * self.row_bins

    @property
    def fft_samples(self) -> int:
        per_row = 3 * (self.lags + self.row_bins) if self.is_one_block else self.lags + 8 * self.row_bins
        return self.bands * self.rows * per_row


def grids(span: Span, region: SearchRegion) -> Iterator[Grid]:
    """Ever finer grids over one span. The pair rate that each can find falls as the root of its bins."""
    longest_row = min(1 / max(region.max_frequency, 1e-12), _MAX_ROW_BINS)
    # A narrow frequency range allows long rows. Short ones come first even so, being cheaper.
    short_rows = [(2, longest_row / 4**n) for n in range(3, 0, -1) if longest_row / 4**n >= 2048]
    for rows, wanted_bins in short_rows + [(rows, bands * longest_row) for rows, bands in _DEPTHS]:
        row_bins = FAST_FFT_SIZES[bisect_right(FAST_FFT_SIZES, wanted_bins * (1 + 1e-9)) - 1]
        grid = Grid(span, region, rows, row_bins)
        if grid.bin_ps < MIN_BIN_PS or grid.bins + grid.lags > MAX_BINS:
            return
        yield grid
