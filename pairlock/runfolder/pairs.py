"""The numbered .npy files that hold the pairs."""

import contextlib
import io
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from pairlock.common.platform.files import make_private_folder
from pairlock.runfolder import layout
from pairlock.runfolder.agreement import Ledger
from pairlock.runfolder.disk import Disk, FinishedFile
from pairlock.runfolder.records import PairRecords, load_pair_file

FILE_BYTES = 16_000_000
MAX_HELD_BYTES = 64_000_000


class _HeldPairs(NamedTuple):
    records: PairRecords
    follows_on: bool
    """They are of the same session as those before, and none was lost in between."""


@attrs.frozen
class _OldestFile:
    pairs_before: int
    count: int
    session: int
    first_index_a: int


class PairFiles:
    def __init__(self, disk: Disk, at_least_written: int, ledger: Ledger | None) -> None:
        self._disk = disk
        self._ledger = ledger
        self._file_bytes = min(FILE_BYTES, disk.max_bytes // 16) if disk.max_bytes else FILE_BYTES
        self._held: deque[_HeldPairs] = deque()
        self._unbroken_session: int | None = None
        self._oldest: _OldestFile | None = None
        self.held_bytes = self.held_count = 0
        # Detectors are raw key.
        make_private_folder(disk.folder / layout.PAIRS)
        # After a kill the last file is ahead of the summary; after a consumer has taken it, behind.
        last = layout.pair_files(disk.folder)[-1:]
        self.written = max([at_least_written, *(int(path.stem) + _count(path) for path in last)])

    @property
    def is_due(self) -> bool:
        return self.held_bytes >= self._file_bytes

    def earlier_files(self) -> Iterator[FinishedFile]:
        for path in layout.pair_files(self._disk.folder):
            records = load_pair_file(path, "r")
            yield self._finished(path, path.stat().st_size, records.size, records[-1:])

    def add(self, records: PairRecords) -> None:
        if not records.size:
            return
        if self._ledger:
            self._ledger.given(records)
        if self.held_bytes >= MAX_HELD_BYTES:
            self._disk.dropped["pairs_not_written"] += records.size
            self._unbroken_session = None
            return
        session, per_file = int(records["session"][0]), max(self._file_bytes // records.itemsize, 1)
        for start in range(0, records.size, per_file):
            self._held.append(
                _HeldPairs(records[start : start + per_file], session == self._unbroken_session)
            )
            self._unbroken_session = session
        self.held_bytes += records.nbytes
        self.held_count += records.size

    def flush(self) -> None:
        """Write what is held. What cannot be written stays held."""
        while self._held:
            self._write_file(self._next_batch())
        if self._ledger:
            self._note_oldest()

    def abandon(self) -> None:
        if self._held:
            self._disk.dropped["pairs_not_written"] += self.held_count
            self._held.clear()
            self.held_bytes, self.held_count, self._unbroken_session = 0, 0, None

    def count_lost(self) -> int:
        """After the folder was deleted: the pairs that it held at the last flush, and does not now."""
        make_private_folder(self._disk.folder / layout.PAIRS)
        oldest, self._oldest = self._oldest, None
        if not (oldest and self._ledger):
            return 0
        left = 0
        for path in layout.pair_files(self._disk.folder):
            with contextlib.suppress(FileNotFoundError):
                left += _count(path)
        lost = max(self.written - oldest.pairs_before - left, 0)
        if lost:
            self._ledger.deleted_from(oldest.session, oldest.first_index_a)
            if self._held:
                self._held[0] = self._held[0]._replace(follows_on=False)
            else:
                self._unbroken_session = None
        return lost

    def _note_oldest(self) -> None:
        """Files before it were taken by a consumer or the cap, and are no loss if the folder goes."""
        folder, oldest = self._disk.folder, self._oldest
        if oldest and layout.pair_file(folder, oldest.pairs_before).exists():
            return
        # A listing can be long, and under a cap the oldest changes all the time.
        successor = oldest and layout.pair_file(folder, oldest.pairs_before + oldest.count)
        oldest = None
        for path in [successor] if successor and successor.exists() else layout.pair_files(folder):
            with contextlib.suppress(FileNotFoundError, IndexError):
                records = load_pair_file(path, "r")
                first = records[0]
                oldest = _OldestFile(
                    int(path.stem), records.size, int(first["session"]), int(first["index_a"])
                )
                break
        if not self._disk.was_deleted:
            self._oldest = oldest

    def _next_batch(self) -> list[PairRecords]:
        batch: list[PairRecords] = []
        size_bytes = 0
        for records, follows_on in self._held:
            if batch and (
                size_bytes >= self._file_bytes or not follows_on or records.dtype != batch[0].dtype
            ):
                break
            batch.append(records)
            size_bytes += records.nbytes
        return batch

    def _write_file(self, batch: list[PairRecords]) -> None:
        count = sum(records.size for records in batch)
        header = io.BytesIO()
        description = {"descr": batch[0].dtype.descr, "fortran_order": False, "shape": (count,)}
        np.lib.format.write_array_header_1_0(header, description)
        path = layout.pair_file(self._disk.folder, self.written)
        make_private_folder(path.parent)
        data = (np.ascontiguousarray(records).view(np.uint8).data for records in batch)
        self._disk.write_whole(path, [header.getvalue(), *data])
        if self._ledger:
            first, last = batch[0][0], batch[-1][-1]
            span = int(first["index_a"]), int(last["index_a"]) + 1
            self._ledger.written(int(first["session"]), *span, follows_on=self._held[0].follows_on)
        size_bytes = sum(self._held.popleft().records.nbytes for _ in batch)
        self.held_bytes -= size_bytes
        self.held_count -= count
        self.written += count
        self._disk.finish(self._finished(path, header.tell() + size_bytes, count, batch[-1][-1:]))

    def _finished(self, path: Path, size_bytes: int, count: int, last: PairRecords) -> FinishedFile:
        if not (self._ledger and last.size):
            return FinishedFile(path, size_bytes, "pairs", count)
        forget = partial(self._ledger.deleted_before, int(last["session"][0]), int(last["index_a"][0]) + 1)
        return FinishedFile(path, size_bytes, "pairs", count, forget)


def _count(path: Path) -> int:
    return load_pair_file(path, "r").size
