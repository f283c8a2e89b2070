"""Reads a run folder back, also while a node is writing it or after one was killed."""

import contextlib
import functools
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.documents import describe_missing
from pairlock.common.errors import InputError
from pairlock.runfolder import layout
from pairlock.runfolder.agreement import Spans, is_within, read_session_file
from pairlock.runfolder.lines import header_of
from pairlock.runfolder.records import PairRecords, load_pair_file, pair_records, with_peaks
from pairlock.runfolder.summary import DetectorPairDelay, read_summary

__all__ = ["RunFolder"]

Rows = NDArray[np.void]

_CHUNK_BYTES = 1 << 22


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.exists():
            raise InputError(f"{self.path}: {describe_missing(self.path)}")
        if not (self.path / layout.SUMMARY).is_file():
            raise InputError(f"{self.path}: is not a run folder, since it holds no {layout.SUMMARY}")
        self.summary = read_summary(self.path / layout.SUMMARY)

    def pair_files(self) -> list[Path]:
        return layout.pair_files(self.path)

    def pairs(self) -> PairRecords:
        """Every pair, in memory. For a long run, go through `pair_files()` instead."""
        return _joined(self._pair_chunks())

    def agreed_spans(self, session: int) -> Spans | None:
        """The ranges of index_a in which the peer's folder has the same pairs. None until that is known."""
        if self.summary.side == layout.BOTH_SIDES:
            return ((0, np.iinfo(np.int64).max),)
        stored = read_session_file(self.path, session)
        return stored and stored[1]

    def agreed_pairs(self, session: int | None = None) -> PairRecords:
        """The pairs that the peer's folder is known to hold too, of one session or of all, in memory."""
        return _joined(self.agreed_pair_chunks(session))

    def agreed_pair_chunks(self, session: int | None = None) -> Iterator[PairRecords]:
        spans_of = functools.cache(self.agreed_spans)
        for records in self._pair_chunks():
            is_agreed = np.zeros(records.size, bool)
            for number in np.unique(records["session"]).tolist():
                if session in (None, number) and (spans := spans_of(number)):
                    is_agreed |= (records["session"] == number) & is_within(spans, records["index_a"])
            yield records[is_agreed]

    def sessions(self) -> list[int]:
        """Those that have clock rows. Each has its own indices and its own relation of the clocks."""
        clock = self.path / layout.CLOCK
        sessions = set(map(layout.session_of, layout.rotated_files(clock)))
        if any(chunk.size for chunk in _chunks([clock], _clock_columns([clock]))):
            sessions.add(self.summary.session or 0)
        return sorted(sessions)

    def clock(self, session: int | None = None) -> Rows:
        """The clock rows of one session, by default the latest that has any, in memory."""
        return np.concatenate([np.empty(0, self.clock_columns(session)), *self.clock_chunks(session)])

    def clock_chunks(self, session: int | None = None) -> Iterator[Rows]:
        parts = self._parts(layout.CLOCK, session)
        return _chunks(parts, _clock_columns(parts))

    def clock_columns(self, session: int | None = None) -> np.dtype[np.void]:
        """With those of a two-way link, if any row has them.

        In a row that does not, clock_offset_ps is 0 and the other three are NaN.
        """
        return _clock_columns(self._parts(layout.CLOCK, session))

    def singles(self, session: int | None = None) -> Rows:
        """Both sites' click rates, with or without a lock. A rate that was not known is NaN."""
        chunks = _chunks(self._parts(layout.SINGLES, session), layout.SINGLES_COLUMNS)
        return np.concatenate([np.empty(0, layout.SINGLES_COLUMNS), *chunks])

    def peaks(self, session: int | None = None) -> list[dict[str, Any]]:
        """The latest known, each with delay_ps, pairs_per_s and fwhm_ps. Version 1 stored none."""
        session, peaks = self._or_latest(session), []
        for event in self.events():
            if event["event"] in ("lock", "peaks") and (event.get("session") or 0) == session:
                peaks = event.get("peaks", [])
        return peaks

    def delay_table(self) -> list[DetectorPairDelay]:
        """Empty for a node, which knows only its own detectors."""
        try:
            return [DetectorPairDelay(**row) for row in self.summary.details.get("delay_table", [])]
        except TypeError:
            raise InputError(f"{self.path / layout.SUMMARY}: details.delay_table is damaged") from None

    def rate_chunks(self, session: int | None = None) -> Iterator[Rows]:
        return _chunks(self._parts(layout.RATES, session), layout.RATE_COLUMNS)

    def events(self) -> Iterator[dict[str, Any]]:
        current = self.path / layout.EVENTS
        for path, first_number, lines in _line_chunks([*layout.rotated_files(current), current]):
            for number, line in enumerate(lines, first_number):
                try:
                    event = json.loads(line)
                except (ValueError, RecursionError):
                    event = None
                if isinstance(event, dict) and {"event", "reason"} <= event.keys():
                    yield event
                elif line.strip():
                    raise InputError(f"{path}, line {number}: is damaged; expected one event as JSON")

    def _pair_chunks(self) -> Iterator[PairRecords]:
        for path in self.pair_files():
            with contextlib.suppress(FileNotFoundError):  # the disk cap or a consumer came first
                yield with_peaks(load_pair_file(path))

    def _or_latest(self, session: int | None) -> int:
        return max(self.sessions(), default=self.summary.session or 0) if session is None else session

    def _parts(self, name: str, session: int | None) -> list[Path]:
        session = self._or_latest(session)
        current = [self.path / name] if session == (self.summary.session or 0) else []
        return layout.rotated_files(self.path / name, session) + current


def _joined(chunks: Iterable[PairRecords]) -> PairRecords:
    parts = list(chunks)
    if not parts:
        return pair_records(index_a=[], index_b=[])
    if len({part.dtype for part in parts}) > 1:
        # What a node knows of a pair can change between runs, with the side that sends its times.
        fields = [set(part.dtype.names or ()) for part in parts]
        shared = [name for name in parts[0].dtype.names or () if all(name in own for own in fields)]
        parts = [part[shared] for part in parts]
    return np.concatenate(parts)


def _clock_columns(paths: list[Path]) -> np.dtype[np.void]:
    is_two_way = layout.header(layout.TWO_WAY_CLOCK_COLUMNS) in map(header_of, paths)
    return layout.TWO_WAY_CLOCK_COLUMNS if is_two_way else layout.CLOCK_COLUMNS


def _chunks(paths: list[Path], columns: np.dtype[np.void]) -> Iterator[Rows]:
    is_two_way, header = columns == layout.TWO_WAY_CLOCK_COLUMNS, ""
    for path, first_number, lines in _line_chunks(paths):
        header = lines.pop(0).strip() if first_number == 1 else header
        lines = [line for line in lines if not line.isspace()]
        if is_two_way and header == layout.header(layout.CLOCK_COLUMNS):
            lines = [line.rstrip() + layout.NO_TWO_WAY for line in lines]
        elif header != layout.header(columns):
            raise InputError(f"{path}, line 1: expected the header {layout.header(columns)}")
        if is_two_way:  # an integer cannot be NaN
            lines = [line.replace(layout.NO_TWO_WAY, ",0,nan,nan,nan") for line in lines]
        if not lines:
            continue
        try:
            yield np.loadtxt(lines, columns, delimiter=",", ndmin=1)
        except ValueError as error:
            raise InputError(f"{path}: is damaged after line {first_number}: {error}") from None


def _line_chunks(paths: list[Path]) -> Iterator[tuple[Path, int, list[str]]]:
    """Whole lines only: the last one may be half written."""
    for path in paths:
        try:
            file = path.open(encoding="utf-8-sig", errors="replace")
        except FileNotFoundError:  # the disk cap or a rotation came first
            continue
        with file:
            number, is_torn = 1, False
            while not is_torn and (lines := file.readlines(_CHUNK_BYTES)):
                is_torn = not lines[-1].endswith("\n")
                if whole := lines[: len(lines) - is_torn]:
                    yield path, number, whole
                number += len(lines)
