"""Where events come from, and how to read them."""

import os
import shlex
import shutil
from pathlib import Path

import attrs

from pairlock.common.address import Address
from pairlock.common.documents import describe_missing
from pairlock.common.errors import InputError
from pairlock.common.platform.pipes import is_windows_pipe
from pairlock.timetags.model.read_options import STANDARD_INPUT as STANDARD_INPUT
from pairlock.timetags.model.read_options import ReadOptions, describe_path
from pairlock.timetags.model.read_options import parse_unit_ps as parse_unit_ps

__all__ = ["ReadOptions", "SourceSpec"]


@attrs.frozen(kw_only=True)
class SourceSpec(ReadOptions):
    """Where a node's events come from: exactly one of `path`, `command` and `tcp`."""

    path: Path | None = attrs.field(default=None, converter=attrs.converters.optional(Path))
    """A file, a folder, a FIFO, or "-" for standard input."""
    follow: bool = False
    """Carry on past the end: wait for a file or a folder to grow, for a FIFO's next writer, and so on."""
    command: tuple[str, ...] | None = None
    """A program and its arguments. It writes events to its standard output."""
    tcp: str | None = None
    """The "host:port" of a server that streams events."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        given = [key for key in ("path", "command", "tcp") if getattr(self, key) is not None]
        if len(given) != 1:
            has = " and ".join(given) or "none"
            raise InputError(f"a source needs exactly one of path, command and tcp, but it has {has}")
        if self.command is not None and (isinstance(self.command, str) or not self.command):
            raise InputError('command must be a list of arguments, such as ["readevents7", "-a1", "-X"]')
        if self.follow and self.path == STANDARD_INPUT:
            raise InputError("follow does not apply to standard input, which ends only once")
        if self.tcp is not None:
            try:
                Address.parse(self.tcp)
            except InputError as error:
                raise InputError(f"tcp: {error}") from None

    def describe(self) -> str:
        if self.command is not None:
            return shlex.join(self.command)
        return f"tcp {self.tcp}" if self.path is None else describe_path(self.path)

    def check(self) -> None:
        """Refuse a source that cannot work, without starting a program or consuming a pipe."""
        if self.command is not None and shutil.which(self.command[0]) is None:
            raise InputError(f"{self.command[0]}: there is no such program on PATH, or it is not executable")
        if self.path is None or self.path == STANDARD_INPUT or is_windows_pipe(self.path):
            return
        needed = self.path.parent if self.follow and not self.path.exists() else self.path
        if not os.access(needed, os.R_OK):
            cause = "permission denied" if needed.exists() else describe_missing(needed)
            raise InputError(f"{needed}: {cause}")
        if not self.follow and (self.path.is_file() or self.path.is_dir()):
            from pairlock.timetags.recording import open_recording  # it brings in numpy

            open_recording(self.path, self).close()
