"""A text file that grows by whole lines, and rotates."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import attrs

from pairlock.common.platform.files import move
from pairlock.runfolder import layout
from pairlock.runfolder.disk import Disk, FinishedFile

ROTATE_BYTES = 32_000_000
MAX_HELD_BYTES = 8_000_000
_BATCH_BYTES = 1 << 18
_MAX_HEADER_BYTES = 1000


class LineFile:
    def __init__(self, disk: Disk, name: str, holds: str, *, session: int, header: str = "") -> None:
        self.session = session
        """Names the file when it is rotated."""
        self.header = header and (header_of(disk.folder / name) or header)
        """An existing file keeps its own."""
        self._disk = disk
        self._path = disk.folder / name
        self._holds = holds
        self._ended_in_session: int | None = None
        self._rotate_bytes = min(ROTATE_BYTES, disk.max_bytes // 32) if disk.max_bytes else ROTATE_BYTES
        self._held = bytearray()
        self.size_bytes = _cut_torn_line(self._path)

    @property
    def is_due(self) -> bool:
        return len(self._held) >= min(_BATCH_BYTES, self._rotate_bytes)

    def earlier_files(self) -> Iterator[FinishedFile]:
        return map(self._finished, layout.rotated_files(self._path))

    def add(self, line: str) -> None:
        if len(self._held) < MAX_HELD_BYTES:
            self._held += f"{line}\n".encode()
        else:
            self._disk.dropped[f"{self._holds}_not_written"] += 1

    def flush(self) -> None:
        """Write what is held. If that fails, it stays held and the file stays as it was."""
        if self._ended_in_session is not None:
            self._rotate(self._ended_in_session)
            self._ended_in_session = None
        if self.size_bytes and not self._held:
            return
        if self.size_bytes >= self._rotate_bytes:
            # On Windows, a file that is open in another program grows until it can be renamed.
            with contextlib.suppress(PermissionError):
                self._rotate(self.session)
        self._disk.before_write()
        # Opened anew each time, so that a file which someone has moved away starts again.
        with self._path.open("ab", buffering=0) as file:
            self.size_bytes = file.tell()
            header = f"{self.header}\n" if self.header and not self.size_bytes else ""
            unwritten = memoryview(header.encode() + self._held)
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

    def start_anew(self, header: str | None = None) -> None:
        """The next line begins a new file. What is still held belongs to the old one, and is lost."""
        self.abandon()
        self.header = header or self.header
        if self._ended_in_session is None:
            self._ended_in_session = self.session

    def count_lines(self) -> int:
        """In all of its files and in memory, without headers."""
        paths = [*layout.rotated_files(self._path), *filter(Path.exists, [self._path])]
        return sum(self._finished(path).records for path in paths) + self._held.count(b"\n")

    def look_again(self) -> None:
        self.size_bytes = _cut_torn_line(self._path)

    def _rotate(self, session: int) -> None:
        with contextlib.suppress(FileNotFoundError):
            if (finished := self._finished(self._path)).records:
                rotated = layout.next_rotated_file(self._path, session)
                move(self._path, rotated)
                self._disk.finish(attrs.evolve(finished, path=rotated))
            else:
                self._path.unlink()
        self.size_bytes = 0

    def _finished(self, path: Path) -> FinishedFile:
        text = path.read_bytes()
        return FinishedFile(path, len(text), self._holds, max(text.count(b"\n") - bool(self.header), 0))


def header_of(path: Path) -> str:
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            line = file.readline(_MAX_HEADER_BYTES)
    except FileNotFoundError:
        return ""
    return line.strip() if line.endswith("\n") else ""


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
