"""Running a tagger's program, and ending it with all that it has started."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from pairlock.common.platform.pipes import Pipe

_POLL_S = 0.01


class Command:
    """In a group of its own, it is spared the terminal's Ctrl-C. Its standard error is this process's."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self._process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            start_new_session=hasattr(os, "killpg"),
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self._process.stdout is not None
        with self._process.stdout as output:
            self.output = Pipe(output.fileno())

    @property
    def status(self) -> int | None:
        """None while it runs; negative if a signal ended it."""
        return self._process.poll()

    def end(self, grace_s: float) -> None:
        """Ask it and its children to end, and kill those that have not within the grace. This blocks."""
        if hasattr(os, "killpg"):
            self._end_group(grace_s)
        else:
            self._end_tree(grace_s)
        # A process stuck in a device's driver outlasts even a kill.
        _wait_until(lambda: self.status is not None, grace_s)

    def _end_group(self, grace_s: float) -> None:
        if sys.platform != "win32":
            self._signal_group(signal.SIGTERM)
            self.output.close()
            # A shell goes at once, so it is the group that must be waited for.
            if not _wait_until(lambda: self.status is not None and not self._signal_group(0), grace_s):
                self._signal_group(signal.SIGKILL)

    def _signal_group(self, number: int) -> bool:
        """Whether anything was left to get it."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if sys.platform != "win32":
                os.killpg(self._process.pid, number)
                return True
        return False

    def _end_tree(self, grace_s: float) -> None:
        # Children can be found only while their parent lives.
        end_children = _ender_of_children(self._process.pid) if self.status is None else None
        with contextlib.suppress(OSError):
            self._process.send_signal(getattr(signal, "CTRL_BREAK_EVENT", signal.SIGTERM))
        self.output.close()
        if not _wait_until(lambda: self.status is not None, grace_s):
            self._process.kill()
        if end_children:
            end_children(grace_s)


def _ender_of_children(parent: int) -> Callable[[float], None] | None:
    try:
        import psutil
    except (ImportError, AttributeError):
        # It is installed only on Windows. Without it, children end when they next write.
        return None
    children: list[Any] = []
    with contextlib.suppress(psutil.Error):
        children = psutil.Process(parent).children(recursive=True)

    def end(grace_s: float) -> None:
        for child in psutil.wait_procs(children, grace_s)[1]:
            with contextlib.suppress(psutil.Error):
                child.kill()

    return end


def _wait_until(is_so: Callable[[], bool], timeout_s: float) -> bool:
    deadline_s = time.monotonic() + timeout_s
    while not is_so():
        if time.monotonic() >= deadline_s:
            return False
        time.sleep(_POLL_S)
    return True
