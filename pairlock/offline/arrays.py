"""`pairlock.find`: two arrays of times in, a lock or a refusal out."""

import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S, format_duration
from pairlock.offline.acquire import DEFAULT_TIMEOUT_S, acquire
from pairlock.sync.instants import LATEST_TIME_PS
from pairlock.sync.placement import Placement
from pairlock.sync.search.outcome import Lock, Refusal
from pairlock.sync.settings import Method, Settings
from pairlock.timetags.block import EventBlock

_DEFAULTS = Settings()
_BLOCK_EVENTS = 2**16
_MAX_CLICKS_PER_S = 2e8
_DOUBTFUL_CLICKS_PER_S = 1e7
_COARSEST_FLOAT_PS = 64


def find(
    times_a_ps: ArrayLike,
    times_b_ps: ArrayLike,
    *,
    offset_ps: int = _DEFAULTS.offset_ps,
    max_offset_ps: int = _DEFAULTS.max_offset_ps,
    max_frequency: float = _DEFAULTS.max_frequency,
    method: Method = _DEFAULTS.method,
    timeout_s: float = DEFAULT_TIMEOUT_S,
) -> Lock | Refusal:
    """Find how two clocks relate, from the click times that each recorded, in picoseconds.

    Check the answer's `locked`. A `Lock` says that t_b = t_a + offset_ps + frequency * (t_a - t_ref_ps);
    a `Refusal` has a `reason`. The times may be unsorted, and may be floats if those are fine enough.
    `offset_ps` is a rough value of B's reading less A's, for clocks further apart than `max_offset_ps`.
    """
    a_ps, b_ps = _instants(times_a_ps, "times_a_ps"), _instants(times_b_ps, "times_b_ps")
    if not timeout_s > 0:
        raise InputError(f"timeout_s must be above 0, not {timeout_s!r}")
    settings = Settings(
        offset_ps=_whole(offset_ps),
        max_offset_ps=_whole(max_offset_ps),
        max_frequency=max_frequency,
        method=method,
    )
    placement = Placement.of(int(a_ps[0]), int(b_ps[0]), settings)
    if (test := placement.overlap_test) and (a_ps if test[0] == "a" else b_ps)[-1] < test[1]:
        warnings.warn(placement.aligned_note, stacklevel=2)
        settings = attrs.evolve(settings, offset_ps=placement.starts_offset_ps)
    outcome = acquire(settings, _blocks(a_ps), _blocks(b_ps), timeout_s)
    if not outcome.locked and max(_clicks_per_s(a_ps), _clicks_per_s(b_ps)) > _DOUBTFUL_CLICKS_PER_S:
        doubt = "These click rates are very high: are the times in picoseconds?"
        return attrs.evolve(outcome, reason=f"{outcome.reason} {doubt}")
    return outcome


def _whole(value: Any) -> Any:
    """5e9 is how a notebook writes 5 000 000 000."""
    return round(value) if isinstance(value, float) and np.isfinite(value) else value


def _clicks_per_s(times_ps: Ints) -> float:
    return (times_ps.size - 1) * PS_PER_S / max(int(times_ps[-1]) - int(times_ps[0]), 1)


def _instants(values: ArrayLike, name: str) -> Ints:
    try:
        times = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be one flat array; join the detectors' arrays first") from None
    if times.ndim == 2 and 1 in times.shape:
        times = times.ravel()
    if times.ndim != 1:
        raise InputError(f"{name} must be one flat array of times, not one of shape {times.shape}")
    if not times.size:
        raise InputError(f"{name} is empty")
    if times.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold numbers of picoseconds, not {times.dtype}")
    if not (finite := np.isfinite(times)).all():
        raise InputError(f"{name}[{finite.argmin()}] is {times[finite.argmin()]}; remove such entries")
    largest = max(abs(times.min().item()), abs(times.max().item()))
    if largest > LATEST_TIME_PS:
        raise InputError(
            f"{name} reaches {largest:.3g} ps, past 106 days; subtract one start from both sides"
        )
    if times.dtype.kind == "f":
        step_ps = float(np.spacing(times.dtype.type(largest)))
        if step_ps > _COARSEST_FLOAT_PS:
            raise InputError(
                f"{name} holds {times.dtype} values, which at {largest:.3g} ps are "
                f"{format_duration(step_ps)} apart; load the times as int64"
            )
        times = np.rint(times)
    times_ps = times.astype(np.int64, copy=False)
    if (times_ps[1:] < times_ps[:-1]).any():
        times_ps = np.sort(times_ps)
    if _clicks_per_s(times_ps) > _MAX_CLICKS_PER_S:
        raise InputError(
            f"{name} has {times_ps.size} clicks within {format_duration(int(np.ptp(times_ps)))}, faster than "
            "any tagger counts. Times must be in picoseconds: multiply ns by 1000, and seconds by 10**12"
        )
    return times_ps


def _blocks(times_ps: Ints) -> Iterator[EventBlock]:
    for first in range(0, times_ps.size, _BLOCK_EVENTS):
        block_ps = times_ps[first : first + _BLOCK_EVENTS]
        yield EventBlock(block_ps, np.ones(block_ps.size, np.uint8), first, int(block_ps[-1]))
