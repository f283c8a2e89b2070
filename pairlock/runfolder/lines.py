"""A text file that grows by whole lines, and rotates."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from pairlock.runfolder import layout
from pairlock.runfolder.disk import Disk, Finished

ROTATE_BYTES = 32_000_000
MAX_HELD_BYTES = 8_000_000
_BATCH_BYTES = 1 << 18


class LineFile:
    def __init__(self, disk: Disk, name: str, holds: str, *, session: int, header: str = "") -> None:
        self.session = session
        """Names the file when it is rotated."""
        self._disk = disk
        self._path = disk.folder / name
        self._holds = holds
        self._header = f"{header}\n".encode() if header else b""
        self._rotate_bytes = min(ROTATE_BYTES, disk.max_bytes // 32) if disk.max_bytes else ROTATE_BYTES
        self._held = bytearray()
        self.size_bytes = _cut_torn_line(self._path)

    @property
    def is_due(self) -> bool:
        return len(self._held) >= min(_BATCH_BYTES, self._rotate_bytes)

    def earlier_files(self) -> Iterator[Finished]:
        return map(self._finished, layout.rotated_files(self._path))

    def add(self, line: str) -> None:
        if len(self._held) < MAX_HELD_BYTES:
            self._held += f"{line}\n".encode()
        else:
            self._disk.dropped[f"{self._holds}_not_written"] += 1

    def flush(self) -> None:
        """Write what is held. If that fails, it stays held and the file stays as it was."""
        if self.size_bytes and not self._held:
            return
        if self.size_bytes >= self._rotate_bytes:
            self.rotate()
        self._disk.before_write()
        # Opened anew each time, so that a file which someone has moved away starts again.
        with self._path.open("ab", buffering=0) as file:
            self.size_bytes = file.tell()
            unwritten = memoryview((b"" if self.size_bytes else self._header) + self._held)
            try:
                while unwritten:
                    unwritten = unwritten[file.write(unwritten) :]
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(self.size_bytes)
                raise
            self.size_bytes = file.tell()
        self._held.clear()

    def abandon(self) -> None:
        if self._held:
            self._disk.dropped[f"{self._holds}_not_written"] += self._held.count(b"\n")
            self._held.clear()

    def rotate(self) -> None:
        if self.size_bytes > len(self._header):
            with contextlib.suppress(FileNotFoundError):
                rotated = self._path.rename(layout.next_rotated_file(self._path, self.session))
                self._disk.finish(self._finished(rotated))
            self.size_bytes = 0

    def _finished(self, path: Path) -> Finished:
        text = path.read_bytes()
        return Finished(path, len(text), self._holds, text.count(b"\n") - bool(self._header))


def _cut_torn_line(path: Path) -> int:
    """Remove the half line that a kill or a power cut may have left, and return the file's size."""
    try:
        text = path.read_bytes()
    except FileNotFoundError:
        return 0
    whole_bytes = text.rfind(b"\n") + 1
    if whole_bytes < len(text):
        with path.open("r+b") as file:
            file.truncate(whole_bytes)
    return whole_bytes
