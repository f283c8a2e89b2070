"""Allan and time deviation of B's clock against A's."""

from collections.abc import Callable

import allantools
import attrs
import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S
from pairlock.runfolder.reader import Rows
from pairlock.sync.states import State

MIN_ROWS = 16
GAP_IN_ROWS = 3


@attrs.frozen(eq=False)
class Deviation:
    tau_s: Floats
    value: Floats
    error: Floats


@attrs.frozen(eq=False)
class Stability:
    span_s: float
    allan: Deviation
    time_s: Deviation


def measure_stability(clock: Rows) -> Stability | None:
    """Over the longest unbroken stretch of tracking, since a gap or a step would swamp the result."""
    rows = _longest_stretch(clock)
    if rows.size < MIN_ROWS:
        return None
    time_s = (rows["t_a_ps"] - rows["t_a_ps"][0]) / PS_PER_S
    offset_s = (rows["offset_ps"] - rows["offset_ps"][0]) / PS_PER_S
    # Neither deviation sees a constant frequency, and taking it out keeps the digits that matter.
    offset_s -= time_s * offset_s[-1] / time_s[-1]
    step_s = float(np.median(np.diff(time_s)))
    phase_s = np.interp(np.arange(0, time_s[-1] + step_s / 2, step_s), time_s, offset_s)
    taus_s = step_s * np.unique(np.geomspace(1, max(phase_s.size // 4, 1), 24).astype(int))

    def deviation(statistic: Callable[..., tuple[Floats, ...]]) -> Deviation:
        tau_s, value, *_ = statistic(phase_s, rate=1 / step_s, data_type="phase", taus=taus_s)
        # allantools counts overlapping intervals as independent, which makes its error bars too short.
        return Deviation(tau_s, value, value / np.sqrt(time_s[-1] / tau_s))

    return Stability(float(time_s[-1]), deviation(allantools.oadev), deviation(allantools.tdev))


def _longest_stretch(clock: Rows) -> Rows:
    positions = np.flatnonzero(clock["state"] == State.TRACK)
    if positions.size < 2:
        return clock[positions]
    steps_ps = np.diff(clock["t_a_ps"][positions])
    is_break = (np.diff(positions) > 1) | (steps_ps <= 0) | (steps_ps > GAP_IN_ROWS * np.median(steps_ps))
    return clock[max(np.split(positions, np.flatnonzero(is_break) + 1), key=len)]
