"""A connection in memory that behaves like TCP: delayed, ordered, with a window, and breakable."""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

import trio

_SEGMENT_BYTES = 16_384


class Line(Protocol):
    """What all connections share."""

    window_bytes: int
    silent_until_s: float

    def transit_s(self) -> float: ...
    def sending_s(self, size_bytes: int) -> float: ...


class _Ending(Enum):
    CLOSED = auto()
    RESET = auto()


class Wire:
    """One direction of a connection."""

    def __init__(self, line: Line) -> None:
        self._line = line
        self._in_flight: deque[tuple[float, bytes | _Ending]] = deque()
        self._in_flight_bytes = 0
        self._sent_until_s = -math.inf
        self._changed = trio.Event()
        self._is_ended = False
        self._is_abandoned = False
        self.is_dead = False
        """Nothing on it will ever arrive."""

    def push(self, data: bytes) -> None:
        if self._is_ended:
            return
        for start in range(0, len(data), _SEGMENT_BYTES):
            segment = data[start : start + _SEGMENT_BYTES]
            self._sent_until_s = max(self._sent_until_s, trio.current_time())
            self._sent_until_s += self._line.sending_s(len(segment))
            self._in_flight_bytes += len(segment)
            self._append(segment)

    def end(self, ending: _Ending) -> None:
        if not self._is_ended:
            self._is_ended = True
            self._append(ending)

    def lose_what_is_in_flight(self) -> None:
        if not self._is_ended:
            self._in_flight.clear()
            self._in_flight_bytes = 0

    def abandon(self) -> None:
        """The receiver has gone."""
        self._is_abandoned = True
        self._wake()

    async def wait_for_room(self) -> None:
        while self._in_flight_bytes >= self._line.window_bytes and not self._is_ended:
            if self._is_abandoned:
                raise trio.BrokenResourceError("connection reset by peer")
            await self._changed.wait()

    async def pull(self, max_bytes: int) -> bytes:
        while (due_s := self._next_due_s()) > trio.current_time() and not self._is_abandoned:
            with trio.move_on_at(due_s):
                await self._changed.wait()
        if self._is_abandoned:
            raise trio.ClosedResourceError
        due_s, item = self._in_flight[0]
        if item is _Ending.RESET:
            raise trio.BrokenResourceError("connection reset by peer")
        if isinstance(item, _Ending):
            return b""
        self._in_flight.popleft()
        if len(item) > max_bytes:
            self._in_flight.appendleft((due_s, item[max_bytes:]))
        self._in_flight_bytes -= min(len(item), max_bytes)
        self._wake()
        return item[:max_bytes]

    def _next_due_s(self) -> float:
        if self.is_dead or not self._in_flight:
            return math.inf
        return max(self._in_flight[0][0], self._line.silent_until_s)

    def _append(self, item: bytes | _Ending) -> None:
        self._in_flight.append((max(self._sent_until_s, trio.current_time()) + self._line.transit_s(), item))
        self._wake()

    def _wake(self) -> None:
        self._changed.set()
        self._changed = trio.Event()


class StreamEnd(trio.abc.Stream):
    def __init__(self, outgoing: Wire, incoming: Wire) -> None:
        self.outgoing, self.incoming = outgoing, incoming
        self.write: Callable[[bytes], None] = outgoing.push
        """Replaced by whoever wants to tamper."""
        self.closed_at_s: float | None = None

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await self.wait_send_all_might_not_block()
        self.write(bytes(data))

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()
        await self.outgoing.wait_for_room()
        if self.closed_at_s is not None:
            raise trio.ClosedResourceError

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        await trio.lowlevel.checkpoint()
        return await self.incoming.pull(max_bytes or _SEGMENT_BYTES)

    async def aclose(self) -> None:
        self.close()
        await trio.lowlevel.checkpoint()

    def close(self) -> None:
        if self.closed_at_s is None:
            self.closed_at_s = trio.current_time()
            self.outgoing.end(_Ending.CLOSED)
            self.incoming.abandon()

    def reset(self) -> None:
        """What this end has sent still arrives, and then both ends see the connection break."""
        self.incoming.lose_what_is_in_flight()
        self.outgoing.end(_Ending.RESET)
        self.incoming.end(_Ending.RESET)


def connection(line: Line) -> tuple[StreamEnd, StreamEnd]:
    there, back = Wire(line), Wire(line)
    return StreamEnd(there, back), StreamEnd(back, there)
