"""What each actor says about itself. The node's log and status are made from these and nothing else.

A report that is named after an actor replaces that actor's last one. Totals count from the node's start.
"""

from collections.abc import Mapping
from typing import Literal

import attrs

from pairlock.common.arrays import Ints
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import LinkPeak
from pairlock.sync.states import State

TaggerState = Literal["starting", "delivering", "absent", "stalled", "ended"]

FAULT_KINDS = (
    "consumer",
    "counter",
    "disk",
    "key",
    "link",
    "listener",
    "refused",
    "session",
    "slow-peer",
    "source",
    "unconfirmed",
    "wrong-key",
)
LOSS_NAMES = (
    *(
        f"events_{side}_{cause}"
        for side in "ab"
        for cause in (
            "buffer_full",
            "counter_restarted",
            "lost_by_the_source",
            "missing_from_the_stream",
            "session_ended",
            "shed",
        )
    ),
    "pairs_in_peaks_unknown_to_the_peer",
    "pairs_not_written",
    "pairs_unconfirmed",
    "pairs_unread_by_host",
    "pairs_withheld",
    "records_unread_by_host",
)
"""What the actors themselves may drop. A source and a run folder add names of their own."""


@attrs.frozen
class Notice:
    """A sentence for the log and the run folder."""

    kind: str
    reason: str
    level: int
    is_fault: bool = False
    """It is counted, under its kind."""


@attrs.frozen
class Loss:
    """So many more of something were dropped."""

    name: str
    count: int


@attrs.frozen(kw_only=True)
class SiteCondition:
    """How one site's tagger is doing. The peer is told, so it says nothing about single detectors."""

    tagger: TaggerState = "starting"
    cause: str = ""
    """Why the tagger is absent."""
    singles_per_s: float | None = None
    """On the tagger's own time. None unless it is delivering."""


@attrs.frozen(kw_only=True)
class ReaderReport:
    """Twice a second, and when the tagger's state changes."""

    condition: SiteCondition = SiteCondition()
    detectors_per_s: Mapping[int, float] = attrs.Factory(dict)
    events: int = 0
    backlog_fill: float = 0.0
    complete_ps: int | None = None
    """How far this site's clock has been read."""
    delays_ps: Mapping[int, int] = attrs.Factory(dict)
    """As they are applied."""
    warnings: tuple[str, ...] = ()
    """Inputs that click twice, and corrections that cost many pairs. Each is also logged, once."""


@attrs.frozen(kw_only=True)
class LinkReport:
    """With each ping, and when a connection or a session begins or ends or a client is refused."""

    connected: bool = False
    reason: str = "waiting for the peer"
    """Why the link is down, when it is."""
    peer: str | None = None
    session: int | None = None
    protocol: int | None = None
    round_trip_s: float | None = None
    reconnections: int = 0
    rekeys: int = 0
    rejected_clients: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    outbox_fill: float = 0.0
    inbox_fill: float = 0.0
    peer_condition: SiteCondition | None = None
    """None while the link is down, and from a peer of protocol 1."""
    key_warning: str | None = None


@attrs.frozen(kw_only=True)
class SynchronizerReport:
    """Twice a second, and when a session ends."""

    buffer_fill: float = 0.0
    events_over_link: int = 0
    peer_singles_per_s: float | None = None
    """From the times that arrive, so only on the node that solves."""
    peaks: tuple[LinkPeak, ...] = ()
    warnings: tuple[str, ...] = ()
    """What holds now. Each is also logged, once."""


@attrs.frozen(kw_only=True)
class HolderReport:
    """Twice a second."""

    results_fill: float = 0.0
    is_held_up: bool = False
    """The host program has stopped reading a stream that loses nothing."""
    learned_delays: str | None = None
    """A line for the config's [source]."""
    delays_warning: str | None = None


@attrs.frozen(kw_only=True, eq=False)
class PairsDelivered:
    """One block of pairs, without its detectors."""

    residual_ps: Ints
    peak_ps: Ints


@attrs.frozen(kw_only=True)
class RecorderReport:
    """About once a second."""

    records_fill: float = 0.0
    disk_fault: str | None = None
    """Why the disk refuses writes, or that it hangs."""
    dropped: Mapping[str, int] = attrs.Factory(dict)
    """The run folder's own count, which takes in the journal's a little later."""


@attrs.frozen(kw_only=True)
class JournalReport:
    """The sums of the `Notice`s that were faults, and of every `Loss` and `Dropped`."""

    faults: Mapping[str, int] = attrs.Factory(dict)
    dropped: Mapping[str, int] = attrs.Factory(dict)


@attrs.frozen
class ModelHeld:
    """The clock-model holder's, whenever either changes."""

    state: State
    model: ClockModel | None
    """None unless tracking or in holdover."""


PassedOn = StateChanged | Searched | Locked | ClockRow | PairsDelivered
"""The clock-model holder reports each as it passes it on."""
StatusReport = (
    ReaderReport | LinkReport | SynchronizerReport | HolderReport | RecorderReport | JournalReport | PassedOn
)
Report = StatusReport | ModelHeld | Notice | Loss | Dropped
