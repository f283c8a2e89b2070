"""What a node's actors tell each other, and its host. The peer link's messages are in link_messages.py."""

from collections.abc import Mapping
from types import UnionType
from typing import Any

import attrs
import numpy as np
import trio
from numpy.typing import NDArray

from pairlock.actors.link_messages import FolderHoldings, FromLink
from pairlock.common.arrays import Ints
from pairlock.sync.delays.own import AppliedDelays
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import LinkPeak, Refusal
from pairlock.timetags.correction.corrector import CorrectedBlock
from pairlock.timetags.model.reports import CounterRestarted

# Records: from the synchronizer, through the clock-model holder, to the recorder and the host.


@attrs.frozen(kw_only=True, eq=False)
class PairBlock:
    """Pairs by rising index_a. The peer gets the same blocks, with its own times and detectors."""

    session: int
    """Indices are unambiguous within a session. A restart of either node or tagger begins a new one."""
    index_a: Ints
    index_b: Ints
    times_ps: Ints
    """On this node's clock, less the detector delays that were applied."""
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
class PeaksSeen:
    t_a_ps: int
    peaks: tuple[LinkPeak, ...]


@attrs.frozen
class ListsAgree:
    """The session has ended properly, and both nodes know that they have the same pairs."""


Entry = Record | PeaksSeen | ListsAgree
"""All that the run folder is told. A host is given the records only."""


# To the detector reader.


@attrs.frozen
class Stop:
    """Read no more, and finish with what has been read."""


@attrs.frozen
class Want:
    """Credit for so many more blocks."""

    blocks: int


@attrs.frozen
class LockChanged:
    is_locked: bool


@attrs.frozen
class NewDelays:
    delays_ps: Mapping[int, int]


@attrs.frozen
class Probe:
    """Does the recording last until this time?"""

    time_ps: int


@attrs.frozen
class Abandon:
    """Nothing more will be wanted, so the backlog is counted as lost."""


ToReader = Stop | Want | LockChanged | NewDelays | Probe | Abandon


# To the synchronizer.


@attrs.frozen
class Probed:
    time_ps: int
    reaches: bool


@attrs.frozen
class SourceEnded:
    """Nothing more will be read. The backlog is still to come."""

    error: Exception | None = None
    """Why the source failed, which stops the node as a signal would."""
    assumptions: tuple[str, ...] = ()
    """What was assumed about the data, in case there is no lock."""


@attrs.frozen
class Drained:
    """The last block has been handed over."""


FromReader = CorrectedBlock | CounterRestarted | Probed | SourceEnded | Drained
ToSynchronizer = FromReader | FromLink | Stop


# To the clock-model holder and the recorder, beside the entries.


@attrs.frozen
class Subscribe:
    """A stream for the host. The holder takes from it only to make room."""

    kind: type | UnionType
    sender: trio.MemorySendChannel[Any]
    receiver: trio.MemoryReceiveChannel[Any]
    is_lossless: bool


@attrs.frozen
class StopWaiting:
    """The node is stopping, so a slow host or disk may hold it up only this much longer."""

    after_s: float = 0.0


@attrs.frozen(kw_only=True)
class Totals:
    """The node's figures for the run folder, about once a second."""

    events: int = 0
    dropped: Mapping[str, int] = attrs.Factory(dict)
    singles_a_per_s: float | None = None
    singles_b_per_s: float | None = None
    learned_delays: str | None = None


@attrs.frozen
class CloseFolder:
    """Once the entries have ended."""

    outcome: str


ToHolder = Subscribe | StopWaiting | AppliedDelays
ToRecorder = Totals | FolderHoldings | StopWaiting | CloseFolder
