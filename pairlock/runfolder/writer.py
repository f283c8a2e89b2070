"""Writes a run folder, the same way for `track` and for a node."""

import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import attrs

from pairlock.common.errors import InputError, PairlockError
from pairlock.common.units import PS_PER_S
from pairlock.runfolder import layout
from pairlock.runfolder.agreement import Holding, Ledger
from pairlock.runfolder.disk import Disk
from pairlock.runfolder.layout import BOTH_SIDES
from pairlock.runfolder.lines import LineFile
from pairlock.runfolder.pairs import PairFiles
from pairlock.runfolder.records import PairRecords
from pairlock.runfolder.summary import RUNNING, Summary, json_ready, read_summary
from pairlock.runfolder.tables import Tables
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import LinkPeak, Refusal, SearchPass
from pairlock.sync.settings import Side
from pairlock.sync.states import State

PEAKS_INTERVAL_PS = 60 * PS_PER_S
MAX_DROP_REASONS = 100

_log = logging.getLogger(__name__)


class RunWriter:
    """Open one with `create` or `resume`. It blocks on the disk, and serves one thread at a time."""

    @classmethod
    def create(cls, folder: Path, *, inputs: Iterable[Path] = (), two_way: bool = False) -> Self:
        """Start a new folder for work on recordings. A write that fails is an error."""
        for path in inputs:
            source, target = path.resolve(), folder.resolve()
            if source.is_relative_to(target) or target.is_relative_to(source):
                raise InputError(f"{folder}: overlaps the input {path}; choose another folder")
        _refuse_earlier_run(folder)
        disk = Disk(folder, max_bytes=None, durable=False)
        try:  # Of two that start at once, only one can make it.
            (folder / layout.EVENTS).touch(exist_ok=False)
        except FileExistsError:
            _refuse_earlier_run(folder)
        return cls(disk, BOTH_SIDES, pair_file_s=0.0, two_way=two_way)

    @classmethod
    def resume(
        cls,
        folder: Path,
        *,
        side: Side,
        max_bytes: int | None = None,
        pair_file_s: float = 5.0,
        before_write: Callable[[], None] | None = None,
        two_way: bool = False,
    ) -> Self:
        """Start or continue a node's folder. What the disk refuses is held, tried again, and then counted.

        A scenario fills the disk by raising OSError from `before_write`.
        """
        check_resumable(folder, side)
        return cls(
            Disk(folder, max_bytes=max_bytes, durable=True, before_write=before_write),
            side,
            pair_file_s=pair_file_s,
            two_way=two_way,
        )

    def __init__(self, disk: Disk, side: str, *, pair_file_s: float, two_way: bool = False) -> None:
        self.folder = disk.folder
        self.fault: str | None = None
        """Why the disk is refusing writes, while it does."""
        self.times_remade = 0
        """How often the folder was found deleted, and made again."""
        self.holdings: tuple[Holding, ...] = ()
        """What the folder held of the sessions before this one when it began, for the peer."""
        self._is_live = side != BOTH_SIDES
        self._pair_file_s = pair_file_s
        self._next_pair_file_s: float | None = None
        self._peaks: tuple[int, Sequence[LinkPeak]] | None = None
        self._logged_peaks: tuple[int, Sequence[LinkPeak]] | None = None
        self._last_pass: SearchPass | None = None
        self._totals: Counter[str] = Counter()
        self._state = str(State.COARSE_OFFSET)
        self._is_closed = False
        self._disk = disk
        try:
            self._open(side, two_way)
        except BaseException:
            self._disk.close()
            raise

    def _open(self, side: str, two_way: bool) -> None:
        path = self.folder / layout.SUMMARY
        self._before = read_summary(path) if path.exists() else Summary(side=side, started=_now())
        self._details = dict(self._before.details)
        self._session = self._before.session if self._is_live else 0
        # The summary comes first, since it is what marks the folder as ours.
        if not path.exists():
            try:
                self._store(self._before)
            except OSError as error:
                raise PairlockError(f"cannot write to {self.folder}: {error.strerror}") from None
        self._ledger = Ledger(self._disk)
        if self._before.format_version == 1 and "pairs_not_written" not in self._before.dropped:
            self._ledger.adopt_latest_session()
        ledger = self._ledger if self._is_live else None
        self._pairs = PairFiles(self._disk, self._before.totals.get("pairs", 0), ledger)
        self._tables = Tables(self._disk, self._before.session, two_way=two_way)
        self._events = LineFile(self._disk, layout.EVENTS, "log_events", session=self._session or 0)
        self._line_files = (*self._tables.files, self._events)
        if self._disk.max_bytes is not None:
            earlier = [file for files in (self._pairs, *self._line_files) for file in files.earlier_files()]
            for file in sorted(earlier, key=lambda file: (file.path.stat().st_mtime_ns, file.path)):
                self._disk.finish(file)
        was_killed = self._before.runs and self._before.outcome == RUNNING
        self.event("started", "the run before this one was cut short" if was_killed else "a new run")
        self._flush_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is None:
            self.close()
        else:
            self.close(f"failed: {error}" if isinstance(error, Exception) else "interrupted")

    @property
    def dropped(self) -> dict[str, int]:
        """What this run has dropped, by reason."""
        return dict(self._disk.dropped)

    @property
    def pairs_held(self) -> int:
        """Taken, but not yet on the disk. Another thread may ask, while a write hangs."""
        return self._pairs.held_count

    @property
    def is_backed_up(self) -> bool:
        """The disk is refusing writes, and a caller that can wait should hold back its pairs."""
        return self.fault is not None and self._pairs.is_due

    @property
    def next_session(self) -> int:
        return 0 if self._session is None else self._session + 1

    def begin_session(self, session: int, reason: str) -> None:
        """Indices and clocks start afresh. The number is on disk before any pair that bears it."""
        self._log_peaks()
        self._flush(self._pairs, *self._tables.files)
        self._tables.begin_session(session)
        self._session = self._events.session = session
        self._peaks = self._logged_peaks = self._last_pass = None
        self.holdings = self._ledger.begin(session)
        self.event("session", reason)
        self._flush_all()

    def end_session(self) -> None:
        """The session has come to its proper end, in which both nodes were given the same pairs."""
        self._ledger.complete(self._session or 0)
        self._flush_all()

    def record_agreement(self, peers_holdings: Iterable[Holding]) -> None:
        """Compare `holdings` with the peer's, which does the same with the same two."""
        held = {holding.session: holding.spans for holding in self.holdings}
        for session, spans in self._ledger.agree(self.holdings, peers_holdings).items():
            reason = f"the peer holds all of this folder's pairs of session {session}"
            if spans != held[session]:
                reason = f"the peer lacks some of this folder's pairs of session {session}"
                _log.warning("%s; RunFolder.agreed_pairs() gives those that both hold", reason)
            self.event("agreement", reason, of_session=session, index_a_spans=spans)
        self._flush(self._ledger, self._events)

    def write(self, result: StateChanged | Searched | Locked | ClockRow | Dropped | Refusal) -> None:
        match result:
            case ClockRow():
                self._totals["clock_rows"] += 1
                self._write_row(result)
            case StateChanged():
                self._state = str(result.state)
                self.event("state", **attrs.asdict(result))
            case Locked(lock=lock):
                self._totals["locks"] += 1
                self._peaks = self._logged_peaks = None
                self.event("lock", "confirmed", **attrs.asdict(lock, recurse=False))
            case Searched(rung=latest) if latest.share_done >= 1 and latest != self._last_pass:
                self._last_pass = latest
                self.event("search", "no lock in this pass", **attrs.asdict(latest))
            case Refusal():
                self.event("refusal", **attrs.asdict(result, recurse=False))
            case Dropped(side=side, reason=reason, count=count):
                self.count_dropped(f"events_{side}_{reason}", count)
                self.event("dropped", **attrs.asdict(result))

    def write_pairs(self, records: PairRecords) -> None:
        """Takes the array over, and stamps the session into it."""
        records["session"] = self._session or 0
        self._pairs.add(records)
        self._flush_if_due(self._pairs)

    def write_peaks(self, t_a_ps: int, peaks: Sequence[LinkPeak]) -> None:
        """Call at any rate. Logs when a peak comes or goes, each minute if there are several, and last."""
        if not peaks:
            return
        self._peaks = (t_a_ps, peaks)
        logged_ps, logged = self._logged_peaks or (t_a_ps, ())
        if len(peaks) != len(logged):
            self._log_peaks()
        elif len(peaks) > 1 and t_a_ps - logged_ps >= PEAKS_INTERVAL_PS:
            self._log_peaks(with_histograms=False)

    def write_singles(
        self, elapsed_s: float, singles_a_per_s: float | None, singles_b_per_s: float | None
    ) -> None:
        """Call about once a second, with or without a lock, on any steady clock."""
        self._tables.add_singles(elapsed_s, singles_a_per_s, singles_b_per_s)
        self._flush_if_due(*self._tables.files)

    def event(self, kind: str, reason: str, **details: Any) -> None:
        line = {"time": _now(), "session": self._session, "event": kind, "reason": reason, **details}
        self._events.add(json.dumps(json_ready(line)))
        self._flush_if_due(self._events)

    def count_dropped(self, reason: str, count: int) -> None:
        name = re.sub(r"\W+", "_", reason.lower()).strip("_")
        if count:
            has_room = name in self._disk.dropped or len(self._disk.dropped) < MAX_DROP_REASONS
            self._disk.dropped[name if has_room else "other"] += int(count)

    def set_totals(self, **totals: int) -> None:
        """Running totals of this run. The summary adds those of earlier runs."""
        for name, total in totals.items():
            self._totals[name] = int(total)

    def note(self, **details: Any) -> None:
        self._details |= json_ready(details)

    def flush(self, now_s: float) -> None:
        """Call about once a second, with any steady clock. Pairs and the summary follow at their own pace."""
        if (
            self.fault
            or self._disk.was_deleted
            or self._next_pair_file_s is None
            or now_s >= self._next_pair_file_s
        ):
            self._next_pair_file_s = now_s + self._pair_file_s
            self._flush_all()
        else:
            self._flush(*self._line_files)

    def close(self, outcome: str = "finished") -> None:
        if self._is_closed:
            return
        self._is_closed = True
        try:
            self._log_peaks()
            self._flush(self._pairs, *self._tables.files, self._ledger)
        except PairlockError as error:
            outcome = f"failed: {error}"
            raise
        finally:
            for files in (self._pairs, *self._tables.files):
                files.abandon()
            self._disk.release_reserve()
            self.event("stopped", outcome)
            try:
                self._account(outcome)
            finally:
                self._disk.close()

    def _write_row(self, row: ClockRow) -> None:
        if self._tables.needs_wider_columns(row):
            self._flush(self._tables.clock)
            self._tables.widen_columns()
        self._tables.add_clock_row(row)
        self._flush_if_due(*self._tables.files)

    def _log_peaks(self, *, with_histograms: bool = True) -> None:
        if self._peaks and self._peaks is not self._logged_peaks:
            t_a_ps, peaks = self._logged_peaks = self._peaks
            count = f"{len(peaks)} peaks" if len(peaks) > 1 else "one peak"
            stored = json_ready(peaks)
            if not with_histograms:
                stored = [{key: peak[key] for key in peak if key != "histogram"} for peak in stored]
            self.event("peaks", count, t_a_ps=t_a_ps, peaks=stored)

    def _flush_if_due(self, *all_files: PairFiles | LineFile) -> None:
        for files in all_files:
            # A disk that has failed is tried again on the timer, not on every write.
            if files.is_due and self.fault is None:
                self._flush(files)

    def _flush_all(self) -> None:
        if self._flush(self._pairs, self._ledger, *self._line_files) and self.fault:
            self.fault = None
            _log.info("%s can be written again", self.folder)
            self.event("disk", "the folder can be written again")
        self._account(RUNNING)

    def _flush(self, *all_files: PairFiles | LineFile | Ledger) -> bool:
        with self._watching_the_disk():
            self._restore_if_deleted()
            for files in all_files:
                files.flush()
                self._disk.enforce_cap(sum(lines.size_bytes for lines in self._line_files))
            return True
        return False

    def _restore_if_deleted(self) -> None:
        if not self._disk.was_deleted:
            return
        self._disk.make_again()
        for lines in self._line_files:
            lines.look_again()
        self._ledger.save_all_again()
        before = self._summary(RUNNING)
        gone = sum(count for name, count in before.dropped.items() if name.startswith("clock_rows_"))
        rows = max(before.totals["clock_rows"] - gone - self._tables.clock.count_lines(), 0)
        pairs = self._pairs.count_lost()
        self.count_dropped("pairs_deleted_with_folder", pairs)
        self.count_dropped("clock_rows_deleted_with_folder", rows)
        self._store(self._summary(RUNNING))
        self.times_remade += 1
        reason = f"{self.folder} was deleted or moved, with {pairs:,} pairs; it has been made again"
        _log.warning("%s", reason)
        self.event("disk", reason)

    def _summary(self, outcome: str) -> Summary:
        totals = Counter(self._before.totals)
        totals.update(self._totals)
        return attrs.evolve(
            self._before,
            format_version=layout.FORMAT_VERSION,
            session=self._session,
            runs=self._before.runs + 1,
            updated=_now(),
            outcome=outcome,
            state=self._state,
            totals={"locks": 0, "clock_rows": 0, **totals, "pairs": self._pairs.written},
            dropped=dict(Counter(self._before.dropped) + self._disk.dropped),
            details=self._details,
        )

    def _account(self, outcome: str) -> None:
        """Write the summary and the events, which must get through when nothing else does."""
        # Events use the reserve up for good, so they get only a part of it. The summary just borrows.
        has_room = self.fault is None or self._disk.release_reserve() or self._is_closed
        with self._watching_the_disk():
            self._restore_if_deleted()
            self._store(self._summary(outcome))
            if has_room:
                self._events.flush()
        self._disk.fill_reserve()

    def _store(self, summary: Summary) -> None:
        text = json.dumps(attrs.asdict(summary), indent=2) + "\n"
        self._disk.write_whole(self.folder / layout.SUMMARY, [text.encode()])

    @contextmanager
    def _watching_the_disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            is_new, self.fault = self.fault is None, f"cannot write to {self.folder}: {error.strerror}"
            if not self._is_live:
                raise PairlockError(self.fault) from None
            if is_new:
                _log.warning("%s; holding what fits in memory, and trying again", self.fault)
                self.event("disk", self.fault)


def check_resumable(folder: Path, side: Side) -> None:
    """Refuse a folder that a node of this side cannot continue."""
    if not (folder / layout.SUMMARY).exists():
        _refuse_earlier_run(folder)
    elif (owner := read_summary(folder / layout.SUMMARY).side) != side:
        whose = "`pairlock track`" if owner == BOTH_SIDES else "the other side's node"
        raise InputError(f"{folder}: holds a run of {whose}; choose another folder")


def _refuse_earlier_run(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; name a folder for the run")
    for name in (layout.SUMMARY, layout.CLOCK, layout.RATES, layout.SINGLES, layout.EVENTS, layout.PAIRS):
        if (folder / name).exists():
            raise InputError(
                f"{folder}: already holds an earlier run ({name}), which is never overwritten; "
                "choose another folder"
            )


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
