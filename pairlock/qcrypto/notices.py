"""The lines by which the other programs learn of each epoch, to files or FIFOs."""

import sys
from collections import deque
from collections.abc import Callable
from pathlib import Path

from pairlock.common.platform.fifos import Appender

MAX_WAITING_LINES = 4096
"""37 minutes of epochs."""

GENERAL_LOG_LINES = (
    "{epoch:08x}",
    "{epoch:08x}\t{sifted}",
    "epoch: {epoch:08x}\t survived raw entries: {sifted}",
    "epoch: {epoch:08x}, stream2 evnts: {events_a}, stream4 evnts: {sifted}, new bitwidth4: {index_bits}",
    "epoch: {epoch:08x}, 2-evnts: {events_a}, 4-evnts: {sifted}, new bw4: {index_bits}, ft: {ft},"
    " acc: {accidentals}, true: {coincidences}, 1-events: {events_b}",
    "{epoch:08x}\t{events_a}\t{sifted}\t{index_bits}\t{ft}\t{accidentals}\t{coincidences}\t{events_b}",
)
"""By verbosity, as the programs that read costream's log expect them."""


class Notices:
    """Lines wait, in order, for a reader that is late or slow. `-` is standard output, and None nowhere."""

    def __init__(self, path: Path | None, warn: Callable[[str], None]) -> None:
        self.path, self._warn = path, warn
        self._appender = Appender(path) if path and str(path) != "-" else None
        self._waiting: deque[bytes] = deque()
        self.dropped = 0
        if self._appender:
            self._appender.offer(b"")  # A path that cannot be written is an error before any work is done.

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def add(self, line: str) -> None:
        if not self._appender:
            if self.path:
                print(line, file=sys.stdout, flush=True)
            return
        if len(self._waiting) == MAX_WAITING_LINES:
            self._waiting.popleft()
            if self.dropped % MAX_WAITING_LINES == 0:
                self._warn(
                    f"{self.path}: nobody reads it, so its oldest lines are dropped ({self.dropped + 1})"
                )
            self.dropped += 1
        self._waiting.append(f"{line}\n".encode())
        self.flush()

    def flush(self) -> None:
        while self._appender and self._waiting and (taken := self._appender.offer(self._waiting[0])):
            if rest := self._waiting.popleft()[taken:]:
                self._waiting.appendleft(rest)

    def close(self) -> None:
        if self._appender:
            self._appender.close()
