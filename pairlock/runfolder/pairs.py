"""Pairs as they are stored: structured arrays in numbered .npy files."""

import io
from collections import deque
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pairlock.common.errors import InputError
from pairlock.runfolder import layout
from pairlock.runfolder.disk import Disk, Finished

FILE_BYTES = 16_000_000
MAX_HELD_BYTES = 64_000_000

PairRecords = NDArray[np.void]


def pair_records(
    *,
    index_a: ArrayLike,
    index_b: ArrayLike,
    t_a_ps: ArrayLike | None = None,
    t_b_ps: ArrayLike | None = None,
    residual_ps: ArrayLike | None = None,
    detector_a: ArrayLike | None = None,
    detector_b: ArrayLike | None = None,
    session: int = 0,
) -> PairRecords:
    """One record a pair, with those columns that this site knows."""
    columns = [
        ("index_a", "<i8", index_a),
        ("index_b", "<i8", index_b),
        ("t_a_ps", "<i8", t_a_ps),
        ("t_b_ps", "<i8", t_b_ps),
        ("residual_ps", "<f4", residual_ps),
        ("session", "<u4", session),
        ("detector_a", "u1", detector_a),
        ("detector_b", "u1", detector_b),
    ]
    known = [column for column in columns if column[2] is not None]
    records = np.empty(np.size(index_a), [(name, kind) for name, kind, _ in known])
    for name, _, values in known:
        records[name] = values
    return records


def load_pair_file(path: Path, mmap_mode: Literal["r"] | None = None) -> PairRecords:
    try:
        records: PairRecords = np.load(path, mmap_mode)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None
    if not {"index_a", "index_b", "session"} <= set(records.dtype.names or ()):
        raise InputError(f"{path}: lacks index_a, index_b or session, so it is not a file of pairs")
    return records


class PairFiles:
    def __init__(self, disk: Disk, at_least_written: int) -> None:
        self._disk = disk
        self._file_bytes = min(FILE_BYTES, disk.max_bytes // 16) if disk.max_bytes else FILE_BYTES
        self._held: deque[PairRecords] = deque()
        self.held_bytes = 0
        # Detectors are raw key.
        (disk.folder / layout.PAIRS).mkdir(mode=0o700, exist_ok=True)
        # After a kill the last file is ahead of the summary; after a consumer has taken it, behind.
        last = layout.pair_files(disk.folder)[-1:]
        self.written = max([at_least_written, *(int(path.stem) + _count(path) for path in last)])

    @property
    def is_due(self) -> bool:
        return self.held_bytes >= self._file_bytes

    def earlier_files(self) -> Iterator[Finished]:
        for path in layout.pair_files(self._disk.folder):
            yield Finished(path, path.stat().st_size, "pairs", _count(path))

    def add(self, records: PairRecords) -> None:
        if self.held_bytes >= MAX_HELD_BYTES:
            self._disk.dropped["pairs_not_written"] += records.size
            return
        per_file = max(self._file_bytes // records.itemsize, 1)
        self._held.extend(records[start : start + per_file] for start in range(0, records.size, per_file))
        self.held_bytes += records.nbytes

    def flush(self) -> None:
        """Write what is held. What cannot be written stays held."""
        while self._held:
            self._write_file(self._next_batch())

    def abandon(self) -> None:
        if self._held:
            self._disk.dropped["pairs_not_written"] += sum(records.size for records in self._held)
            self._held.clear()
            self.held_bytes = 0

    def _next_batch(self) -> list[PairRecords]:
        batch, size_bytes = [], 0
        for records in takewhile(lambda records: records.dtype == self._held[0].dtype, self._held):
            batch.append(records)
            size_bytes += records.nbytes
            if size_bytes >= self._file_bytes:
                break
        return batch

    def _write_file(self, batch: list[PairRecords]) -> None:
        count = sum(records.size for records in batch)
        header = io.BytesIO()
        description = {"descr": batch[0].dtype.descr, "fortran_order": False, "shape": (count,)}
        np.lib.format.write_array_header_1_0(header, description)
        path = layout.pair_file(self._disk.folder, self.written)
        path.parent.mkdir(mode=0o700, exist_ok=True)
        data = (np.ascontiguousarray(records).view(np.uint8).data for records in batch)
        self._disk.write_whole(path, [header.getvalue(), *data])
        size_bytes = sum(self._held.popleft().nbytes for _ in batch)
        self.held_bytes -= size_bytes
        self.written += count
        self._disk.finish(Finished(path, header.tell() + size_bytes, "pairs", count))


def _count(path: Path) -> int:
    return load_pair_file(path, "r").size
