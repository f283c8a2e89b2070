"""Turns the arrays that people have into integer picoseconds, or says why it cannot."""

import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, PS_PER_S, PS_PER_UNIT, format_duration

# Steps and gates reach beyond the data, and must still fit in 64 bits.
LATEST_TIME_PS = MAX_TIME_PS - 2 * PS_PER_UNIT["h"]

_COARSEST_FLOAT_PS = 64
_MAX_CLICKS_PER_S = 2e8
_CLICKS_FOR_A_RATE = 16


def as_instants(values: ArrayLike, name: str) -> Ints:
    """In the given order, and sharing the given memory if that will do. Errors begin with `name`."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; remove them, as with .compressed()")
    try:
        times = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be one flat array; join the detectors' arrays first") from None
    if times.ndim == 2 and 1 in times.shape:
        times = times.ravel()
    if times.ndim != 1:
        raise InputError(f"{name} must be one flat array of times, not one of shape {times.shape}")
    if not times.size:
        return np.empty(0, np.int64)
    if times.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold numbers of picoseconds, not {times.dtype}")
    if times.dtype.kind == "f" and not (finite := np.isfinite(times)).all():
        raise InputError(f"{name}[{finite.argmin()}] is {times[finite.argmin()]}; remove such entries")
    if times.dtype == np.int64:
        return times  # Checked for range by whoever sorts them, at the price of two entries.
    largest = max(abs(times.min().item()), abs(times.max().item()))
    require_in_range(largest, name)
    if times.dtype.kind != "f":
        return times.astype(np.int64)
    if (step_ps := float(np.spacing(times.dtype.type(largest)))) > _COARSEST_FLOAT_PS:
        raise InputError(
            f"{name} holds {times.dtype} values, which at {largest:.3g} ps are "
            f"{format_duration(step_ps)} apart; load the times as int64"
        )
    times_ps: Ints = np.rint(times).astype(np.int64)
    if times_ps.size >= _CLICKS_FOR_A_RATE:
        require_possible_rate(times_ps, name)
    return times_ps


def in_order(times_ps: Ints, name: str) -> tuple[Ints, Ints | None]:
    """The times sorted, and if they were not, the place at which each one stood."""
    places = None
    if (times_ps[1:] < times_ps[:-1]).any():
        places = times_ps.argsort(kind="stable")
        times_ps = times_ps[places]
    for end_ps in (*times_ps[:1].tolist(), *times_ps[-1:].tolist()):
        require_in_range(end_ps, name)
    return times_ps, places


def require_in_range(time_ps: float, name: str) -> None:
    if abs(time_ps) > LATEST_TIME_PS:
        raise InputError(
            f"{name} reaches {time_ps:.3g} ps, past 106 days; subtract one start from both sides"
        )


def clicks_per_s(times_ps: Ints) -> float:
    return (times_ps.size - 1) * PS_PER_S / max(int(times_ps.max()) - int(times_ps.min()), 1)


def require_possible_rate(times_ps: Ints, name: str) -> None:
    if clicks_per_s(times_ps) > _MAX_CLICKS_PER_S:
        raise InputError(
            f"{name} has {times_ps.size} clicks within {format_duration(int(np.ptp(times_ps)))}, faster than "
            "any tagger counts. Times must be in picoseconds: multiply ns by 1000, and seconds by 10**12"
        )
