"""Bounds the number of clients that have not finished a handshake, and the time that each may take."""

from collections.abc import Iterator
from contextlib import contextmanager

import trio

from pairlock.transport.errors import Broken

SEATS = 64


class WaitingRoom:
    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._seated: list[trio.CancelScope] = []

    @contextmanager
    def seat(self) -> Iterator[None]:
        """A newcomer always gets in. It is the client that has waited longest that must leave."""
        if len(self._seated) >= SEATS:
            self._seated.pop(0).cancel()
        with trio.move_on_after(self._patience_s) as waiting:
            self._seated.append(waiting)
            try:
                yield
            finally:
                if waiting in self._seated:
                    self._seated.remove(waiting)
        if waiting.cancelled_caught:
            raise Broken("it did not finish the handshake in time")
