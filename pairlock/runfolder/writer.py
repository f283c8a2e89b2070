"""Writes a run folder, the same way for `track` and for a node."""

import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Self

import attrs

from pairlock.common.errors import InputError, PairlockError
from pairlock.common.units import PS_PER_S
from pairlock.runfolder import layout
from pairlock.runfolder.disk import Disk
from pairlock.runfolder.lines import LineFile
from pairlock.runfolder.pairs import PairFiles, PairRecords
from pairlock.runfolder.summary import RUNNING, Summary, json_ready, read_summary
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import Refusal, SearchPass
from pairlock.sync.settings import Side
from pairlock.sync.states import State

RATE_INTERVAL_PS = PS_PER_S // 5
MAX_DROP_REASONS = 100
BOTH_SIDES = "both"

_log = logging.getLogger(__name__)


class RunWriter:
    """Open one with `create` or `resume`. It blocks on the disk, and serves one thread at a time."""

    @classmethod
    def create(cls, folder: Path, *, inputs: Iterable[Path] = ()) -> Self:
        """Start a new folder for work on recordings. A write that fails is an error."""
        for path in inputs:
            source, target = path.resolve(), folder.resolve()
            if source.is_relative_to(target) or target.is_relative_to(source):
                raise InputError(f"{folder}: overlaps the input {path}; choose another folder")
        _refuse_earlier_run(folder)
        return cls(Disk(folder, max_bytes=None, durable=False), BOTH_SIDES, pair_file_s=0.0)

    @classmethod
    def resume(
        cls,
        folder: Path,
        *,
        side: Side,
        max_bytes: int | None = None,
        pair_file_s: float = 5.0,
        before_write: Callable[[], None] | None = None,
    ) -> Self:
        """Start or continue a node's folder. What the disk refuses is held, tried again, and then counted.

        A scenario fills the disk by raising OSError from `before_write`.
        """
        check_resumable(folder, side)
        return cls(
            Disk(folder, max_bytes=max_bytes, durable=True, before_write=before_write),
            side,
            pair_file_s=pair_file_s,
        )

    def __init__(self, disk: Disk, side: str, *, pair_file_s: float) -> None:
        self.folder = disk.folder
        self.fault: str | None = None
        """Why the disk is refusing writes, while it does."""
        self._is_live = side != BOTH_SIDES
        self._pair_file_s = pair_file_s
        self._next_pair_file_s: float | None = None
        self._last_rates: ClockRow | None = None
        self._last_rung: SearchPass | None = None
        self._totals: Counter[str] = Counter()
        self._state = str(State.COARSE_OFFSET)
        self._is_closed = False
        self._disk = disk
        try:
            self._open(side)
        except BaseException:
            self._disk.close()
            raise

    def _open(self, side: str) -> None:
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
        self._pairs = PairFiles(self._disk, self._before.totals.get("pairs", 0))
        line_file = partial(LineFile, self._disk, session=self._session or 0)
        self._clock = line_file(layout.CLOCK, "clock_rows", header=layout.header(layout.CLOCK_COLUMNS))
        self._rates = line_file(layout.RATES, "rate_rows", header=layout.header(layout.RATE_COLUMNS))
        self._events = line_file(layout.EVENTS, "log_events")
        self._line_files = (self._clock, self._rates, self._events)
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
    def is_backed_up(self) -> bool:
        """The disk is refusing writes, and a caller that can wait should hold back its pairs."""
        return self.fault is not None and self._pairs.is_due

    @property
    def next_session(self) -> int:
        return 0 if self._session is None else self._session + 1

    def begin_session(self, session: int, reason: str) -> None:
        """Indices and clocks start afresh. The number is on disk before any pair that bears it."""
        # Times start again too, so a clock file never holds two sessions.
        self._flush(self._pairs, self._clock, self._rates)
        for lines in (self._clock, self._rates):
            lines.abandon()
            with self._watching_the_disk():
                lines.rotate()
        for lines in self._line_files:
            lines.session = session
        self._session, self._last_rates = session, None
        self.event("session", reason)
        self._flush_all()

    def write(self, result: StateChanged | Searched | Locked | ClockRow | Dropped | Refusal) -> None:
        match result:
            case ClockRow():
                self._write_row(result)
            case StateChanged(state=state, reason=reason, t_a_ps=t_a_ps):
                self._state = str(state)
                self.event("state", reason, state=state, t_a_ps=t_a_ps)
            case Locked(lock=lock):
                self._totals["locks"] += 1
                self.event("lock", "confirmed", **attrs.asdict(lock, recurse=False))
            case Searched(rung=rung) if rung.share_done >= 1 and rung != self._last_rung:
                self._last_rung = rung
                self.event("search", "no lock in this pass", **attrs.asdict(rung))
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
        if self.fault or self._next_pair_file_s is None or now_s >= self._next_pair_file_s:
            self._next_pair_file_s = now_s + self._pair_file_s
            self._flush_all()
        else:
            self._flush(*self._line_files)

    def close(self, outcome: str = "finished") -> None:
        if self._is_closed:
            return
        self._is_closed = True
        try:
            self._flush(self._pairs, self._clock, self._rates)
        except PairlockError as error:
            outcome = f"failed: {error}"
            raise
        finally:
            for files in (self._pairs, self._clock, self._rates):
                files.abandon()
            self._disk.release_reserve()
            self.event("stopped", outcome)
            try:
                self._account(outcome)
            finally:
                self._disk.close()

    def _write_row(self, row: ClockRow) -> None:
        self._totals["clock_rows"] += 1
        self._clock.add(f"{row.t_a_ps},{row.offset_ps},{row.frequency:.12e},{row.sigma_ps:.4g},{row.state}")
        self._flush_if_due(self._clock)
        last = self._last_rates
        if last and last.state == row.state and 0 <= row.t_a_ps - last.t_a_ps < RATE_INTERVAL_PS:
            return
        self._last_rates = row
        figures = (f"{getattr(row, name):.6g}" for name in (layout.RATE_COLUMNS.names or ())[1:])
        self._rates.add(f"{row.t_a_ps},{','.join(figures)}")
        self._flush_if_due(self._rates)

    def _flush_if_due(self, files: PairFiles | LineFile) -> None:
        # A disk that has failed is tried again on the timer, not on every write.
        if files.is_due and self.fault is None:
            self._flush(files)

    def _flush_all(self) -> None:
        if self._flush(self._pairs, *self._line_files) and self.fault:
            self.fault = None
            _log.info("%s can be written again", self.folder)
            self.event("disk", "the folder can be written again")
        self._account(RUNNING)

    def _flush(self, *all_files: PairFiles | LineFile) -> bool:
        with self._watching_the_disk():
            for files in all_files:
                files.flush()
                self._disk.enforce_cap(sum(lines.size_bytes for lines in self._line_files))
            return True
        return False

    def _account(self, outcome: str) -> None:
        """Write the summary and the events, which must get through when nothing else does."""
        totals = Counter(self._before.totals)
        totals.update(self._totals)
        summary = attrs.evolve(
            self._before,
            session=self._session,
            runs=self._before.runs + 1,
            updated=_now(),
            outcome=outcome,
            state=self._state,
            totals={"locks": 0, "clock_rows": 0, **totals, "pairs": self._pairs.written},
            dropped=dict(Counter(self._before.dropped) + self._disk.dropped),
            details=self._details,
        )
        # Events use the reserve up for good, so they get only a part of it. The summary just borrows.
        has_room = self.fault is None or self._disk.release_reserve() or self._is_closed
        with self._watching_the_disk():
            self._store(summary)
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
    for name in (layout.SUMMARY, layout.CLOCK, layout.RATES, layout.EVENTS, layout.PAIRS):
        if (folder / name).exists():
            raise InputError(
                f"{folder}: already holds an earlier run ({name}), which is never overwritten; "
                "choose another folder"
            )


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
