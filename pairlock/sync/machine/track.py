"""The track state: follow the peaks and deliver their pairs."""

from functools import partial

from pairlock.common.units import PS_PER_S
from pairlock.sync.look_back import LookBack
from pairlock.sync.machine.phase import Advance, Job, LinkMemory, Move, Phase
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import Side
from pairlock.sync.states import State
from pairlock.sync.tracking.tracker import Tracker
from pairlock.sync.tracking.warm_up import WarmUp

_SHORTEST_LOOK_BACK_PS = PS_PER_S // 2


class TrackPhase(Phase):
    """Pairs leave in time order, so any light that a live search passed over comes before the lock's own."""

    def __init__(self, link: LinkMemory, move: Move) -> None:
        super().__init__(link, move)
        assert link.lock
        self._lock = link.lock
        self._tracker: Tracker | None = None
        """The one that delivers. None during a warm-up or a look back."""
        self._waiting: Tracker | None = None
        """The lock's own, while earlier light is seen to."""
        self._earlier: Lock | None = None
        self._passed_over_ps = link.acquisition.passed_over_ps()

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._tracker.warnings if self._tracker else self._lock.warnings

    def advance(self) -> Advance:
        link, tracker = self.link, self._tracker
        if tracker is None:
            return self._prepare()
        if not self._can_step(tracker):
            return False
        self._step(tracker, self._last_ps(tracker))
        # While the backlog is worked off, the lock itself is the more recent estimate.
        if link.model is None or tracker.model.t_ref_ps >= link.model.t_ref_ps:
            link.model = tracker.model
        if self._waiting and tracker.settled_ps > self._waiting.settled_ps:
            self._waiting = self._passed_over_ps = None  # The earlier light has led on into the lock's.
        if tracker.loss:
            return self._lose(tracker, tracker.loss) or True
        if tracker.stopped:
            link.end()
        return True

    def needs(self, side: Side) -> bool:
        buffer = self.link.a if side == "a" else self.link.b
        return self._tracker is not None and not buffer.covers(self._needed_ps(self._tracker, side))

    def before_overflow(self, side: Side) -> Move | None:
        link, tracker = self.link, self._tracker
        if tracker is None or self._can_step(tracker):
            return None
        # The other side has stalled. What both have covered is delivered before it goes.
        covered_ps = min(link.a.complete_ps or 0, tracker.model.b_to_a(link.b.complete_ps or 0))
        self._step(tracker, min(covered_ps, tracker.next_step.stop_ps))
        return self._lose(tracker, f"side {'B' if side == 'a' else 'A'}'s data stopped coming")

    def _prepare(self) -> Advance:
        link, waiting = self.link, self._waiting
        if waiting is None or self._earlier:
            lock = self._earlier or self._lock
            warm_up = WarmUp(lock, link.settings.suited_to(lock.pairs_per_s), link.a, link.b)
            return Job(warm_up.run, partial(self._warmed_up, warm_up))
        start_ps = max(self._passed_over_ps or 0, link.a.first_ps or 0)
        if self._passed_over_ps is None or waiting.settled_ps - start_ps < _SHORTEST_LOOK_BACK_PS:
            self._waiting = self._passed_over_ps = None
            self._deliver_with(waiting)
            return True
        look_back = LookBack(
            settings=link.settings,
            a=link.a.snapshot(),
            b=link.b.snapshot(),
            models=[model for model in (link.coasting, waiting.model) if model],
            start_ps=start_ps,
            stop_ps=waiting.settled_ps,
        )
        return Job(look_back.run, self._looked_back)

    def _warmed_up(self, warm_up: WarmUp, _: None) -> None:
        if not self._earlier:
            self._waiting = warm_up.tracker
        elif warm_up.tracker:
            self._passed_over_ps, self._earlier = self._earlier.stop_ps, None
            self._deliver_with(warm_up.tracker)

    def _looked_back(self, earlier: Lock | None) -> None:
        self._earlier = earlier
        if earlier is None:
            self._passed_over_ps = None

    def _deliver_with(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self.link.coast(tracker.settled_ps)
        self.link.coasting = None

    def _last_ps(self, tracker: Tracker) -> int | None:
        return self.link.last_ps(tracker.next_step.model, tracker.reach_ps)

    def _needed_ps(self, tracker: Tracker, side: Side) -> int:
        """How far this side must be complete for the next step."""
        step, last_ps = tracker.next_step, self._last_ps(tracker)
        stop_ps = step.stop_ps if last_ps is None else min(step.stop_ps, last_ps)
        return stop_ps if side == "a" else step.needed_b_ps(stop_ps)

    def _can_step(self, tracker: Tracker) -> bool:
        link = self.link
        return link.a.covers(self._needed_ps(tracker, "a")) and link.b.covers(self._needed_ps(tracker, "b"))

    def _step(self, tracker: Tracker, limit_ps: int | None) -> None:
        link = self.link
        for settled in tracker.advance(link.a, link.b, limit_ps):
            link.results += link.delivery.deliver(settled)

    def _lose(self, tracker: Tracker, reason: str) -> Move | None:
        link = self.link
        link.coasting, self._tracker = tracker.model, None
        if self._waiting:
            self._passed_over_ps = max(self._passed_over_ps or 0, tracker.settled_ps)
            return None
        if tracker.next_step.stop_ps < self._lock.t_ref_ps:
            # A gap in the backlog that could be crossed only backwards: warm up again from beyond it.
            link.a.discard_before(tracker.next_step.stop_ps)
            return None
        # Searching the data that gave this lock would only find it again.
        link.acquisition.resume(tracker.model, max(tracker.settled_ps, self._lock.stop_ps))
        return Move(State.HOLDOVER, reason, t_a_ps=tracker.settled_ps)
