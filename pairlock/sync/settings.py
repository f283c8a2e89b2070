"""What a user may tell the synchronizer: physical limits, never tuning."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Literal, get_args

import attrs

from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, PS_PER_S, PS_PER_UNIT, format_duration

Side = Literal["a", "b"]
Method = Literal["joint", "paper"]

SIDES: tuple[Side, Side] = ("a", "b")
MAX_FREQUENCY = 0.01

_DURATION_LIMITS_PS = {
    "offset_ps": (-MAX_TIME_PS, MAX_TIME_PS),
    "max_offset_ps": (0, PS_PER_UNIT["h"]),
    "window_ps": (1, 10 * PS_PER_UNIT["us"]),
    "lag_ps": (20 * PS_PER_UNIT["ms"], 60 * PS_PER_S),
    "buffer_ps": (PS_PER_S, PS_PER_UNIT["d"]),
}


@attrs.frozen(kw_only=True)
class Settings:
    offset_ps: int = 0
    """Where to centre the search: B's reading less A's, roughly, when the data starts."""
    max_offset_ps: int = PS_PER_S // 2
    max_frequency: float = 250e-6
    method: Method = "joint"
    """"paper" stops the ladder at its first rung, the single correlation."""
    threads: int | None = None
    """Threads for a search. By default, one a core."""
    window_ps: int | None = None
    """Full width of the coincidence window. By default it follows the measured peak."""
    lag_ps: int = PS_PER_S
    """The longest that pairs and clock rows wait for later data to smooth them."""
    buffer_ps: int = 60 * PS_PER_S
    """Data kept on each side while it cannot be paired yet."""
    buffer_events: int = 48_000_000
    """The same limit as a count, at 8 bytes an event."""

    def __attrs_post_init__(self) -> None:
        for name, (lowest, highest) in _DURATION_LIMITS_PS.items():
            if not (name == "window_ps" and self.window_ps is None):
                _check_whole(name, getattr(self, name), lowest, highest, format_duration)
        _check_whole("buffer_events", self.buffer_events, 10_000, 10**10, str)
        if self.threads is not None:
            _check_whole("threads", self.threads, 1, 1024, str)
        if not (isinstance(self.max_frequency, Real) and 0 <= self.max_frequency <= MAX_FREQUENCY):
            raise InputError(
                f"max_frequency is {self.max_frequency!r}; it must be a ratio from 0 to {MAX_FREQUENCY:g}"
                " (250 ppm is 250e-6)"
            )
        if self.method not in get_args(Method):
            raise InputError(f"method is {self.method!r}; it must be 'joint' or 'paper'")
        if self.buffer_ps < 2 * self.lag_ps:
            raise InputError(
                f"the buffer ({format_duration(self.buffer_ps)}) must hold at least twice the lag"
                f" ({format_duration(self.lag_ps)})"
            )


def _check_whole(name: str, value: int, lowest: int, highest: int, show: Callable[[int], str]) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} is {value!r}; it must be an integer")
    if not lowest <= value <= highest:
        raise InputError(
            f"{name.removesuffix('_ps')} is {show(value)}; it must be from {show(lowest)} to {show(highest)}"
        )
