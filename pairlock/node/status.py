"""The one snapshot of a node that feeds every view, and the board that keeps it up to date."""

from collections import deque
from collections.abc import Callable, Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S
from pairlock.sync.results import ClockRow, Searched, StateChanged
from pairlock.sync.search.outcome import SearchPass
from pairlock.sync.settings import Side
from pairlock.sync.states import State

__all__ = ["Histogram", "LinkStatus", "PeakStatus", "Status", "Trouble"]

STATUS_VERSION = 1
TREND_STEP_S = 0.5
TREND_POINTS = 240
HISTOGRAM_BINS = 48
HISTOGRAM_AGE_S = 5.0
HISTOGRAM_PAIRS = 20_000
SINGLES_SPAN_PS = PS_PER_S // 2
STALE_S = 3.0
"""Rates that are older than this are not shown as if they were current."""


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


class _SinglesMeter:
    """A click rate on the tagger's own time, so that a burst of delivery does not show as light."""

    def __init__(self) -> None:
        self._start_ps: int | None = None
        self._count = 0
        self._rate_per_s: float | None = None
        self._seen_s = -np.inf

    def add(self, count: int, complete_ps: int, now_s: float) -> None:
        self._seen_s = now_s
        self._count += count
        if self._start_ps is None or complete_ps < self._start_ps:
            self._start_ps, self._count = complete_ps, 0
        elif (span_ps := complete_ps - self._start_ps) >= SINGLES_SPAN_PS:
            self._rate_per_s = self._count * PS_PER_S / span_ps
            self._start_ps, self._count = complete_ps, 0

    def rate_per_s(self, now_s: float) -> float | None:
        return self._rate_per_s if now_s - self._seen_s < STALE_S else None


class StatusBoard:
    def __init__(self, side: Side, now_s: Callable[[], float]) -> None:
        self._side = side
        self._now_s = now_s
        self._started_s = self._changed_s = self._row_s = now_s()
        self._change = StateChanged(
            state=State.COARSE_OFFSET, reason="waiting for clicks from both sides", t_a_ps=None
        )
        self._row: ClockRow | None = None
        self._rung: SearchPass | None = None
        self._singles = {"a": _SinglesMeter(), "b": _SinglesMeter()}
        self._events = self._pairs = 0
        self._residuals: deque[tuple[float, Floats]] = deque()
        self._residuals_held = 0
        self._trend: deque[float] = deque(maxlen=TREND_POINTS)
        self._trend_steps = 0

    def observe(self, result: StateChanged | Searched | ClockRow) -> None:
        self._extend_trend()
        match result:
            case StateChanged():
                self._change, self._changed_s = result, self._now_s()
                if result.state is State.COARSE_OFFSET:  # the next lock may be on other clocks
                    self._row = None
            case Searched():
                self._rung = result.rung
            case ClockRow():
                self._row, self._row_s = result, self._now_s()

    def observe_events(self, side: Side, count: int, complete_ps: int) -> None:
        self._events += count if side == self._side else 0
        self._singles[side].add(count, complete_ps, self._now_s())

    def observe_pairs(self, residual_ps: ArrayLike) -> None:
        self._pairs += np.size(residual_ps)
        newest = np.asarray(residual_ps)[-HISTOGRAM_PAIRS:].astype(np.float64)
        if newest.size:
            self._residuals.append((self._now_s(), newest))
            self._residuals_held += newest.size
        self._forget_old_residuals()

    def snapshot(
        self,
        *,
        link: LinkStatus,
        queues: Mapping[str, float],
        dropped: Mapping[str, int],
        faults: Mapping[str, int],
        disk_fault: str | None = None,
        learned_delays: str | None = None,
    ) -> Status:
        self._extend_trend()
        now_s, state = self._now_s(), self._change.state
        has_model = state in (State.TRACK, State.HOLDOVER)
        status = Status(
            side=self._side,
            state=state,
            locked=state is State.TRACK and self._fresh_row() is not None,
            reason=self._change.reason,
            uptime_s=now_s - self._started_s,
            state_age_s=now_s - self._changed_s,
            singles_a_per_s=self._singles_per_s("a"),
            singles_b_per_s=self._singles_per_s("b"),
            pairs_per_s=self._pairs_per_s(),
            events=self._events,
            pairs=self._pairs,
            link=link,
            search=None if state is State.TRACK else self._rung,
            queues=dict(queues),
            dropped=dict(dropped),
            faults=dict(faults),
            disk_fault=disk_fault,
            learned_delays=learned_delays,
            histogram=self._histogram(),
            trend_pairs_per_s=tuple(self._trend),
        )
        if self._row is None or not has_model:
            return status
        return attrs.evolve(
            status,
            t_a_ps=self._row.t_a_ps,
            estimate_age_s=now_s - self._row_s,
            offset_ps=self._row.offset_ps,
            sigma_offset_ps=self._row.sigma_ps,
            frequency=self._row.frequency,
            sigma_frequency=self._row.sigma_frequency,
            accidentals_per_s=self._row.accidentals_per_s,
            peak_fwhm_ps=self._row.peak_fwhm_ps,
            window_ps=self._row.window_ps,
        )

    def _fresh_row(self) -> ClockRow | None:
        return self._row if self._now_s() - self._row_s < STALE_S else None

    def _singles_per_s(self, side: Side) -> float | None:
        """The node that ships its times never sees the peer's clicks, but the clock rows tell their rate."""
        counted, row = self._singles[side].rate_per_s(self._now_s()), self._fresh_row()
        if counted is not None or row is None:
            return counted
        return row.singles_a_per_s if side == "a" else row.singles_b_per_s

    def _pairs_per_s(self) -> float | None:
        if self._change.state is State.HOLDOVER:
            return 0.0
        row = self._fresh_row()
        return row.pairs_per_s if row and self._change.state is State.TRACK else None

    def _extend_trend(self) -> None:
        steps = int((self._now_s() - self._started_s) / TREND_STEP_S)
        if self._row or self._trend:
            self._trend.extend([self._pairs_per_s() or 0.0] * min(steps - self._trend_steps, TREND_POINTS))
        self._trend_steps = steps

    def _forget_old_residuals(self) -> None:
        while self._residuals:
            seen_s, oldest = self._residuals[0]
            is_spare = self._residuals_held - oldest.size >= HISTOGRAM_PAIRS
            if not is_spare and self._now_s() - seen_s < HISTOGRAM_AGE_S:
                return
            self._residuals_held -= self._residuals.popleft()[1].size

    def _histogram(self) -> Histogram | None:
        self._forget_old_residuals()
        if not self._residuals or self._row is None or not self._row.window_ps > 0:
            return None
        residual_ps = np.concatenate([residuals for _, residuals in self._residuals])
        half_width_ps = max(self._row.window_ps / 2, float(np.quantile(np.abs(residual_ps), 0.995)))
        counts, _ = np.histogram(residual_ps, HISTOGRAM_BINS, (-half_width_ps, half_width_ps))
        return Histogram(half_width_ps=half_width_ps, counts=tuple(counts.tolist()))
