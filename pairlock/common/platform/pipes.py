"""Reading pipes. On Linux an event loop can wait for one; elsewhere a thread has to."""

import contextlib
import os
import sys
import threading
from pathlib import Path

_CAPACITY_BYTES = 2**20


def is_windows_pipe(path: Path) -> bool:
    """By name alone, since even a look at such a pipe takes up its server's connection."""
    return str(path).lower().startswith("\\\\.\\pipe\\")


def _loop_can_wait() -> bool:
    # Windows waits only for sockets, and macOS does not report that a FIFO's writer has left.
    try:
        import fcntl
    except ImportError:
        return False
    return hasattr(fcntl, "F_SETPIPE_SZ")


class Pipe:
    """The reading end of a pipe, by its name or as a copy of a descriptor."""

    def __init__(self, source: Path | int) -> None:
        self.awaitable: int | None = None
        """The descriptor for an event loop to wait on. If None, call `read` in a thread."""
        self._source = source
        self._descriptor = os.dup(source) if isinstance(source, int) else None
        self._lock = threading.Lock()
        self._is_reading = self._is_closed = False
        if sys.platform == "linux" and _loop_can_wait():
            import fcntl

            if self._descriptor is None:
                self._descriptor = os.open(str(source), os.O_RDONLY | os.O_NONBLOCK)
            self.awaitable = self._descriptor
            # A roomy pipe keeps the tagger's program from stalling while this process is busy.
            with contextlib.suppress(OSError):
                fcntl.fcntl(self._descriptor, fcntl.F_SETPIPE_SZ, _CAPACITY_BYTES)

    def read(self, most_bytes: int) -> bytes:
        """Whatever has come, and nothing at the end. Without `awaitable`, it waits, also for a writer."""
        with self._lock:
            if self._is_closed:
                return b""
            self._is_reading = True
        try:
            if self._descriptor is None:
                self._descriptor = os.open(str(self._source), os.O_RDONLY | getattr(os, "O_BINARY", 0))
            return b"" if self._is_closed else os.read(self._descriptor, most_bytes)
        finally:
            with self._lock:
                self._is_reading = False
                self._let_go()

    def close(self) -> None:
        """Never blocks: a thread that is still reading closes it on its way out."""
        with self._lock:
            self._is_closed = True
            self._let_go()

    def _let_go(self) -> None:
        if self._is_closed and not self._is_reading and self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
