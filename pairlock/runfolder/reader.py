"""Reads a run folder back, also while a node is writing it or after one was killed."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.documents import describe_missing
from pairlock.common.errors import InputError
from pairlock.runfolder import layout
from pairlock.runfolder.pairs import PairRecords, load_pair_file, pair_records
from pairlock.runfolder.summary import read_summary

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
        parts = [load_pair_file(path) for path in self.pair_files()]
        if not parts:
            return pair_records(index_a=[], index_b=[])
        if len({part.dtype for part in parts}) > 1:
            # What a node knows of a pair can change between runs, with the side that sends its times.
            fields = [set(part.dtype.names or ()) for part in parts]
            shared = [name for name in parts[0].dtype.names or () if all(name in own for own in fields)]
            parts = [part[shared] for part in parts]
        return np.concatenate(parts)

    def sessions(self) -> list[int]:
        """Those that have clock rows. Each has its own indices and its own relation of the clocks."""
        clock = self.path / layout.CLOCK
        sessions = set(map(layout.session_of, layout.rotated_files(clock)))
        if any(chunk.size for chunk in _chunks([clock], layout.CLOCK_COLUMNS)):
            sessions.add(self.summary.session or 0)
        return sorted(sessions)

    def clock(self, session: int | None = None) -> Rows:
        """The clock rows of one session, by default the latest that has any, in memory."""
        return np.concatenate([np.empty(0, layout.CLOCK_COLUMNS), *self.clock_chunks(session)])

    def clock_chunks(self, session: int | None = None) -> Iterator[Rows]:
        return _chunks(self._parts(layout.CLOCK, session), layout.CLOCK_COLUMNS)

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

    def _parts(self, name: str, session: int | None) -> list[Path]:
        session = max(self.sessions(), default=0) if session is None else session
        current = [self.path / name] if session == (self.summary.session or 0) else []
        return layout.rotated_files(self.path / name, session) + current


def _chunks(paths: list[Path], columns: np.dtype[np.void]) -> Iterator[Rows]:
    for path, first_number, lines in _line_chunks(paths):
        if first_number == 1 and lines.pop(0).strip() != layout.header(columns):
            raise InputError(f"{path}, line 1: expected the header {layout.header(columns)}")
        if not any(map(str.strip, lines)):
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
