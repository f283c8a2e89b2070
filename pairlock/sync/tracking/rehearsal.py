"""The way from a lock to the first moment at which pairs can be delivered."""

from collections.abc import Callable

import numpy as np

from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import Settings
from pairlock.sync.tracking.follower import Follower
from pairlock.sync.tracking.matching import Events

_TICK_SAMPLE = 256


class Rehearsal:
    """Follows the peak to the end of the lock's data, then back to where the pairs or the buffers begin.

    Nothing is delivered. On the way the follower learns the peak and the clocks, so that the very first
    pairs are as good as later ones.
    """

    def __init__(self, lock: Lock, settings: Settings, a: EventBuffer, b: EventBuffer) -> None:
        self._lock, self._settings = lock, settings
        self._a, self._b = a.snapshot(), b.snapshot()
        self.follower: Follower | None = None
        """Ready to deliver, once `run` has come to its end."""

    def run(self, cancelled: Callable[[], bool]) -> None:
        a, b = self._a, self._b
        assert a.first_ps is not None and b.first_ps is not None
        follower = Follower(self._lock, self._settings, self._tick_ps())
        while not (follower.stopped or cancelled()):
            follower.advance(a, b, self._lock.stop_ps)
        follower.turn()
        while not (follower.stopped or cancelled()):
            follower.advance(a, b, max(a.first_ps, follower.model.b_to_a(b.first_ps) - follower.reach_ps))
        if follower.stopped and not cancelled():
            follower.turn(to_deliver=True)
            self.follower = follower

    def _tick_ps(self) -> int:
        """The step that every time of both sides is a multiple of."""
        lock = self._lock
        half_ps = min(lock.stop_ps - lock.start_ps, int(_TICK_SAMPLE / max(lock.pairs_per_s, 1) * 1e12)) // 2
        samples = [
            Events.between(buffer, middle_ps - half_ps, middle_ps + half_ps).times_ps[:_TICK_SAMPLE]
            for buffer, middle_ps in ((self._a, lock.t_ref_ps), (self._b, lock.t_ref_ps + lock.offset_ps))
        ]
        gaps_ps = np.concatenate([np.diff(sample) for sample in samples])
        return max(int(np.gcd.reduce(gaps_ps)), 1) if gaps_ps.size > 16 else 1
