"""The way from a lock to the first moment at which pairs can be delivered."""

from collections.abc import Callable

import numpy as np

from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import Settings
from pairlock.sync.tracking.matching import Events, neighbours
from pairlock.sync.tracking.shape_learner import ShapeLearner
from pairlock.sync.tracking.tracker import Tracker

_SAMPLE_PAIRS = 3000
_SAMPLE_EVENTS = 2_000_000
_TICK_SAMPLE_EVENTS = 256
_PRACTICE_RUNS = 3


class WarmUp:
    """Follows the peak to the end of the lock's data, then back to where the pairs or the buffers begin.

    Nothing is delivered. On the way the tracker learns the peak and the clocks, so that the very first
    pairs are as good as later ones.
    """

    def __init__(self, lock: Lock, settings: Settings, a: EventBuffer, b: EventBuffer) -> None:
        self._lock, self._settings = lock, settings
        self._a, self._b = a.snapshot(), b.snapshot()
        self.tracker: Tracker | None = None
        """Ready to deliver, once `run` has come to its end."""

    def run(self, cancelled: Callable[[], bool]) -> None:
        a_first_ps, b_first_ps = self._a.first_ps, self._b.first_ps
        assert a_first_ps is not None and b_first_ps is not None
        start_ps, stop_ps = self._sample_span_ps()
        peak = self._first_look(start_ps, stop_ps)

        def there_and_back(stop_ps: int, start_ps: int) -> Tracker:
            tracker = Tracker(self._lock, self._settings, peak)
            while not (tracker.stopped or cancelled()):
                tracker.advance(self._a, self._b, stop_ps)
            tracker.turn()
            while not (tracker.stopped or cancelled()):
                b_start_ps = tracker.model.b_to_a(b_first_ps) - tracker.reach_ps
                tracker.advance(self._a, self._b, max(start_ps, a_first_ps, b_start_ps))
            return tracker

        # The parts of a split peak and the fitted path sharpen each other by turns.
        for _ in range(_PRACTICE_RUNS):
            if peak.shape.shares.size > 1:
                there_and_back(stop_ps, start_ps)
        tracker = there_and_back(self._lock.stop_ps, a_first_ps)
        if not cancelled():
            tracker.turn(to_deliver=True)
            self.tracker = tracker

    def _sample_span_ps(self) -> tuple[int, int]:
        lock = self._lock
        singles_per_s = self._a.rate_per_s(lock.start_ps, lock.stop_ps) + 1
        half_s = min(_SAMPLE_PAIRS / max(lock.pairs_per_s, 1e-3), _SAMPLE_EVENTS / singles_per_s) / 2
        half_ps = round(half_s * PS_PER_S)
        return max(lock.start_ps, lock.t_ref_ps - half_ps), min(lock.stop_ps, lock.t_ref_ps + half_ps)

    def _first_look(self, start_ps: int, stop_ps: int) -> ShapeLearner:
        """Learn the peak around the lock's own parabola, which is too stiff to follow chance."""
        lock, model = self._lock, ClockModel.from_lock(self._lock)
        a_ps = Events.between(self._a, start_ps, stop_ps).times_ps
        b_ps = Events.between(self._b, model.a_to_b(start_ps), model.a_to_b(stop_ps)).times_ps
        gaps_ps = np.concatenate([np.diff(times_ps[:_TICK_SAMPLE_EVENTS]) for times_ps in (a_ps, b_ps)])
        tick_ps = int(np.gcd.reduce(gaps_ps)) if gaps_ps.size > 16 else 1
        peak = ShapeLearner(lock.peak_sigma_ps, tick_ps=max(tick_ps, 1), period_ps=lock.period_ps)

        in_a, in_b = neighbours(a_ps, b_ps, model, round(peak.reach_ps) + 1)
        seconds = max(stop_ps - start_ps, 1) / PS_PER_S
        peak.add(
            (b_ps[in_b] - model.a_to_b(a_ps[in_a])).astype(np.float64),
            pairs=lock.pairs_per_s * seconds,
            accidentals_per_ps=a_ps.size * b_ps.size / (seconds * PS_PER_S),
            seconds=seconds,
            blur_ps2=0.0,
        )
        return peak
