"""The classical link between the two nodes, and its share of the script."""

import errno
import math
import os
from collections import deque
from functools import partial

import numpy as np
import trio

from pairlock.common.units import PS_PER_S
from pairlock.scenarios.faults import NAMES, Cut, Name, Stall, Tampering, Throttle
from pairlock.scenarios.scenario import Network
from pairlock.scenarios.streams import StreamEnd, connection
from pairlock.scenarios.tampering import Tamperer

_BACKLOG = 128
_OPENING_WRITES = 3


class Call:
    """One connection between the two nodes."""

    def __init__(self, ends: dict[Name, StreamEnd]) -> None:
        self.ends = ends
        self.damaged_at_s: float | None = None
        self.healed_at_s = math.inf

    def damage(self, until_s: float = math.inf) -> None:
        now_s = trio.current_time()
        if self.damaged_at_s is None or self.healed_at_s <= now_s:
            self.damaged_at_s, self.healed_at_s = now_s, until_s
        self.healed_at_s = max(self.healed_at_s, until_s)

    @property
    def is_open(self) -> bool:
        return any(end.closed_at_s is None for end in self.ends.values())

    def notice_time_s(self) -> float | None:
        if self.damaged_at_s is None:
            return None
        closed_at_s = (end.closed_at_s for end in self.ends.values())
        given_up_s = max(trio.current_time() if at_s is None else at_s for at_s in closed_at_s)
        return max(0.0, min(given_up_s, self.healed_at_s) - self.damaged_at_s)


class FaultyNetwork:
    def __init__(self, settings: Network, listener: Name, rng: np.random.Generator) -> None:
        self.window_bytes = settings.window_bytes
        self.silent_until_s = 0.0
        self.opening: list[bytes] = []
        """How the dialler opened its first connection, for a stray client to replay."""
        self._settings = settings
        self._listener: Name = listener
        self._dialler: Name = "alice" if listener == "bob" else "bob"
        self._rng = rng
        self._down_until_s = 0.0
        self._throttles: list[tuple[float, float]] = []
        self._tamperers: dict[Name, deque[Tamperer]] = {name: deque() for name in NAMES}
        self._backlog: trio.MemorySendChannel[StreamEnd] | None = None
        self._accepted: list[StreamEnd] = []
        self._calls: list[Call] = []
        self._notice_time_s: float | None = None

    def transit_s(self) -> float:
        return (self._settings.delay_ps + self._rng.exponential(self._settings.jitter_ps)) / PS_PER_S

    def sending_s(self, size_bytes: int) -> float:
        now_s = trio.current_time()
        return max((size_bytes / rate for until_s, rate in self._throttles if now_s < until_s), default=0.0)

    def listen(self) -> trio.MemoryReceiveChannel[StreamEnd]:
        self._backlog, arrivals = trio.open_memory_channel[StreamEnd](_BACKLOG)
        return arrivals

    def hang_up(self, name: Name) -> None:
        """Close all that a node has open, as the system does when a process ends."""
        for call in self._calls:
            call.ends[name].close()
        if name == self._listener:
            self._backlog = None
            for end in self._accepted:
                end.close()

    def reset_calls(self) -> None:
        for call in self._calls:
            call.ends[self._dialler].reset()

    async def dial(self) -> StreamEnd:
        """Connect the dialling node to the listening one."""
        near, far = await self.open_connection()
        call = Call({self._dialler: near, self._listener: far})
        for name, end in call.ends.items():
            end.write = partial(self._write, call, name)
        self._forget_closed_calls()
        self._calls.append(call)
        return near

    async def open_connection(self) -> tuple[StreamEnd, StreamEnd]:
        """The client's end and the listener's."""
        await trio.sleep(self.transit_s() + self.transit_s())
        await trio.sleep_until(self.silent_until_s)
        is_down = trio.current_time() < self._down_until_s
        if is_down or not self._backlog or self._backlog.statistics().current_buffer_used >= _BACKLOG:
            raise OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))
        near, far = connection(self)
        self._backlog.send_nowait(far)
        self._accepted = [end for end in self._accepted if end.closed_at_s is None] + [far]
        return near, far

    def apply(self, fault: Tampering | Stall | Throttle) -> None:
        now_s = trio.current_time()
        match fault:
            case Tampering():
                self._tamperers[fault.sender].append(Tamperer(fault))
            case Throttle():
                self._throttles.append((now_s + fault.duration_ps / PS_PER_S, fault.bytes_per_s))
            case Stall(duration_ps=None):
                for call in self._calls:
                    call.damage()
                    for end in call.ends.values():
                        end.outgoing.is_dead = True
            case Stall(duration_ps=int(duration_ps)):
                self.silent_until_s = max(self.silent_until_s, now_s + duration_ps / PS_PER_S)
                for call in self._calls:
                    call.damage(self.silent_until_s)

    def notice_time_ps(self) -> int | None:
        """The longest that the nodes have taken to give up a damaged connection."""
        longest_s = _longest([self._notice_time_s, *(call.notice_time_s() for call in self._calls)])
        return None if longest_s is None else round(longest_s * PS_PER_S)

    def _forget_closed_calls(self) -> None:
        closed = [call.notice_time_s() for call in self._calls if not call.is_open]
        self._notice_time_s = _longest([self._notice_time_s, *closed])
        self._calls = [call for call in self._calls if call.is_open]

    def _write(self, call: Call, sender: Name, data: bytes) -> None:
        if sender == self._dialler and len(self.opening) < _OPENING_WRITES:
            self.opening.append(data)
        end, tamperers = call.ends[sender], self._tamperers[sender]
        if not tamperers:
            end.outgoing.push(data)
        elif tamperers[0].write(end, data):
            call.damage()
            if isinstance(fault := tamperers.popleft().fault, Cut):
                self._down_until_s = max(
                    self._down_until_s, trio.current_time() + fault.down_for_ps / PS_PER_S
                )


def _longest(times_s: list[float | None]) -> float | None:
    return max((time_s for time_s in times_s if time_s is not None), default=None)
