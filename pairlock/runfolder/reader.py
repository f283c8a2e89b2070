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

    def clock(self) -> Rows:
        """Every row of clock.csv and its rotated parts, in memory."""
        return np.concatenate([np.empty(0, layout.CLOCK_COLUMNS), *self.clock_chunks()])

    def clock_chunks(self) -> Iterator[Rows]:
        return self._chunks(layout.CLOCK, layout.CLOCK_COLUMNS)

    def rates(self) -> Rows:
        return np.concatenate([np.empty(0, layout.RATE_COLUMNS), *self.rate_chunks()])

    def rate_chunks(self) -> Iterator[Rows]:
        return self._chunks(layout.RATES, layout.RATE_COLUMNS)

    def events(self) -> Iterator[dict[str, Any]]:
        for path, first_number, lines in self._line_chunks(layout.EVENTS):
            for number, line in enumerate(lines, first_number):
                try:
                    event = json.loads(line)
                except (ValueError, RecursionError):
                    event = None
                if isinstance(event, dict) and {"event", "reason"} <= event.keys():
                    yield event
                elif line.strip():
                    raise InputError(f"{path}, line {number}: is damaged; expected one event as JSON")

    def _chunks(self, name: str, columns: np.dtype[np.void]) -> Iterator[Rows]:
        for path, first_number, lines in self._line_chunks(name):
            if first_number == 1 and lines.pop(0).strip().split(",") != list(columns.names or ()):
                raise InputError(f"{path}, line 1: expected the header {','.join(columns.names or ())}")
            if not any(map(str.strip, lines)):
                continue
            try:
                yield np.loadtxt(lines, columns, delimiter=",", ndmin=1)
            except ValueError as error:
                raise InputError(f"{path}: is damaged after line {first_number}: {error}") from None

    def _line_chunks(self, name: str) -> Iterator[tuple[Path, int, list[str]]]:
        for path in [*layout.rotated_files(self.path / name), self.path / name]:
            try:
                file = path.open(encoding="utf-8-sig", errors="replace")
            except FileNotFoundError:  # the disk cap or a rotation came first
                continue
            with file:
                number = 1
                while lines := file.readlines(_CHUNK_BYTES):
                    is_torn = not lines[-1].endswith("\n")
                    if whole := lines[: len(lines) - is_torn]:
                        yield path, number, whole
                    if is_torn:
                        break
                    number += len(lines)
