"""Says when something has been stuck for too long, and when it moves again."""

import trio

from pairlock.actors.mail import Reporter

REPORT_INTERVAL_S = 0.5
"""How often an actor reports, and looks for a stall."""


class StallWatch:
    def __init__(self, reporter: Reporter, kind: str, what: str, patience_s: float) -> None:
        self.patience_s = patience_s
        self.is_stalled = False
        self._reporter = reporter
        self._kind = kind
        self._what = what
        self._since_s: float | None = None

    @property
    def waited_s(self) -> float:
        return 0.0 if self._since_s is None else trio.current_time() - self._since_s

    def begin_waiting(self) -> None:
        if self._since_s is None:
            self._since_s = trio.current_time()

    def end_waiting(self) -> None:
        if self.is_stalled:
            self._reporter.note(self._kind, f"{self._what} is no longer stalled")
        self.forget()

    def forget(self) -> None:
        self._since_s, self.is_stalled = None, False

    def look(self) -> None:
        if not self.is_stalled and self.waited_s >= self.patience_s:
            self.is_stalled = True
            self._reporter.fault(self._kind, f"{self._what} has stalled for {self.patience_s:.3g} s")
