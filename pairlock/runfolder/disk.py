"""A run folder as storage: held by one process, written atomically, kept under a cap."""

import contextlib
import errno
import os
from collections import Counter, deque
from collections.abc import Callable, Iterable
from pathlib import Path

import attrs

from pairlock.common.errors import InputError
from pairlock.common.platform.files import move
from pairlock.common.platform.locks import LockFile
from pairlock.runfolder import layout

_UNFINISHED = ".unfinished"
_RESERVE = ".reserve"
_RESERVE_BYTES = 1 << 16


@attrs.frozen
class FinishedFile:
    """A file that will not grow any more."""

    path: Path
    size_bytes: int
    holds: str
    """What its records are called in the counts, such as "pairs"."""
    records: int
    on_deleted: Callable[[], None] = lambda: None


class Disk:
    def __init__(
        self,
        folder: Path,
        *,
        max_bytes: int | None,
        durable: bool,
        before_write: Callable[[], None] | None = None,
    ) -> None:
        """`durable` is for a node, whose data cannot be made again and whose folder is used more than once.

        It guards against a power cut, a full disk and a second process.
        """
        self.folder = folder
        self.max_bytes = max_bytes
        self.dropped: Counter[str] = Counter()
        self.before_write = before_write or (lambda: None)
        self._durable = durable
        self._finished: deque[FinishedFile] = deque()
        self._finished_bytes = 0
        folder.mkdir(parents=True, exist_ok=True)
        try:
            self._lock = LockFile(folder / layout.LOCK) if durable else None
        except BlockingIOError:
            raise InputError(
                f"{folder}: is in use by another pairlock process; stop that one, or choose another folder"
            ) from None

    def close(self) -> None:
        self.release_reserve()
        if self._lock:
            self._lock.release()

    @property
    def was_deleted(self) -> bool:
        """A node's folder has been deleted, emptied or moved since it was last written."""
        return self._durable and not (self._is_ours and os.path.lexists(self.folder / layout.SUMMARY))

    @property
    def _is_ours(self) -> bool:
        return self._lock is None or self._lock.is_in_place

    def make_again(self) -> None:
        self.before_write()
        self.folder.mkdir(parents=True, exist_ok=True)
        if self._lock and not self._lock.is_in_place:
            self._lock.release()
            try:
                self._lock = LockFile(self.folder / layout.LOCK)
            except BlockingIOError:
                raise OSError(
                    errno.EBUSY, "it was deleted, and another process has taken its place"
                ) from None
        self._finished = deque(file for file in self._finished if file.path.exists())
        self._finished_bytes = sum(file.size_bytes for file in self._finished)

    def write_whole(self, path: Path, parts: Iterable[bytes | memoryview]) -> None:
        """The file appears whole or not at all."""
        self.before_write()
        unfinished = self.folder / _UNFINISHED
        try:
            with unfinished.open("wb") as file:
                file.writelines(parts)
                if self._durable:
                    file.flush()
                    os.fsync(file.fileno())
            move(unfinished, path)
        except OSError:
            with contextlib.suppress(OSError):
                unfinished.unlink()
            raise

    def release_reserve(self) -> bool:
        """Free the space that is set aside for reporting a full disk on that disk. Is most of it left?"""
        reserve = self.folder / _RESERVE
        if not self._is_ours:
            return False
        try:
            size_bytes = reserve.stat().st_size
            reserve.unlink()
        except OSError:
            return False
        return size_bytes > _RESERVE_BYTES // 2

    def fill_reserve(self) -> None:
        if self._durable and self._is_ours:
            with contextlib.suppress(OSError), (self.folder / _RESERVE).open("ab", buffering=0) as reserve:
                reserve.write(bytes(max(_RESERVE_BYTES - reserve.tell(), 0)))

    def finish(self, file: FinishedFile) -> None:
        """Queue a file for deletion, should the cap need its space."""
        if self.max_bytes is not None:
            self._finished.append(file)
            self._finished_bytes += file.size_bytes

    def enforce_cap(self, growing_bytes: int) -> None:
        if self.max_bytes is None:
            return
        allowed_bytes = self.max_bytes - growing_bytes - 2 * _RESERVE_BYTES
        while self._finished and self._finished_bytes > allowed_bytes:
            oldest = self._finished[0]
            with contextlib.suppress(FileNotFoundError):  # a consumer has taken it: nothing is lost
                oldest.path.unlink()
                self.dropped[f"{oldest.holds}_deleted_by_disk_cap"] += oldest.records
                oldest.on_deleted()
            self._finished.popleft()
            self._finished_bytes -= oldest.size_bytes
