"""What the synchronizer hands back to its host."""

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.sync.search.outcome import LinkPeak, Lock, Peak, SearchPass, TwoWay
from pairlock.sync.settings import Side
from pairlock.sync.states import State


@attrs.frozen(kw_only=True)
class StateChanged:
    state: State
    reason: str
    t_a_ps: int | None
    """Where in the data. None before there is any."""
    new_session: bool = False
    """A node's session begins in this state. Every other change is a move in `states.TRANSITIONS`."""


@attrs.frozen(kw_only=True)
class Searched:
    """A piece of the search ended without a lock."""

    rung: SearchPass


@attrs.frozen(kw_only=True)
class Locked:
    lock: Lock

    @property
    def peaks(self) -> tuple[LinkPeak, ...]:
        """By rising delay from the lock's offset."""
        return self.lock.peaks


@attrs.frozen(kw_only=True)
class ClockRow:
    """The smoothed clock relation at one instant. Rows come in time order."""

    t_a_ps: int
    offset_ps: int
    frequency: float
    sigma_ps: float
    state: State
    sigma_frequency: float
    singles_a_per_s: float
    singles_b_per_s: float
    pairs_per_s: float
    accidentals_per_s: float
    peak_fwhm_ps: float
    window_ps: float
    two_way: TwoWay | None = None


@attrs.frozen(kw_only=True, eq=False)
class Pairs:
    """Clicks that belong together, by rising index_a. No event is ever in two pairs."""

    index_a: Ints
    index_b: Ints
    t_a_ps: Ints
    t_b_ps: Ints
    residual_ps: Floats
    """B's time less the time that the smoothed model gives for A's click, and less `peak_ps`."""
    peak_ps: Ints = attrs.Factory(lambda pairs: np.zeros(len(pairs.index_a), np.int64), takes_self=True)
    """The delay of each pair's peak from the offset. 0 on a link with one peak."""


@attrs.frozen(kw_only=True)
class Dropped:
    """Events that left the buffer without a chance to be paired."""

    side: Side
    first_index: int
    count: int
    reason: str


Result = StateChanged | Searched | Locked | ClockRow | Pairs | Dropped


@attrs.frozen(kw_only=True)
class Statistics:
    """How the synchronizer is doing now. Totals count from its start."""

    state: State
    reason: str
    locks: int
    pairs: int
    events_a: int
    events_b: int
    dropped_a: int
    dropped_b: int
    buffer_fill: float
    """The fuller side's share of its limit."""
    singles_a_per_s: float
    singles_b_per_s: float
    pairs_per_s: float
    """With the accidentals taken off. Zero unless tracking."""
    accidentals_per_s: float
    peak_fwhm_ps: float | None
    window_ps: float | None
    peak: Peak | None = attrs.field(eq=False, repr=False)
    """The coincidence histogram of the last second or so, while tracking."""
    rung: SearchPass | None
    """How far the search has come, while there is one."""
    peaks: tuple[LinkPeak, ...] = ()
    """The peaks that are followed now, by rising delay from the offset."""
    warnings: tuple[str, ...] = ()
    """What the user should know about the link now, in whole sentences."""
