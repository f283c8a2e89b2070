"""Allan and time deviation of B's clock against A's."""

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
    strides = np.unique(np.geomspace(1, max(phase_s.size // 4, 1), 24).astype(int))
    tau_s = strides * step_s
    allan, time_deviation_s = np.array([_deviations(phase_s, stride, step_s) for stride in strides]).T
    # Overlapping intervals are not independent, so only those that fit end to end count towards the error.
    share = np.sqrt(tau_s / time_s[-1])
    return Stability(
        float(time_s[-1]),
        Deviation(tau_s, allan, allan * share),
        Deviation(tau_s, time_deviation_s, time_deviation_s * share),
    )


def _deviations(phase_s: Floats, stride: int, step_s: float) -> tuple[float, float]:
    """The overlapping Allan deviation and the time deviation, over `stride` steps."""
    bends_s = phase_s[2 * stride :] - 2 * phase_s[stride:-stride] + phase_s[: -2 * stride]
    sums_s = np.concatenate(([0.0], np.cumsum(bends_s)))
    mean_bends_s = (sums_s[stride:] - sums_s[:-stride]) / stride
    return np.sqrt(np.mean(bends_s**2) / 2) / (stride * step_s), np.sqrt(np.mean(mean_bends_s**2) / 6)


def _longest_stretch(clock: Rows) -> Rows:
    positions = np.flatnonzero(clock["state"] == State.TRACK)
    if positions.size < 2:
        return clock[positions]
    steps_ps = np.diff(clock["t_a_ps"][positions])
    is_break = (np.diff(positions) > 1) | (steps_ps <= 0) | (steps_ps > GAP_IN_ROWS * np.median(steps_ps))
    return clock[max(np.split(positions, np.flatnonzero(is_break) + 1), key=len)]
