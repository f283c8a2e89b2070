"""Both sites' click rates along two recordings, gathered while a search reads them."""

from collections.abc import Iterable, Iterator

import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S
from pairlock.sync.settings import Side
from pairlock.timetags.block import EventBlock

_BINS = 256
_NARROWEST_BIN_PS = 10**6


class SinglesHistory:
    """For `plot_search`. Its memory is the same however long the recordings are."""

    def __init__(self) -> None:
        self._histograms: dict[Side, _WideningHistogram] = {}

    def watch(self, side: Side, blocks: Iterable[EventBlock]) -> Iterator[EventBlock]:
        """Counts the blocks' clicks as they pass. Watching a side again starts it afresh."""
        self._histograms.pop(side, None)
        for block in blocks:
            if block.times_ps.size:
                if side not in self._histograms:
                    self._histograms[side] = _WideningHistogram(int(block.times_ps[0]))
                self._histograms[side].add(block)
            yield block

    def curve(self, side: Side) -> tuple[Floats, Floats]:
        """Seconds since the side's first click, and clicks a second."""
        return self._histograms[side].curve() if side in self._histograms else (np.empty(0), np.empty(0))


class _WideningHistogram:
    def __init__(self, start_ps: int) -> None:
        self._start_ps = start_ps
        self._bin_ps = _NARROWEST_BIN_PS
        self._span_ps = 0
        self._counts = np.zeros(_BINS, np.int64)

    def add(self, block: EventBlock) -> None:
        self._span_ps = int(block.times_ps[-1]) - self._start_ps
        while self._span_ps >= _BINS * self._bin_ps:
            self._counts = np.concatenate((self._counts[::2] + self._counts[1::2], np.zeros(_BINS // 2, int)))
            self._bin_ps *= 2
        edges_ps = self._start_ps + np.arange(self._span_ps // self._bin_ps + 1) * self._bin_ps
        firsts = np.searchsorted(block.times_ps, edges_ps)
        self._counts[: edges_ps.size] += np.diff(firsts, append=block.times_ps.size)

    def curve(self) -> tuple[Floats, Floats]:
        whole, bin_s = self._span_ps // self._bin_ps, self._bin_ps / PS_PER_S
        return (np.arange(whole) + 0.5) * bin_s, self._counts[:whole] / bin_s
