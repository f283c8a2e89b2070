"""What a node's actors tell each other, and its host."""

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import Refusal


@attrs.frozen(kw_only=True, eq=False)
class PairBlock:
    """Pairs by rising index_a. The peer gets the same blocks, with its own times and detectors."""

    session: int
    """Indices are unambiguous within a session. A restart of either node begins a new one."""
    index_a: Ints
    index_b: Ints
    times_ps: Ints
    """On this node's clock, less the configured detector delays."""
    detectors: NDArray[np.uint8] = attrs.field(repr=False)
    """This node's. Key material."""
    residual_ps: Ints
    """B's time less the time that the clock model gives for A's click, and less `peak_ps`."""
    peak_ps: Ints = attrs.Factory(lambda self: np.zeros(self.index_a.size, np.int64), takes_self=True)
    """The delay of each pair's peak. 0 on a link with one peak."""


@attrs.frozen
class SessionBegan:
    session: int
    reason: str


@attrs.frozen
class Fault:
    """Something that went wrong, or came right again, as one sentence."""

    kind: str
    reason: str


Record = (
    SessionBegan
    | StateChanged
    | Searched
    | Locked
    | Refusal
    | ClockModel
    | ClockRow
    | PairBlock
    | Dropped
    | Fault
)


@attrs.frozen
class Ending:
    """How a session came to its proper end, with the same pairs on both sides."""

    stopped: bool
    """One of the nodes was told to stop, as opposed to a source running out."""
    refusal: Refusal | None
