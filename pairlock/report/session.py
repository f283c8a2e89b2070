"""Gathers what the report shows of one session, in bounded memory however long it ran."""

import contextlib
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
from pairlock.runfolder.pairs import PairRecords, load_pair_file
from pairlock.runfolder.reader import Rows, RunFolder
from pairlock.runfolder.summary import Summary
from pairlock.sync.results import StateChanged
from pairlock.sync.search.outcome import Lock, Refusal, SearchPass
from pairlock.sync.states import State

MAX_ROWS = 200_000
MAX_PAIRS = 2_000_000
MAX_STATE_CHANGES = 20_000
MAX_EVENTS = 200


@attrs.frozen(kw_only=True, eq=False)
class Session:
    number: int
    others: list[int]
    summary: Summary
    clock: Rows
    rates: Rows
    """Both thinned evenly if the session is long."""
    pairs: int
    pair_t_a_ps: Ints
    pair_residual_ps: Floats
    """Both of an even sample of the pairs."""
    changes: list[StateChanged]
    rungs: list[SearchPass]
    lock: Lock | None
    """The first."""
    locks: int
    refusal: Refusal | None
    events: list[dict[str, Any]]
    """The latest, of the whole folder."""

    @property
    def tracked(self) -> Rows:
        rows: Rows = self.clock[self.clock["state"] == State.TRACK]
        return rows

    @property
    def extent_ps(self) -> tuple[int, int]:
        times = [change.t_a_ps for change in self.changes if change.t_a_ps is not None]
        times += self.clock["t_a_ps"][[0, -1]].tolist() if self.clock.size else []
        start_ps = min(times, default=0)
        return start_ps, max([start_ps, *times, *(start_ps + rung.data_ps for rung in self.rungs)])


def read_session(folder: RunFolder, number: int | None) -> Session:
    with_rows, latest = folder.sessions(), folder.summary.session or 0
    if number is None:
        number = max(with_rows, default=latest)
    elif number not in (known := sorted({*with_rows, latest})):
        raise InputError(f"{folder.path}: has no session {number}; it has {', '.join(map(str, known[-20:]))}")
    clock = _thinned(folder.clock_chunks(number), layout.CLOCK_COLUMNS)
    pairs, t_a_ps, residual_ps = _sample_pairs(folder, number, clock)
    story = _Story()
    for event in folder.events():
        try:
            story.add(event, is_ours=(event.get("session") or 0) == number)
        except (cattrs.BaseValidationError, ValueError, TypeError):
            raise InputError(f"{folder.path / layout.EVENTS}: a {event['event']} event is damaged") from None
    return Session(
        number=number,
        others=[other for other in with_rows if other != number],
        summary=folder.summary,
        clock=clock,
        rates=_thinned(folder.rate_chunks(number), layout.RATE_COLUMNS),
        pairs=pairs,
        pair_t_a_ps=t_a_ps,
        pair_residual_ps=residual_ps,
        changes=list(story.changes),
        rungs=list(story.rungs),
        lock=story.lock,
        locks=story.locks,
        refusal=story.refusal,
        events=list(story.events),
    )


class _Story:
    """The events, turned back into the results that they were written from."""

    def __init__(self) -> None:
        self.changes: deque[StateChanged] = deque(maxlen=MAX_STATE_CHANGES)
        self.rungs: deque[SearchPass] = deque(maxlen=MAX_EVENTS)
        self.events: deque[dict[str, Any]] = deque(maxlen=MAX_EVENTS)
        self.lock: Lock | None = None
        self.locks = 0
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
        if not is_ours:
            return
        if kind == "state":
            self.changes.append(self._converter.structure(event, StateChanged))
        elif kind == "search":
            self.rungs.append(self._converter.structure(event, SearchPass))
        elif kind == "refusal":
            self.refusal = self._converter.structure(event, Refusal)
        elif kind == "lock":
            self.lock = self.lock or self._converter.structure(event, Lock)
            self.locks += 1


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


def _sample_pairs(folder: RunFolder, session: int, clock: Rows) -> tuple[int, Ints, Floats]:
    total = sum(records.size for records in _pair_files(folder, session))
    stride = max(math.ceil(total / MAX_PAIRS), 1)
    times, residuals = [np.empty(0, np.int64)], [np.empty(0)]
    seen = 0
    for records in _pair_files(folder, session):
        sample = records[-seen % stride :: stride]
        seen += records.size
        if "residual_ps" in (sample.dtype.names or ()) and clock.size:
            times.append(_on_clock_a(sample, clock))
            residuals.append(sample["residual_ps"].astype(np.float64))
    return total, np.concatenate(times), np.concatenate(residuals)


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
