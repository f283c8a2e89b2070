"""With a source at each site, the clocks' offset lies midway between two peaks (Lee et al. 2019)."""

import math
from collections.abc import Sequence

import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.units import format_duration
from pairlock.sync.peaks.census import reach_ps
from pairlock.sync.search.outcome import TwoWay


def directions(delays_ps: Sequence[float], rates: Sequence[float]) -> tuple[int, int] | None:
    """The strongest peak before the widest gap and the strongest after it, as positions in the lists."""
    if len(delays_ps) < 2:
        return None
    order = np.argsort(delays_ps)
    cut = int(np.diff(np.take(delays_ps, order)).argmax()) + 1
    early, late = (int(side[np.take(rates, side).argmax()]) for side in (order[:cut], order[cut:]))
    return early, late


def two_way(offset_ps: int, variance_ps2: float, delays_ps: Floats, covariance: Floats) -> TwoWay:
    """From an offset, and the delays from it of the early and the late peak, whose errors are its own."""
    middle, half = np.array([0.5, 0.5]), np.array([-0.5, 0.5])
    return TwoWay(
        clock_offset_ps=offset_ps + round(float(middle @ delays_ps)),
        sigma_clock_offset_ps=math.sqrt(variance_ps2 + abs(middle @ covariance @ middle)),
        path_delay_ps=round(float(half @ delays_ps)),
        sigma_path_delay_ps=math.sqrt(abs(half @ covariance @ half) + 1 / 12),
    )


def two_way_warnings(peaks: int) -> list[str]:
    if peaks < 2:
        return [
            "Two-way timing needs two peaks, one from each site's source, and the link shows only one within"
            f" {format_duration(reach_ps(True), 2)}. The offset still includes the path."
        ]
    if peaks > 2:
        return [
            "Two-way timing expects two peaks, and the link shows more. The strongest on either side of the"
            " widest gap are used, so their detectors' delays are part of the answer."
        ]
    return []
