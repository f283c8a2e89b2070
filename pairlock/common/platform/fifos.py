"""Writing to a path that may be a FIFO, without ever waiting for its reader."""

import errno
import os
from pathlib import Path

# Where there is no such flag, there are no FIFOs either.
_APPEND = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


class Appender:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None

    def offer(self, data: bytes) -> int:
        """How many of the bytes were taken: none while a FIFO is full or has no reader."""
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._path, _APPEND, 0o644)
            return os.write(self._descriptor, data)
        except OSError as error:
            # The descriptor stays open, so that what the last reader left in the FIFO waits for the next.
            if error.errno in (errno.ENXIO, errno.EAGAIN, errno.EPIPE):
                return 0
            raise OSError(error.errno, error.strerror, str(self._path)) from None

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
