"""The one snapshot of a node that feeds every view."""

import attrs

from pairlock.sync.search.outcome import SearchPass
from pairlock.sync.settings import Side
from pairlock.sync.states import State

__all__ = ["Histogram", "LinkStatus", "PeakStatus", "Status", "Trouble"]

STATUS_VERSION = 1
TREND_STEP_S = 0.5
STALE_S = 3.0
"""An estimate that is older than this is no lock, unless the link is one that gives them seldom."""


@attrs.frozen(kw_only=True)
class LinkStatus:
    connected: bool = False
    reason: str = ""
    """Why the link is down, when it is."""
    peer: str | None = None
    ships_times: bool = False
    """This node sends its timestamps, and the peer does the mathematics."""
    session: int | None = None
    round_trip_s: float | None = None
    reconnections: int = 0
    rekeys: int = 0
    rejected_clients: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    bits_per_event: float | None = None
    protocol: int | None = None
    """The version that the two nodes speak."""


@attrs.frozen(kw_only=True)
class Histogram:
    """Recent pairs by their residual, in equal bins across the coincidence window."""

    half_width_ps: float
    counts: tuple[int, ...]


@attrs.frozen(kw_only=True)
class PeakStatus:
    delay_ps: int
    """From the offset, in B's clock."""
    pairs_per_s: float
    fwhm_ps: float
    histogram: Histogram | None = None


TROUBLE_KINDS = ("no-tagger", "no-peer", "disk", "consumer", "no-light", "no-pairs", "behind")


@attrs.frozen
class Trouble:
    """Something that is wrong now."""

    kind: str
    """One of TROUBLE_KINDS."""
    side: Side | None
    """Where. None if it lies between the sites."""
    text: str


@attrs.frozen(kw_only=True)
class Status:
    """How a node is doing. A figure that is not known at present is None."""

    version: int = STATUS_VERSION
    side: Side
    state: State
    locked: bool
    """Tracking, with an estimate that is current: not so while the link or a source has stalled."""
    reason: str
    """While locked, how the lock came about. Otherwise the headline."""
    uptime_s: float
    state_age_s: float
    t_a_ps: int | None = None
    """The instant of A's clock that the offset and the frequency hold for."""
    estimate_age_s: float | None = None
    """How long ago they arrived."""
    offset_ps: int | None = None
    sigma_offset_ps: float | None = None
    frequency: float | None = None
    sigma_frequency: float | None = None
    singles_a_per_s: float | None = None
    singles_b_per_s: float | None = None
    pairs_per_s: float | None = None
    accidentals_per_s: float | None = None
    peak_fwhm_ps: float | None = None
    window_ps: float | None = None
    events: int = 0
    pairs: int = 0
    link: LinkStatus = LinkStatus()
    search: SearchPass | None = None
    queues: dict[str, float] = attrs.Factory(dict)
    """How full each is, from 0 to 1."""
    dropped: dict[str, int] = attrs.Factory(dict)
    faults: dict[str, int] = attrs.Factory(dict)
    disk_fault: str | None = None
    learned_delays: str | None = None
    """A line for the config's [source]."""
    histogram: Histogram | None = None
    trend_pairs_per_s: tuple[float, ...] = ()
    """The pair rate at steps of TREND_STEP_S, oldest first."""
    headline: str = ""
    """What is wrong now and at which site, or that nothing is."""
    troubles: tuple[Trouble, ...] = ()
    """The one to mend first comes first."""
    warnings: tuple[str, ...] = ()
    """What deserves attention, although the link may work."""
    detectors_per_s: dict[int, float] = attrs.Factory(dict)
    """The click rate of each of this site's detectors."""
    delays_ps: dict[int, int] = attrs.Factory(dict)
    """The delays that are being taken out of this site's detectors."""
    deepest_search: SearchPass | None = None
    """Of the passes that have failed on the present light, the one that would find the faintest link."""
    deepest_search_age_s: float | None = None
    peaks: tuple[PeakStatus, ...] = ()
    clock_offset_ps: int | None = None
    """On a two-way link, the offset without the path."""
    sigma_clock_offset_ps: float | None = None
    path_delay_ps: float | None = None
    sigma_path_delay_ps: float | None = None
    trend_singles_a_per_s: tuple[float, ...] = ()
    trend_singles_b_per_s: tuple[float, ...] = ()

    def singles_per_s(self, side: Side) -> float | None:
        return self.singles_a_per_s if side == "a" else self.singles_b_per_s
