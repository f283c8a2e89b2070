"""Gathers what the report shows of one session, in bounded memory however long it ran."""

import contextlib
import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import cattrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.errors import InputError
from pairlock.runfolder import layout
from pairlock.runfolder.reader import Rows, RunFolder
from pairlock.runfolder.records import PairRecords, load_pair_file, with_peaks
from pairlock.runfolder.summary import DetectorPairDelay, Summary
from pairlock.sync.delays.learner import SAMPLE_PAIRS
from pairlock.sync.delays.link import learn_link
from pairlock.sync.results import StateChanged
from pairlock.sync.search.outcome import Lock, Refusal, SearchPass
from pairlock.sync.states import State

MAX_ROWS = 200_000
MAX_PAIRS = 2_000_000
MAX_STATE_CHANGES = 20_000
MAX_EVENTS = 200
MAX_PASSES_KEPT = 200
MAX_WARNINGS = 5

_STAGES = (State.FREQUENCY, State.REFINE, State.FINE_FIT)


@attrs.frozen(kw_only=True, eq=False)
class SessionData:
    number: int
    others: list[int]
    summary: Summary
    clock: Rows
    rates: Rows
    singles: Rows
    """All three thinned evenly if the session is long."""
    pairs: int
    pair_t_a_ps: Ints
    pair_residual_ps: Floats
    pair_peak_ps: Ints
    """All three of an even sample of the pairs."""
    delay_table: list[DetectorPairDelay]
    changes: list[StateChanged]
    passes: list[SearchPass]
    lock: Lock | None
    """The first."""
    locks: int
    warnings: list[str]
    """Those of every lock."""
    refusal: Refusal | None
    events: list[dict[str, Any]]
    """The latest, of the whole folder."""

    @property
    def tracked(self) -> Rows:
        rows: Rows = self.clock[self.clock["state"] == State.TRACK]
        return rows

    @property
    def two_way(self) -> Rows:
        """The clock rows that tell the clocks' offset from the path's delay."""
        if "path_delay_ps" not in (self.clock.dtype.names or ()):
            return self.clock[:0]
        rows: Rows = self.clock[np.isfinite(self.clock["path_delay_ps"])]
        return rows

    @property
    def pairs_per_sampled(self) -> float:
        return self.pairs / max(self.pair_residual_ps.size, 1)

    @property
    def ending(self) -> str | None:
        """Why the session ended, if the node went on to wait for another."""
        is_over = len(self.changes) > 1 and _has_no_place(self.changes[-1])
        return self.changes[-1].reason.removesuffix("; waiting") if is_over else None

    def state_spans(self) -> list[tuple[State, int, int]]:
        """Each state in turn, with its start and stop on A's clock."""
        start_ps, next_ps = self.extent_ps
        first = self.changes[0] if self.changes else None
        changes = self.changes[1:] if first and _has_no_place(first) else self.changes
        edges_ps = [next_ps]
        for change in reversed(changes):
            # The stages of an attempt run when all of its data is in, which is where the attempt ends.
            # What ends a session has no place in the data, and comes after all of it.
            if change.t_a_ps is not None and not (change.new_session or change.state in _STAGES):
                next_ps = change.t_a_ps
            edges_ps.append(next_ps)
        edges_ps = list(itertools.accumulate([start_ps, *reversed(edges_ps)], max))
        states = [first.state if first and _has_no_place(first) else State.COARSE_OFFSET]
        states += [change.state for change in changes]
        return list(zip(states, edges_ps, edges_ps[1:], strict=False))

    @property
    def extent_ps(self) -> tuple[int, int]:
        times = [each.t_a_ps for each in self.changes if each.t_a_ps is not None and not each.new_session]
        times += self.clock["t_a_ps"][[0, -1]].tolist() if self.clock.size else []
        start_ps = min(times, default=0)
        return start_ps, max([start_ps, *times, *(start_ps + each.data_ps for each in self.passes)])


def read_session(folder: RunFolder, number: int | None) -> SessionData:
    with_rows, latest = folder.sessions(), folder.summary.session or 0
    number = max(with_rows, default=latest) if number is None else number
    story = _Story()
    for event in folder.events():
        try:
            story.add(event, is_ours=(event.get("session") or 0) == number)
        except (cattrs.BaseValidationError, ValueError, TypeError):
            raise InputError(f"{folder.path / layout.EVENTS}: a {event['event']} event is damaged") from None
    if number not in (known := sorted({*with_rows, *story.sessions, latest})):
        raise InputError(f"{folder.path}: has no session {number}; it has {', '.join(map(str, known[-20:]))}")
    clock = _thinned(folder.clock_chunks(number), folder.clock_columns(number))
    pairs, t_a_ps, residual_ps, peak_ps = _sample_pairs(folder, number, clock)
    return SessionData(
        number=number,
        others=[other for other in known if other != number],
        summary=folder.summary,
        clock=clock,
        rates=_thinned(folder.rate_chunks(number), layout.RATE_COLUMNS),
        singles=_thinned([folder.singles(number)], layout.SINGLES_COLUMNS),
        pairs=pairs,
        pair_peak_ps=peak_ps,
        delay_table=folder.delay_table() or _learned_delay_table(folder, number),
        pair_t_a_ps=t_a_ps,
        pair_residual_ps=residual_ps,
        changes=list(story.changes),
        passes=story.passes,
        lock=story.lock,
        locks=story.locks,
        warnings=list(story.warnings),
        refusal=story.refusal,
        events=list(story.events),
    )


def shallowness(search_pass: SearchPass) -> tuple[bool, float]:
    """Sorts the finished pass that would have seen the faintest link first."""
    return search_pass.share_done < 1, search_pass.weakest_pairs_per_s


def _has_no_place(change: StateChanged) -> bool:
    """Between two sessions a counter may have restarted, so a time given there may belong to either."""
    return change.t_a_ps is None or change.new_session


class _Story:
    """The events, turned back into the results that they were written from."""

    def __init__(self) -> None:
        self.changes: deque[StateChanged] = deque(maxlen=MAX_STATE_CHANGES)
        self.passes: list[SearchPass] = []
        self.events: deque[dict[str, Any]] = deque(maxlen=MAX_EVENTS)
        self.lock: Lock | None = None
        self.locks = 0
        self.sessions: set[int] = set()
        self.warnings: deque[str] = deque(maxlen=MAX_WARNINGS)
        self.refusal: Refusal | None = None
        self._converter = cattrs.Converter()
        self._converter.register_structure_hook(
            float, lambda value, _: math.nan if value is None else float(value)
        )
        self._converter.register_structure_hook_func(
            lambda hint: hint in (Floats, Ints), lambda values, _: np.array(values, float)
        )

    def add(self, event: dict[str, Any], is_ours: bool) -> None:
        kind = event["event"]
        if kind not in ("search", "lock"):
            self.events.append(event)
        if kind == "session":
            self.sessions.add(int(event.get("session") or 0))
        if not is_ours:
            return
        if kind == "state":
            self.changes.append(self._converter.structure(event, StateChanged))
        elif kind == "search":
            self.passes.append(self._converter.structure(event, SearchPass))
            if len(self.passes) > 2 * MAX_PASSES_KEPT:
                # Hours without pairs bring many quick passes after the deep ones.
                older, latest = self.passes[:-MAX_PASSES_KEPT], self.passes[-MAX_PASSES_KEPT:]
                self.passes = sorted(older, key=shallowness)[: MAX_PASSES_KEPT // 2] + latest
        elif kind == "refusal":
            self.refusal = self._converter.structure(event, Refusal)
        elif kind == "lock":
            self.lock = self.lock or self._converter.structure(event, Lock)
            self.locks += 1
            self.warnings.extend(
                each for each in map(str, event.get("warnings", ())) if each not in self.warnings
            )


def _thinned(chunks: Iterable[Rows], columns: np.dtype[np.void]) -> Rows:
    """Every nth row and the last, with n doubled whenever too many have been kept."""
    kept = last = np.empty(0, columns)
    stride, seen = 1, 0
    for chunk in chunks:
        kept, last = np.concatenate([kept, chunk[-seen % stride :: stride]]), chunk[-1:]
        seen += chunk.size
        while kept.size > MAX_ROWS:
            kept, stride = kept[::2], 2 * stride
    return np.concatenate([kept, last]) if (seen - 1) % stride else kept


def _sample_pairs(folder: RunFolder, session: int, clock: Rows) -> tuple[int, Ints, Floats, Ints]:
    total = sum(records.size for records in _pair_files(folder, session))
    stride = max(math.ceil(total / MAX_PAIRS), 1)
    times, residuals, peaks = [np.empty(0, np.int64)], [np.empty(0)], [np.empty(0, np.int64)]
    seen = 0
    for records in _pair_files(folder, session):
        sample = with_peaks(records[-seen % stride :: stride])
        seen += records.size
        if "residual_ps" in (sample.dtype.names or ()) and clock.size:
            times.append(_on_clock_a(sample, clock))
            residuals.append(sample["residual_ps"].astype(np.float64))
            peaks.append(np.array(sample["peak_ps"]))
    return total, np.concatenate(times), np.concatenate(residuals), np.concatenate(peaks)


def _learned_delay_table(folder: RunFolder, session: int) -> list[DetectorPairDelay]:
    """For a folder that has both sides' detectors but no table: one of version 1, or of a run cut short."""
    records = next(_pair_files(folder, session), None)
    if records is None or not {"detector_a", "detector_b", "residual_ps"} <= set(records.dtype.names or ()):
        return []
    first = with_peaks(np.array(records[:SAMPLE_PAIRS]))
    learned = learn_link(first["detector_a"], first["detector_b"], first["residual_ps"], first["peak_ps"])
    return [DetectorPairDelay(**attrs.asdict(cell)) for cell in learned.table]


def _pair_files(folder: RunFolder, session: int) -> Iterator[PairRecords]:
    for path in folder.pair_files():
        with contextlib.suppress(FileNotFoundError):  # the disk cap of a running node came first
            records = load_pair_file(path, "r")
            if records.size and records["session"][0] == records["session"][-1]:
                yield records if records["session"][0] == session else records[:0]
            else:
                yield records[records["session"] == session]


def _on_clock_a(records: PairRecords, clock: Rows) -> Ints:
    """Bob's node stores only Bob's times."""
    if "t_a_ps" in (records.dtype.names or ()):
        return np.array(records["t_a_ps"])
    offset_ps = np.interp(records["t_b_ps"], clock["t_a_ps"] + clock["offset_ps"], clock["offset_ps"])
    return np.array(records["t_b_ps"] - np.rint(offset_ps).astype(np.int64))
