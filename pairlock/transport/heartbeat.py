"""Pings: they show that the link is alive, time it, and compare the two taggers' counters roughly."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import trio

from pairlock.common.units import PS_PER_S
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.messages import Ping, Pong

_SAMPLES_KEPT = 5


class GrossOffset(NamedTuple):
    peer_ahead_ps: int
    margin_ps: int


class _Sample(NamedTuple):
    round_trip_s: float
    midway_s: float
    peer_reading_ps: int


class Heartbeat:
    def __init__(self, reading_ps: Callable[[float], int | None]) -> None:
        """`reading_ps` gives this node's counter at a time on trio's clock, if the source is live."""
        self.round_trip_s: float | None = None
        self._reading_ps = reading_ps
        self._samples: deque[_Sample] = deque(maxlen=_SAMPLES_KEPT)
        self._started_s = trio.current_time()

    def answer(self, ping: Ping) -> Pong:
        return Pong(ping.sent_s, self._reading_ps(trio.current_time()))

    def observe(self, pong: Pong) -> None:
        now_s = trio.current_time()
        if not self._started_s <= pong.sent_s <= now_s:
            raise PeerProtocolError("it answers a ping that was never sent")
        self.round_trip_s = now_s - pong.sent_s
        if pong.reading_ps is None:
            self.forget_peer()  # Its counter may show anything when it is back.
        else:
            self._samples.append(_Sample(self.round_trip_s, now_s - self.round_trip_s / 2, pong.reading_ps))

    def forget_peer(self) -> None:
        self._samples.clear()

    def gross_offset(self) -> GrossOffset | None:
        """From the quickest recent exchange, where the peer's reading was taken nearest to midway."""
        if not self._samples:
            return None
        best = min(reversed(self._samples), key=lambda sample: round(sample.round_trip_s, 2))
        if (own_reading_ps := self._reading_ps(best.midway_s)) is None:
            return None
        return GrossOffset(best.peer_reading_ps - own_reading_ps, round(best.round_trip_s / 2 * PS_PER_S))
