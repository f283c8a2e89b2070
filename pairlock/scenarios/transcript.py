"""Collects what the two nodes log, with the virtual time and the name of the node."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.scenarios.virtual_time import now_ps

MAX_LINES = 10_000

speaker: ContextVar[str] = ContextVar("speaker", default="script")
"""Set by each node's first task, and inherited by all that it starts."""


@attrs.frozen
class LogLine:
    at_ps: int
    node: str
    """A node's name, or "script" for what the scenario did to them."""
    text: str

    def __str__(self) -> str:
        return f"{self.at_ps / PS_PER_S:10.3f} s  {self.node:<6}  {self.text}"


class Transcript(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.lines: deque[LogLine] = deque(maxlen=MAX_LINES)
        self.node_lines = 0
        self.muted: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if speaker.get() not in self.muted:
            self.note(record.getMessage(), speaker.get())
            self.node_lines += 1

    def note(self, text: str, node: str = "script") -> None:
        self.lines.append(LogLine(now_ps(), node, text))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        logger = logging.getLogger("pairlock")
        handlers, level, propagate = logger.handlers, logger.level, logger.propagate
        logger.handlers, logger.propagate = [self], False
        logger.setLevel(logging.INFO)
        try:
            yield
        finally:
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)
