"""Folds the actors' reports into a node's status. It knows nothing that it was not told."""

from collections import Counter, deque
from collections.abc import Callable

import attrs

from pairlock.actors.reports import (
    HolderReport,
    JournalReport,
    LinkReport,
    PairsDelivered,
    ReaderReport,
    RecorderReport,
    SiteCondition,
    StatusReport,
    SynchronizerReport,
)
from pairlock.actors.source import MAX_LATENESS_S
from pairlock.node.monitoring.diagnosis import Symptoms, diagnose, headline
from pairlock.node.monitoring.recent_pairs import RecentPairs
from pairlock.node.monitoring.search_record import SearchRecord
from pairlock.node.status import STALE_S, TREND_STEP_S, LinkStatus, Status
from pairlock.sync.results import ClockRow, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import SIDES, Side
from pairlock.sync.states import State

TREND_POINTS = 240
PAIRS_AWAITED = 50
"""A faint link's tracker needs some pairs for each estimate, which may take longer than STALE_S."""
LONGEST_WAIT_S = 120.0
_LIT_MEMORY_S = 30.0
_PAUSE_MEMORY_S = 60.0
_PAUSE_MARGIN = 1.5


class StatusBoard:
    def __init__(self, side: Side, now_s: Callable[[], float], ships_times: bool = False) -> None:
        self._side = side
        self._now_s = now_s
        self._ships_times = ships_times
        self._started_s = self._changed_s = self._estimated_s = self._connected_s = now_s()
        self._reader, self._link, self._synchronizer = ReaderReport(), LinkReport(), SynchronizerReport()
        self._holder, self._recorder, self._journal = HolderReport(), RecorderReport(), JournalReport()
        self._change = StateChanged(state=State.COARSE_OFFSET, reason="", t_a_ps=None)
        self._lock: Lock | None = None
        self._row: ClockRow | None = None
        self._pauses: deque[tuple[float, float]] = deque(maxlen=4)
        self._searches = SearchRecord()
        self._lit_singles: dict[Side, float] = {}
        self._pairs = 0
        self._recent = RecentPairs()
        self._trend: deque[tuple[float, ...]] = deque(maxlen=TREND_POINTS)
        self._trend_steps = 0

    def fold(self, report: StatusReport) -> None:
        self._extend_trend()
        match report:
            case ClockRow():
                self._estimated(report)
            case PairsDelivered():
                self._pairs += report.residual_ps.size
                self._recent.add(report, self._now_s())
            case ReaderReport():
                self._reader = report
                self._see_light()
            case LinkReport():
                if not self._link.connected:
                    self._connected_s = self._now_s()
                self._link = report
                self._see_light()
            case SynchronizerReport():
                self._synchronizer = report
            case HolderReport():
                self._holder = report
            case RecorderReport():
                self._recorder = report
            case JournalReport():
                self._journal = report
            case StateChanged():
                self._enter(report)
            case Searched():
                self._searches.add(report.rung, self._now_s())
            case Locked():
                self._lock, self._row, self._estimated_s = report.lock, None, self._now_s()
                self._recent.clear()

    def snapshot(self) -> Status:
        self._extend_trend()
        now_s, state, link = self._now_s(), self._change.state, self._link
        searches = SearchRecord() if state is State.TRACK else self._searches
        pairs, singles_a, singles_b = zip(*self._trend, strict=True) if self._trend else ((), (), ())
        warnings = [
            link.key_warning,
            self._holder.delays_warning,
            *self._reader.warnings,
            *self._synchronizer.warnings,
        ]
        is_delivering = self._reader.condition.tagger == "delivering"
        status = Status(
            side=self._side,
            state=state,
            locked=self._is_locked(),
            reason=self._change.reason,
            uptime_s=now_s - self._started_s,
            state_age_s=now_s - self._changed_s,
            singles_a_per_s=self._singles_per_s("a"),
            singles_b_per_s=self._singles_per_s("b"),
            detectors_per_s=dict(sorted(self._reader.detectors_per_s.items())) if is_delivering else {},
            pairs_per_s=self._pairs_per_s(),
            events=self._reader.events,
            pairs=self._pairs,
            link=self._link_status(),
            search=searches.latest,
            deepest_search=searches.deepest,
            deepest_search_age_s=now_s - searches.deepest_ended_s if searches.deepest else None,
            queues=self._queues(),
            dropped=dict(Counter(self._journal.dropped) | Counter(self._recorder.dropped)),
            faults=dict(self._journal.faults),
            disk_fault=self._recorder.disk_fault,
            learned_delays=self._holder.learned_delays,
            delays_ps=dict(self._reader.delays_ps),
            warnings=tuple(filter(None, warnings)),
            trend_pairs_per_s=pairs if self._lit_singles or any(pairs) else (),
            trend_singles_a_per_s=singles_a,
            trend_singles_b_per_s=singles_b,
        )
        return self._diagnosed(self._with_estimate(status))

    def _enter(self, change: StateChanged) -> None:
        if self._change.state is State.TRACK or change.new_session:
            self._searches = SearchRecord()
        if change.state is State.COARSE_OFFSET:  # the next lock may be on other clocks
            self._lock = self._row = None
        if change.state is not State.TRACK:
            self._recent.clear()
        self._change, self._changed_s = change, self._now_s()

    def _see_light(self) -> None:
        self._searches.see_light([self._singles_per_s(side) for side in SIDES], self._now_s())

    def _estimated(self, row: ClockRow) -> None:
        now_s = self._now_s()
        if STALE_S / _PAUSE_MARGIN < (pause_s := now_s - self._estimated_s) < _PAUSE_MARGIN * MAX_LATENESS_S:
            self._pauses.append((now_s, pause_s))
        self._row, self._estimated_s = row, now_s

    def _is_locked(self) -> bool:
        estimate = self._row or self._lock
        if self._change.state is not State.TRACK or estimate is None:
            return False
        age_s = self._now_s() - self._estimated_s
        if age_s < STALE_S:
            return True
        sites = [site for side in SIDES if (site := self._site(side))]
        is_supplied = self._link.connected and all(site.tagger == "delivering" for site in sites)
        is_faint = age_s < LONGEST_WAIT_S and age_s * self._expected_per_s() < PAIRS_AWAITED
        return is_supplied and (is_faint or age_s < _PAUSE_MARGIN * self._usual_pause_s())

    def _usual_pause_s(self) -> float:
        """A tagger that hands its clicks over every few seconds brings estimates no more often."""
        recent_s = [pause_s for at_s, pause_s in self._pauses if self._now_s() - at_s < _PAUSE_MEMORY_S]
        return max(recent_s) if len(recent_s) > 1 else 0.0

    def _expected_per_s(self) -> float:
        """The last rows before a loss may have no pairs in them, which does not make the link a faint one."""
        return max(estimate.pairs_per_s for estimate in (self._row, self._lock) if estimate)

    def _site(self, side: Side) -> SiteCondition | None:
        if side == self._side:
            return self._reader.condition
        told = self._link.peer_condition
        if (told and told.tagger != "starting") or not self._link.connected:
            return told
        # Its times or the clock rows may come before its next word, and a peer of protocol 1 sends none.
        singles_per_s = self._synchronizer.peer_singles_per_s
        if singles_per_s is None and self._row and self._now_s() - self._estimated_s < STALE_S:
            singles_per_s = self._row.singles_a_per_s if side == "a" else self._row.singles_b_per_s
        if singles_per_s is not None:
            return SiteCondition(tagger="delivering", singles_per_s=singles_per_s)
        if told:
            return None if self._change.state is State.TRACK else told
        is_overdue = not self._ships_times and self._now_s() - self._connected_s >= STALE_S
        return SiteCondition(tagger="stalled") if is_overdue else None

    def _singles_per_s(self, side: Side) -> float | None:
        site = self._site(side)
        return site.singles_per_s if site else None

    def _pairs_per_s(self) -> float | None:
        if self._change.state is State.HOLDOVER:
            return 0.0
        estimate = self._row or self._lock
        return estimate.pairs_per_s if estimate and self._is_locked() else None

    def _extend_trend(self) -> None:
        steps = int((self._now_s() - self._started_s) / TREND_STEP_S)
        if steps == self._trend_steps:
            return
        rates = (self._pairs_per_s(), *map(self._singles_per_s, SIDES))
        self._trend.extend(
            [tuple(rate or 0.0 for rate in rates)] * min(steps - self._trend_steps, TREND_POINTS)
        )
        self._trend_steps = steps
        # The rows' own singles, since a lock outlasts its light by the tracker's lag.
        if (row := self._row) and row.state is State.TRACK and self._is_locked():
            for side, singles_per_s in zip(SIDES, (row.singles_a_per_s, row.singles_b_per_s), strict=True):
                lit = self._lit_singles.get(side, singles_per_s)
                self._lit_singles[side] = lit + (singles_per_s - lit) * TREND_STEP_S / _LIT_MEMORY_S

    def _link_status(self) -> LinkStatus:
        link, events = self._link, self._synchronizer.events_over_link
        times_bytes = link.bytes_sent if self._ships_times else link.bytes_received
        return LinkStatus(
            connected=link.connected,
            reason="" if link.connected else link.reason,
            peer=link.peer,
            ships_times=self._ships_times,
            session=link.session,
            protocol=link.protocol,
            round_trip_s=link.round_trip_s if link.connected else None,
            reconnections=link.reconnections,
            rekeys=link.rekeys,
            rejected_clients=link.rejected_clients,
            bytes_sent=link.bytes_sent,
            bytes_received=link.bytes_received,
            bits_per_event=8 * times_bytes / events if events else None,
        )

    def _queues(self) -> dict[str, float]:
        return {
            "source": self._reader.backlog_fill,
            "synchronizer": self._synchronizer.buffer_fill,
            "to_peer": self._link.outbox_fill,
            "from_peer": self._link.inbox_fill,
            "results": self._holder.results_fill,
            "recorder": self._recorder.records_fill,
        }

    def _with_estimate(self, status: Status) -> Status:
        """From the latest clock row, or from the lock until there is one."""
        row, lock = self._row, self._lock
        estimate = row or lock
        if estimate is None or status.state not in (State.TRACK, State.HOLDOVER):
            return status
        status = attrs.evolve(
            status,
            estimate_age_s=self._now_s() - self._estimated_s,
            offset_ps=estimate.offset_ps,
            frequency=estimate.frequency,
            sigma_frequency=estimate.sigma_frequency,
            **(attrs.asdict(estimate.two_way) if estimate.two_way else {}),
        )
        if row:
            status = attrs.evolve(
                status,
                t_a_ps=row.t_a_ps,
                sigma_offset_ps=row.sigma_ps,
                accidentals_per_s=row.accidentals_per_s,
                peak_fwhm_ps=row.peak_fwhm_ps,
                window_ps=row.window_ps,
            )
        elif lock:
            status = attrs.evolve(status, t_a_ps=lock.t_ref_ps, sigma_offset_ps=lock.sigma_offset_ps)
        if not status.locked:
            return status
        peaks = self._synchronizer.peaks or (lock.peaks if lock else ())
        histogram, shown = self._recent.histograms(status.window_ps or 0.0, peaks)
        return attrs.evolve(status, histogram=histogram, peaks=shown)

    def _diagnosed(self, status: Status) -> Status:
        symptoms = Symptoms(
            sites={side: self._site(side) for side in SIDES},
            lit_singles_per_s=self._lit_singles,
            has_searched=self._searches.has_failed,
            host_is_behind=self._holder.is_held_up,
        )
        troubles = diagnose(status, symptoms)
        line = headline(status, troubles)
        return attrs.evolve(
            status, troubles=troubles, headline=line, reason=status.reason if status.locked else line
        )
