"""An input that clicks twice copies every peak, out of the same clicks of the other side."""

from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.common.units import format_duration
from pairlock.sync.peaks.sample import ClickSample, Combinations

_LEAST_SHARE, _LEAST_COUNT = 0.02, 10
_LONGEST_DELAY_PS = 10_000_000
_BRIGHT_PULSE = 0.1  # clicks in a period


class DoubleClick(NamedTuple):
    side: str
    delay_ps: float
    share: float
    """Of the side's paired clicks."""

    @property
    def headline(self) -> str:
        return f"An input of {self.side} clicks twice"

    @property
    def warning(self) -> str:
        return (
            f"{self.headline}: {self.share:.0%} of the paired clicks are followed by"
            f" another {format_duration(self.delay_ps, 3)} later. The first click is taken for the photon,"
            " and the second is not paired. Check that input's threshold and termination."
        )


class Repeats:
    """Which of the peaks' coincidences pair a click again, with a later click of the other side."""

    def __init__(
        self, sample: ClickSample, found: Combinations, width_ps: float, period_ps: float | None
    ) -> None:
        self._width_ps = width_ps
        self._after_ps = {
            "A": _after_first_ps(found.in_b, sample.a_ps[found.in_a]),
            "B": _after_first_ps(found.in_a, sample.b_ps[found.in_b]),
        }
        for after_ps in self._after_ps.values():
            # Bright periodic light also gives a click several partners.
            after_ps[after_ps > _LONGEST_DELAY_PS] = 0
            if period_ps and period_ps * sample.keys_ps.size > _BRIGHT_PULSE * sample.length_ps:
                after_ps[(after_ps + width_ps) % period_ps < 2 * width_ps] = 0
        self.is_first = (self._after_ps["A"] == 0) & (self._after_ps["B"] == 0)

    def double_clicks(self, in_copy: Bools) -> list[DoubleClick]:
        """Second clicks that make a peak's copy. Afterpulses are spread out, and go unmentioned."""
        doubles, firsts, width_ps = [], int(self.is_first.sum()), self._width_ps
        for side, other in ("AB", "BA"):
            after_ps = self._after_ps[side][in_copy & (self._after_ps[other] == 0)]
            if not (after_ps := np.sort(after_ps[after_ps > 0])).size:
                continue
            counts = after_ps.searchsorted(after_ps + width_ps, "right") - np.arange(after_ps.size)
            first = int(counts.argmax())
            count, delay_ps = int(counts[first]), float(np.median(after_ps[first : first + counts[first]]))
            around = np.count_nonzero(np.abs(after_ps - delay_ps) < 3 * width_ps)
            if count >= max(_LEAST_COUNT, _LEAST_SHARE * firsts, 0.7 * around):
                doubles.append(DoubleClick(side, delay_ps, min(count / firsts, 1.0)))
        return doubles


def _after_first_ps(clicks: Ints, partners_ps: Ints) -> Floats:
    """How long after the click's first partner each of its partners came."""
    distinct, which = np.unique(clicks, return_inverse=True)
    first_ps = np.full(distinct.size, np.iinfo(np.int64).max)
    np.minimum.at(first_ps, which, partners_ps)
    return np.asarray(partners_ps - first_ps[which], np.float64)
