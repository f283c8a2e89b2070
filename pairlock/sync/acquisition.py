"""Decides where to search, keeps a planner at each such place, and shares the time among them."""

from functools import partial

import attrs

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S, format_duration
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.instants import LATEST_TIME_PS
from pairlock.sync.markers import Markers
from pairlock.sync.model import ClockModel
from pairlock.sync.places import MarkerGuide, Place, RoughOffset, around_model, elsewhere, late_regions
from pairlock.sync.search.outcome import Lock, Refusal, SearchRegion
from pairlock.sync.search.planner import Attempt, Planner
from pairlock.sync.settings import SIDES, Settings, Side

_RATE_SAMPLE_PS = PS_PER_S // 20
_LEAP_PS = 2 * PS_PER_S

_MODEL_WEIGHT, _MARKER_WEIGHT, _ROUGH_WEIGHT, _OLDER_WEIGHT, _LATE_WEIGHT = 4.0, 4.0, 1.0, 0.3, 0.15

_CENTRE_PATIENCE_PS, _LATE_PATIENCE_PS, _LONGEST_PATIENCE_PS = PS_PER_S // 2, 16 * PS_PER_S, 1024 * PS_PER_S

MAX_PULSE_MATCHES = 24
# Recordings that were started by hand begin this far apart, and a narrow search is cheap.
_WHOLE_SECONDS_PS = 7 * PS_PER_S // 2
_MARKER_SPAN_PS, _MARKER_INTERVAL_PS = 24 * PS_PER_S, PS_PER_S // 2
_MARKER_PATIENCE_PS = 5 * PS_PER_S
_WIDENED_MATCHES = 2


@attrs.define(eq=False)
class _Search:
    place: Place
    planner: Planner
    turn_s: float = 0.0
    """The time that it has had, divided by its weight."""


@attrs.define
class _Pace:
    """Lets something happen at once, and then ever more seldom."""

    _wait_ps: int
    _next_ps: int | None = None

    def allows(self, now_ps: int) -> bool:
        if self._next_ps is not None and now_ps < self._next_ps:
            return False
        self._next_ps, self._wait_ps = now_ps + self._wait_ps, min(2 * self._wait_ps, _LONGEST_PATIENCE_PS)
        return True


class Acquisition:
    """One place never displaces another: a wrong hint costs a share of the time, and nothing more."""

    def __init__(
        self,
        settings: Settings,
        a: EventBuffer,
        b: EventBuffer,
        *,
        span_ps: int,
        live: bool,
    ) -> None:
        """The buffers hold no more than `span_ps`."""
        self._settings, self._a, self._b = settings, a, b
        self._span_ps, self._live = span_ps, live
        self._markers = Markers()
        self._configured = RoughOffset(settings.offset_ps)
        self._suggested: RoughOffset | None = None
        self._current: Planner | None = None
        self._turn_s = 0.0
        self.resume(None, None)

    def resume(self, prior: ClockModel | None, start_ps: int | None) -> None:
        """Search afresh: with a saved model, or after a loss with the coasting one, from `start_ps` on."""
        self._prior, self._start_ps = prior, start_ps
        self._is_newly_configured = False
        self._start_over()

    def expect(self, rough: RoughOffset) -> None:
        """Put this in the configured offset's place, unless the search in hand covers it well."""
        if not any(self._covers(search.place.region, rough, 0.25) for search in self._main):
            self._configured, self._is_newly_configured = rough, True
            self._start_over()

    def suggest(self, rough: RoughOffset) -> None:
        self._suggested = rough

    def add_markers(self, side: Side, times_ps: Ints) -> None:
        self._markers.add(side, times_ps)
        self._has_new_markers = True

    def wants(self, side: Side) -> bool:
        if not self._arrange():
            return not self._knows_rate(self._a if side == "a" else self._b)
        # Were every place to ask, one that is far off would have a whole file read for nothing.
        leading = self._leading().planner
        planners = [search.planner for search in self._plausible()] if leading.exhausted else [leading]
        return any(planner.wants(side, self._a, self._b) for planner in planners)

    def next_attempt(self) -> tuple[Planner, Attempt] | None:
        if not self._arrange():
            return None
        self._note_progress()
        for search in sorted(self._searches, key=lambda search: max(search.turn_s, self._turn_s)):
            if attempt := search.planner.next_attempt(self._a, self._b):
                self._turn_s = max(search.turn_s, self._turn_s)
                search.turn_s = self._turn_s + attempt.cost_s / search.place.weight
                self._current = search.planner
                return search.planner, attempt
        return None

    def accepts(self, lock: Lock) -> bool:
        """Whether the lock that came of the last attempt can still be followed."""
        if self._current:
            return self._current.accepts(lock)
        return (self._a.first_ps or 0) <= lock.start_ps

    def passed_over_ps(self) -> int | None:
        """Where the held data begins that a live search has leapt over. None if there is none."""
        first_ps = self._a.first_ps or 0
        return next(
            (max(start_ps, first_ps) for start_ps, stop_ps in self._leaps if stop_ps > first_ps), None
        )

    @property
    def exhausted(self) -> bool:
        if not self._arrange():
            return any(side.ended and not side.size for side in (self._a, self._b))
        return all(search.planner.exhausted for search in self._plausible())

    def refusal(self) -> Refusal | None:
        """None if nothing has been searched."""
        if not self._arrange():
            return None
        leading = self._leading()
        refusal = leading.planner.refusal()
        deepest: dict[str, float] = {}
        for search in self._searches:
            if search is not leading and (deepest_pass := search.planner.deepest):
                name, weakest = search.place.name, deepest_pass.weakest_pairs_per_s
                deepest[name] = min(weakest, deepest.get(name, weakest))
        others = [f"{name}, down to {float(f'{rate:.2g}'):g} pairs/s" for name, rate in deepest.items()]
        sentences = [refusal.reason, *([f"Also searched {'; '.join(others)}."] if others else [])]
        return attrs.evolve(refusal, reason=" ".join([*sentences, *self.warnings()]))

    def warnings(self) -> tuple[str, ...]:
        marked = [side for side in SIDES if self._markers.has(side)]
        is_early = min(self._a.span_ps, self._b.span_ps) < min(_MARKER_PATIENCE_PS, self._span_ps // 2)
        if self._guides or not marked or (is_early and not (self._a.ended or self._b.ended)):
            return ()
        if len(marked) == 1:
            return (f"Only {marked[0].upper()} has marker pulses; they help only if both sides have them.",)
        return ("The two sides' marker pulses could not be paired, so they do not narrow the search.",)

    def _start_over(self) -> None:
        self._main: list[_Search] = []
        """Around the model and the configured offset."""
        self._centres: list[_Search] = []
        """Around the pings' estimate, and the one before it."""
        self._late: list[_Search] = []
        self._marked: list[_Search] = []
        self._guides: list[MarkerGuide] = []
        self._current = None
        self._followed: RoughOffset | None = None
        self._has_new_markers = True
        self._matched_at_ps: int | None = None
        self._planners = 0
        self._progress_ps = self._start_ps
        self._leaps: list[tuple[int, int]] = []

    @property
    def _searches(self) -> list[_Search]:
        return [*self._marked, *self._main, *self._centres, *self._late]

    def _arrange(self) -> bool:
        """Bring the places up to date. False until both sides have shown their rates."""
        a, b = self._a, self._b
        if a.first_ps is None or b.first_ps is None:
            return False
        planners = self._planners
        if not self._main:
            if not (self._knows_rate(a) and self._knows_rate(b)):
                return False
            self._main = [self._begin(place) for place in self._main_places(a.first_ps)]
            self._starts_apart_ps = b.first_ps - a.first_ps
        if self._suggested:
            self._follow(self._suggested)
        if self._has_new_markers:
            self._match_markers()
        if self._planners != planners:
            self._share_effort()
        return True

    def _note_progress(self) -> None:
        a, b = self._a, self._b
        now_ps = min(a.complete_ps or 0, (b.complete_ps or 0) - self._leading().place.region.offset_ps)
        before_ps = (a.first_ps or 0) if self._progress_ps is None else self._progress_ps
        if self._live and now_ps - before_ps > _LEAP_PS:
            self._leaps = [leap for leap in self._leaps if leap[1] > (a.first_ps or 0)]
            self._leaps.append((before_ps, now_ps))
        self._progress_ps = now_ps

    def _knows_rate(self, buffer: EventBuffer) -> bool:
        """The rates set how much time the buffers can hold."""
        return (
            buffer.ended
            or buffer.span_ps >= _RATE_SAMPLE_PS
            or buffer.size >= self._settings.buffer_events // 2
        )

    def _main_places(self, first_ps: int) -> list[Place]:
        settings, prior = self._settings, self._prior
        region = self._configured.region(first_ps, settings)
        configured = elsewhere("around the given offset", _ROUGH_WEIGHT, region, prior)
        if prior is None or abs(predicted_ps := prior.offset_at(first_ps)) > LATEST_TIME_PS:
            return [configured]
        is_relock = self._start_ps is not None
        agree = abs(predicted_ps - region.offset_ps) <= region.max_offset_ps
        if is_relock or not agree:
            region = RoughOffset(predicted_ps).region(first_ps, settings)
        likely = partial(around_model, prior, region)
        model = Place(name="around the last lock", weight=_MODEL_WEIGHT, region=region, likely=likely)
        if is_relock and self._is_newly_configured:
            return [configured, model]
        # The offset given for a recording is that of its start, which the last lock has superseded.
        return [model] if agree or (is_relock and not self._live) else [model, configured]

    def _covers(self, region: SearchRegion, rough: RoughOffset, tolerated_share: float) -> bool:
        spare_ps = region.max_offset_ps - abs(rough.offset_ps - region.offset_ps) - rough.margin_ps
        return spare_ps >= (1 - tolerated_share) * self._settings.max_offset_ps

    def _follow(self, rough: RoughOffset) -> None:
        """A tagger's lateness varies, and the estimate with it. Each move costs the depth reached so far."""
        now_ps, prior = self._a.complete_ps or 0, self._prior
        region, followed = rough.region(now_ps, self._settings), self._followed
        tolerance_ps = self._settings.max_offset_ps // 2 + rough.margin_ps
        moved_ps = abs(rough.offset_ps - followed.offset_ps) if followed else 0
        if not followed or moved_ps > tolerance_ps + rough.lateness_ps:
            self._centre_pace, self._late_pace = _Pace(_CENTRE_PATIENCE_PS), _Pace(_LATE_PATIENCE_PS)
            self._centres, followed = [], None
        if (not followed or moved_ps > tolerance_ps) and self._late_pace.allows(now_ps):
            name = f"up to {format_duration(rough.lateness_ps)} from the pings' estimate, for a late tagger"
            regions = late_regions(region, rough.lateness_ps)
            self._late = [self._begin(elsewhere(name, _LATE_WEIGHT, each, prior)) for each in regions]
            self._followed, self._marked, self._guides, self._has_new_markers = rough, [], [], True
        is_covered = any(self._covers(search.place.region, rough, 0.5) for search in self._main) or any(
            abs(search.place.region.offset_ps - rough.offset_ps) <= tolerance_ps for search in self._centres
        )
        if not is_covered and self._centre_pace.allows(now_ps):
            centre = self._begin(elsewhere("around the pings' estimate", _ROUGH_WEIGHT, region, prior))
            for older in self._centres:
                older.place = attrs.evolve(older.place, weight=_OLDER_WEIGHT)
            self._centres = [centre, *self._centres[:1]]

    def _match_markers(self) -> None:
        markers, settings, now_ps = self._markers, self._settings, self._a.complete_ps or 0
        progress_ps = now_ps + (self._b.complete_ps or 0)
        is_soon = self._matched_at_ps is not None and progress_ps - self._matched_at_ps < _MARKER_INTERVAL_PS
        if is_soon and not (self._a.ended or self._b.ended):
            return
        self._has_new_markers, self._matched_at_ps = False, progress_ps
        if not all(map(markers.has, SIDES)) or len(self._guides) >= MAX_PULSE_MATCHES:
            return
        whole = self._leading().place.region
        wider_ps = whole.max_offset_ps + (self._followed.lateness_ps if self._followed else 0)
        for reach_ps in (max(wider_ps, _WHOLE_SECONDS_PS), whole.max_offset_ps):
            region = attrs.evolve(whole, max_offset_ps=reach_ps)
            matches = markers.matches(region, now_ps - _MARKER_SPAN_PS, now_ps + 1, MAX_PULSE_MATCHES)
            if len(matches) < MAX_PULSE_MATCHES:
                break
        else:
            guide = MarkerGuide(markers, matches[0], settings)
            self._guides = [guide] * MAX_PULSE_MATCHES
            self._marked = [self._begin(guide.frequency_alone(_MARKER_WEIGHT, whole))]
            return
        for rank, match in enumerate(matches):
            if len(self._guides) < MAX_PULSE_MATCHES and not any(
                match.is_like(guide.match, settings.max_frequency) for guide in self._guides
            ):
                self._guides.append(guide := MarkerGuide(markers, match, settings))
                seconds_off = abs(match.offset_ps - whole.offset_ps) / PS_PER_S
                self._marked.append(self._begin(guide.narrow(_MARKER_WEIGHT / (1 + seconds_off) ** 2)))
                if rank < _WIDENED_MATCHES and seconds_off < 1:
                    self._marked.append(self._begin(guide.wide(_ROUGH_WEIGHT)))

    def _begin(self, place: Place) -> _Search:
        settings = self._settings
        slower_per_s, faster_per_s = sorted(
            1 + buffer.rate_per_s(buffer.first_ps or 0, (buffer.first_ps or 0) + _RATE_SAMPLE_PS)
            for buffer in (self._a, self._b)
        )
        slower_share = slower_per_s / (slower_per_s + faster_per_s)
        events = settings.events_while_searching(round(settings.buffer_events * slower_share))
        self._planners += 1
        planner = Planner(
            place.region,
            method=settings.method,
            threads=settings.threads,
            span_ps=min(self._span_ps, int(events / faster_per_s * PS_PER_S)),
            start_ps=self._start_ps,
            likely=place.likely,
            narrowed=place.narrowed,
            live=self._live,
        )
        return _Search(place, planner)

    def _leading(self) -> _Search:
        """The place that the two streams fit best."""
        if self._followed:
            anchor_ps = self._followed.offset_ps
        elif self._start_ps is not None:
            return self._main[0]
        else:
            anchor_ps = self._starts_apart_ps
        centres = [*self._main, *self._centres]
        return min(centres, key=lambda search: abs(search.place.region.offset_ps - anchor_ps))

    def _plausible(self) -> list[_Search]:
        """The places at which the two buffers can hold the same photons. The others wait, at no cost."""
        centre_ps = self._leading().place.region.offset_ps
        return [
            search
            for search in self._searches
            if search not in self._main
            or abs(search.place.region.offset_ps - centre_ps)
            <= self._span_ps + search.place.region.max_offset_ps
        ]

    def _share_effort(self) -> None:
        """A live link's places share one budget of processor time, and a recording's up to two."""
        weights = [search.place.weight for search in self._plausible()]
        whole = sum(weights) if self._live else max(*weights, sum(weights) / 2)
        for search in self._searches:
            search.planner.effort = min(search.place.weight / whole, 1.0)
            search.planner.chances = self._planners
