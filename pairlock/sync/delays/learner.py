"""Learns how late each of one side's detectors is, from that side's own knowledge of the pairs."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.sync.delays.fit import fit_delays
from pairlock.sync.delays.lining_up import line_up
from pairlock.sync.delays.side import Detectors, SideDelays, anchor_ps
from pairlock.sync.delays.summits import Labels, Summits, find_summits, smoothed, split
from pairlock.sync.settings import Side

SAMPLE_PAIRS = 100_000
"""Delays rest on at most this many pairs."""
FEWEST_PAIRS = 100
SIGNS: dict[Side, int] = {"a": -1, "b": 1}
"""How a late detector moves B's time less A's."""


class OwnEstimate(NamedTuple):
    delays: SideDelays = SideDelays()
    anchor_ps: float = 0.0
    """The delay of the detectors that fill the reference peak."""
    is_rough: bool = False
    """They may hold a part of the peer's delays: a step towards one peak, but no advice."""

    @property
    def advice(self) -> SideDelays:
        return SideDelays() if self.is_rough else self.delays


class PairSample:
    """The latest pairs, as one side knows them."""

    def __init__(self, side: Side, most_pairs: int) -> None:
        self.size = 0
        self._sign = SIGNS[side]
        self._most_pairs = most_pairs
        self._pieces: deque[tuple[Detectors, Floats, Ints]] = deque()

    def add(self, detectors: Detectors, residual_ps: Floats | Ints, peak_ps: Ints | None) -> None:
        last = slice(-self._most_pairs, None)
        if not (count := len(residual_ps[last])):
            return
        peaks = np.zeros(count, np.int64) if peak_ps is None else np.array(peak_ps[last], np.int64)
        self._pieces.append(
            (np.array(detectors[last], np.uint8), np.array(residual_ps[last], np.float64), peaks)
        )
        self.size += count
        while self.size - self._pieces[0][1].size >= self._most_pairs:
            self.size -= self._pieces.popleft()[1].size

    def estimate(self) -> OwnEstimate:
        if self.size < FEWEST_PAIRS:
            return OwnEstimate()
        detectors, residual_ps, peak_ps = map(np.concatenate, zip(*self._pieces, strict=True))
        labels = detectors.astype(np.intp)
        late_ps, width_ps = smoothed(self._sign * (peak_ps + residual_ps), residual_ps, labels)
        summits = summits_by_label(late_ps, labels, width_ps)
        rough_ps, is_ambiguous = line_up(summits, width_ps)
        if not (
            fit := rough_ps and fit_delays(late_ps, labels, summits, width_ps, [(1, detectors, rough_ps)])
        ):
            return OwnEstimate()
        (delays,) = fit.sides
        anchor = anchor_ps(delays.of(detectors), residual_ps, fit.is_in_a_peak & (peak_ps == 0))
        return OwnEstimate(delays, anchor, is_rough=is_ambiguous or fit.has_blends)


def summits_by_label(late_ps: Floats, labels: Labels, width_ps: float) -> dict[int, Summits]:
    groups = {label: group for label, group in enumerate(split(late_ps, labels)) if group.size}
    return dict(zip(groups, find_summits(list(groups.values()), width_ps), strict=True))


class DelayLearner:
    """Needs only this side's detectors, so nothing about them has to reach the peer."""

    def __init__(self, side: Side) -> None:
        self._sign = SIGNS[side]
        self._sample = PairSample(side, SAMPLE_PAIRS)
        self._unseen = 0
        self._delays = SideDelays()

    def add(self, detectors: Detectors, residual_ps: Floats, peak_ps: Ints | None = None) -> None:
        """Take in this side's detector, `Pairs.residual_ps` and `Pairs.peak_ps` of some pairs."""
        self._sample.add(detectors, residual_ps, peak_ps)
        self._unseen += len(residual_ps)

    def delays_ps(self, configured: Mapping[int, int] | None = None) -> dict[int, int]:
        """Delays to replace the `configured` ones. The lowest-numbered detector is the reference."""
        return self._current().added_to(configured)

    def sigmas_ps(self) -> dict[int, float]:
        """The standard deviation of each delay that has been learned."""
        return dict(self._current().sigma_ps)

    def explained_ps(self, detectors: Detectors) -> Floats:
        """The part of `peak_ps + residual_ps` that these detectors' learned delays account for."""
        return self._sign * self._current().of(detectors)

    def config_line(self, configured: Mapping[int, int] | None = None) -> str | None:
        """The delays as a config takes them, or None while the pairs do not settle them."""
        return self._current().config_line(configured)

    @property
    def significant(self) -> bool:
        """Whether the detectors differ beyond doubt, and by enough to widen the peak."""
        return self._current().differ()

    def _current(self) -> SideDelays:
        if self._unseen > self._sample.size / 8:
            self._unseen, self._delays = 0, self._sample.estimate().advice
        return self._delays
