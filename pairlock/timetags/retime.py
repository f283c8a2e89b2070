"""Moves B's events onto A's clock, along the rows of a run's clock table."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S
from pairlock.timetags.block import EventBlock

ClockRows = NDArray[np.void]
"""With the fields t_a_ps, offset_ps, frequency and state, by rising time."""

TRUSTED_PS = PS_PER_S
"""How far from a tracked row a time is still taken to be measured."""


class Retimer:
    """Holds only the rows around the block at hand, so the run may be of any length."""

    def __init__(self, chunks: Iterable[ClockRows], shift_ps: int = 0) -> None:
        """`shift_ps` takes a time of the recording to the same time as the run counted it."""
        self._shift_ps = shift_ps
        self.measured = 0
        self.extrapolated = 0
        """Events that the run did not track: in holdover, or over a second before or after it."""
        self._chunks = (chunk for chunk in chunks if chunk.size)
        self._hold(next(self._chunks))

    def onto_a(self, blocks: Iterable[EventBlock]) -> Iterator[EventBlock]:
        latest_ps = -(2**63)
        for block in blocks:
            if block.times_ps.size:
                # Where a clock stepped, two of B's times may stand for one of A's. Their order is kept.
                times_ps = np.maximum(
                    np.maximum.accumulate(self._map(block.times_ps + self._shift_ps)), latest_ps
                )
                latest_ps = int(times_ps[-1])
                yield EventBlock(times_ps, block.detectors, block.first_index, latest_ps)

    def _hold(self, rows: ClockRows) -> None:
        self._rows = rows
        self._t_b_ps: Ints = np.maximum.accumulate(rows["t_a_ps"] + rows["offset_ps"])
        self._is_tracked = rows["state"] == "track"

    def _map(self, t_b_ps: Ints) -> Ints:
        mapped = []
        while t_b_ps[-1] > self._t_b_ps[-1] and (chunk := next(self._chunks, None)) is not None:
            covered = int(np.searchsorted(t_b_ps, self._t_b_ps[-1]))
            mapped.append(self._interpolate(t_b_ps[:covered]))
            t_b_ps = t_b_ps[covered:]
            self._hold(np.concatenate((self._rows[-1:], chunk)))
        return np.concatenate([*mapped, self._interpolate(t_b_ps)])

    def _interpolate(self, t_b_ps: Ints) -> Ints:
        following = np.searchsorted(self._t_b_ps, t_b_ps, "right")
        before, after = np.maximum(following - 1, 0), np.minimum(following, self._rows.size - 1)
        offset_ps, frequency = self._rows["offset_ps"], self._rows["frequency"]
        slope, next_slope = (frequency[row] / (1 + frequency[row]) for row in (before, after))
        elapsed_ps = t_b_ps - self._t_b_ps[before]
        span_ps = self._t_b_ps[after] - self._t_b_ps[before]
        share = elapsed_ps / np.maximum(span_ps, 1)
        # A parabola through both rows, bent by the change of frequency; past the ends, a straight line.
        bend_ps = (slope - next_slope) / 2 * elapsed_ps * (1 - share)
        gain_ps = np.where(
            span_ps > 0, (offset_ps[after] - offset_ps[before]) * share + bend_ps, slope * elapsed_ps
        )

        is_measured = self._is_tracked[before] & (np.abs(elapsed_ps) <= TRUSTED_PS)
        measured = int(np.count_nonzero(is_measured))
        self.measured += measured
        self.extrapolated += t_b_ps.size - measured
        t_a_ps: Ints = t_b_ps - offset_ps[before] - np.rint(gain_ps).astype(np.int64)
        return t_a_ps
