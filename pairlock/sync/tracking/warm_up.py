"""The way from a lock to the first moment at which pairs can be delivered."""

from collections.abc import Callable

from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.peaks.sample import ClickSample, knots_ps
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import Settings
from pairlock.sync.tracking.peak_set import PeakSet
from pairlock.sync.tracking.tracker import Tracker

_SAMPLE_PAIRS = 3000
_SAMPLE_EVENTS = 2_000_000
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
        peaks = self._first_look(start_ps, stop_ps)

        def there_and_back(stop_ps: int, start_ps: int) -> Tracker:
            tracker = Tracker(self._lock, self._settings, peaks)
            while not (tracker.stopped or cancelled()):
                tracker.advance(self._a, self._b, stop_ps)
            tracker.turn()
            while not (tracker.stopped or cancelled()):
                b_start_ps = tracker.next_step.model.b_to_a(b_first_ps) - tracker.reach_ps
                tracker.advance(self._a, self._b, max(start_ps, a_first_ps, b_start_ps))
            return tracker

        # The parts of a split peak and the fitted path sharpen each other by turns.
        for _ in range(_PRACTICE_RUNS):
            if any(peak.learner.shape.shares.size > 1 for peak in peaks.peaks):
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

    def _first_look(self, start_ps: int, stop_ps: int) -> PeakSet:
        """Learn the peaks around the lock's own parabola, which is too stiff to follow chance."""
        lock, model = self._lock, ClockModel.from_lock(self._lock)
        knots_a_ps = knots_ps(start_ps, max(stop_ps, start_ps + 1))
        sample = ClickSample(self._a, self._b, knots_a_ps, model.a_to_b(knots_a_ps))
        peaks, seconds = PeakSet(lock, *sample.ticks_ps()), sample.length_ps / PS_PER_S
        for gate in peaks.gates(start_ps, stop_ps, 0.0, 0.0):
            learner, delay_ps = gate.peak.learner, gate.line.delay_ps
            learner.add(
                sample.around(delay_ps, learner.reach_ps).delay_ps - delay_ps,
                pairs=gate.peak.share * lock.pairs_per_s * seconds,
                accidentals_per_ps=sample.accidentals_per_ps,
                seconds=seconds,
                blur_ps2=0.0,
            )
        return peaks
