"""What a user may tell the synchronizer: physical limits, never tuning."""

from typing import Literal

import attrs

from pairlock.common.units import PS_PER_S

Side = Literal["a", "b"]
Method = Literal["joint", "paper"]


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
