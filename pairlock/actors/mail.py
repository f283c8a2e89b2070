"""How actors write to each other.

An actor reads its inbox whatever else it waits for, and bulk data is sent only against credit. So an inbox
does not fill, and telling never waits: two actors that write to each other cannot block each other.
"""

import logging
from typing import Protocol, TypeVar

import trio

from pairlock.actors.reports import Loss, Notice, Report
from pairlock.sync.results import Dropped

INBOX_MESSAGES = 65_536
"""Far above the sum of all credits. An inbox that is full is a bug, and raises `trio.WouldBlock`."""

_T = TypeVar("_T")
_Told = TypeVar("_Told", contravariant=True)


class Recipient(Protocol[_Told]):
    """The sending end of a channel that takes at least these messages."""

    def send_nowait(self, value: _Told, /) -> None: ...
    async def send(self, value: _Told, /) -> None: ...


def tell(inbox: Recipient[_T], message: _T) -> bool:
    """False if the actor has ended."""
    try:
        inbox.send_nowait(message)
    except trio.BrokenResourceError:
        return False
    return True


def waiting(inbox: trio.MemoryReceiveChannel[_T]) -> list[_T]:
    """The messages that have arrived by now."""
    return [inbox.receive_nowait() for _ in range(inbox.statistics().current_buffer_used)]


class Reporter:
    """The sending end of the node's reports. It keeps nothing."""

    def __init__(self, reports: Recipient[Report]) -> None:
        self._reports = reports

    def report(self, report: Report) -> None:
        tell(self._reports, report)

    def fault(self, kind: str, reason: str) -> None:
        self.report(Notice(kind, reason, logging.WARNING, is_fault=True))

    def count_fault(self, kind: str) -> None:
        """For one that has been logged elsewhere."""
        self.report(Notice(kind, "", logging.WARNING, is_fault=True))

    def note(self, kind: str, reason: str, level: int = logging.INFO) -> None:
        self.report(Notice(kind, reason, level))

    def count(self, name: str, count: int) -> None:
        if count:
            self.report(Loss(name, count))

    def gap(self, gap: Dropped | None) -> None:
        if gap and gap.count:
            self.report(gap)
