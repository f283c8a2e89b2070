"""Goes on looking for peaks while the tracker runs, since they come and go."""

import math
from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.peaks.census import MAX_PEAKS, TOO_MANY_PEAKS, Census, CensusTaker, reach_ps
from pairlock.sync.peaks.far import Effort
from pairlock.sync.peaks.found import FoundPeak
from pairlock.sync.peaks.sample import ClickSample, knots_ps
from pairlock.sync.peaks.two_way import two_way_warnings
from pairlock.sync.search.outcome import Lock
from pairlock.sync.tracking.click_history import ClickHistory
from pairlock.sync.tracking.fit_window import FitWindow
from pairlock.sync.tracking.followed_peak import FollowedPeak
from pairlock.sync.tracking.peak_set import PeakSet
from pairlock.sync.tracking.stretch import Stretch

# A glance takes in the surroundings of the known peaks, and a sweep the whole reach.
_GLANCE_EVERY_S, _GLANCE_EVERY_PAIRS = 1.0, 20
_GLANCES_PER_SWEEP = 5
_GLANCE_PAIRS, _SWEEP_PAIRS = 400, 3000
_GLANCE_EVENTS, _SWEEP_EVENTS = 500_000, 12_000_000
_FIRST_SWEEP = Effort(share=0.1, least=1e6, most=30e6)
_SWEEPS = (
    (64, Effort(share=0.01, least=1e6, most=40e6)),
    (8, Effort(share=0.05, least=1e6, most=8e6)),
    (1, Effort(share=0.25, least=0.5e6, most=1.5e6)),
)
# Where the unsettled data is too short for a peak of this share to show, a long look takes in settled data.
_LONG_LOOK_SHARE, _LONGEST_LOOK_S = 0.1, 300.0
_LONG_LOOK_FAR_SHARE, _LONG_LOOK_EFFORT_PER_S = 0.25, 0.5e6
# A peak is seen at about 10 pairs or 8 sigmas. Most of the time it is seen at these.
_SURE_PAIRS, _SURE_SIGMAS = 20, 10
_CHANGED_SHARE, _CHANGED_SIGMAS, _LONGEST_PAUSE_S = 0.15, 4.0, 8.0
_SAME_PEAK_SIGMAS = 2.0
_JUST_DARK_S = 2.0


class Sighting(NamedTuple):
    new: list[FollowedPeak]
    stepped_ps: int | None = None
    """When a clock stepped, if all the peaks have moved as one."""


class _RateWatch:
    """A new peak takes pairs from the others, or brings light of its own. Either shows in the rates."""

    def __init__(self) -> None:
        self._singles_per_s: tuple[float, float] | None = None
        self._pause_s = self._quiet_s = 0.0

    def have_changed(self, stretch: Stretch, usual_pairs_per_s: float) -> bool:
        """Under turbulence they never stop changing, so each alarm doubles the pause before the next."""
        singles_per_s = stretch.singles_a_per_s, stretch.singles_b_per_s
        before, self._singles_per_s = self._singles_per_s or singles_per_s, singles_per_s
        self._quiet_s += stretch.seconds
        if self._quiet_s < self._pause_s:
            return False
        gains = (usual_pairs_per_s - stretch.pairs_per_s, *np.subtract(singles_per_s, before).tolist())
        counted = (usual_pairs_per_s + stretch.accidentals_per_s, *(2 * each for each in singles_per_s))
        least = _CHANGED_SHARE * usual_pairs_per_s
        if not any(
            gain > max(least, _CHANGED_SIGMAS * math.sqrt(rate / stretch.seconds))
            for gain, rate in zip(gains, counted, strict=True)
        ):
            return False
        is_rare = self._quiet_s > 4 * self._pause_s + _GLANCE_EVERY_S
        self._pause_s = _GLANCE_EVERY_S / 4 if is_rare else min(2 * self._pause_s + 0.1, _LONGEST_PAUSE_S)
        self._quiet_s = 0.0
        return True


class Lookout:
    def __init__(self, lock: Lock, peaks: PeakSet, *, two_way: bool, max_events: int) -> None:
        """It holds on to no more than `max_events` clicks."""
        self._peaks, self._two_way, self._period_ps = peaks, two_way, lock.period_ps
        self.reach_ps = reach_ps(two_way)
        current = (TOO_MANY_PEAKS, *two_way_warnings(1), *two_way_warnings(3))
        self._lasting_warnings = [warning for warning in lock.warnings if warning not in current]
        self._overflows = TOO_MANY_PEAKS in lock.warnings
        self._looked_ps: int | None = None
        self._glances = self._sweeps = 0
        self._rates = _RateWatch()
        self._history, self._max_events = ClickHistory(), min(max_events, _SWEEP_EVENTS)
        self._looked_long_ps: int | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return (
            *self._lasting_warnings,
            *[TOO_MANY_PEAKS] * self._overflows,
            *(two_way_warnings(len(self._peaks.lit)) if self._two_way else ()),
        )

    def look(
        self, window: FitWindow, a: EventBuffer, b: EventBuffer, pairs_per_s: float, *, settling: int
    ) -> Sighting:
        """`settling` is the number of the window's stretches that are about to settle."""
        sighting = self._look_at_unsettled(window, a, b, pairs_per_s, before_settling=settling > 0)
        if not settling or sighting.stepped_ps is not None:
            return sighting
        peaks, history = self._peaks, self._history
        centres_ps = {peak: peaks.places.centre_ps(peak, window.start_ps) for peak in peaks.lit}
        from_ps = window.stop_ps - self._showing_time_ps(window, _LONG_LOOK_SHARE * pairs_per_s)
        history.forget(from_ps, self._max_events, centres_ps, peaks.rms_ps)
        if not sighting.new:
            sighting = self._look_long(window, a, b)
        if from_ps < window.start_ps:
            history.keep(window, a, b, window.stretches[settling - 1].step.stop_ps, centres_ps)
        else:
            history.clear()
        return sighting

    def _showing_time_ps(self, window: FitWindow, pairs_per_s: float) -> int:
        """How much data a peak of this rate needs to stand out."""
        accidentals_per_s = window.stretches[-1].accidentals_per_s / max(len(self._peaks.lit), 1)
        pairs = max(_SURE_PAIRS, _SURE_SIGMAS**2 * accidentals_per_s / pairs_per_s)
        return round(min(pairs / pairs_per_s, _LONGEST_LOOK_S) * PS_PER_S)

    def _look_at_unsettled(
        self, window: FitWindow, a: EventBuffer, b: EventBuffer, pairs_per_s: float, *, before_settling: bool
    ) -> Sighting:
        """If it is time to, or if a peak's pairs may have gone elsewhere."""
        peaks = self._peaks
        every_ps = max(_GLANCE_EVERY_S, _GLANCE_EVERY_PAIRS / pairs_per_s) * PS_PER_S
        is_due = self._looked_ps is None or window.stop_ps - self._looked_ps >= every_ps
        has_changed = before_settling and self._rates.have_changed(window.stretches[0], pairs_per_s)
        if not (peaks.has_lost_one or has_changed or (is_due and before_settling)):
            return Sighting([])
        sweeps = peaks.has_lost_one or has_changed or self._glances % _GLANCES_PER_SWEEP == 0
        effort = self._next_effort() if sweeps else None
        self._looked_ps, self._glances, peaks.has_lost_one = window.stop_ps, self._glances + 1, False
        return self._look_at(self._sample(window, a, b, pairs_per_s, sweeps), effort)

    def _look_long(self, window: FitWindow, a: EventBuffer, b: EventBuffer) -> Sighting:
        """Whenever a third of the history is new, so that its cost stays in proportion to the data."""
        if (start_ps := self._history.start_ps) is None:
            self._looked_long_ps = window.stop_ps
            return Sighting([])
        new_s = (window.stop_ps - (self._looked_long_ps or start_ps)) / PS_PER_S
        if new_s < max((window.stop_ps - start_ps) / PS_PER_S / 3, _GLANCE_EVERY_S):
            return Sighting([])
        self._looked_long_ps = window.stop_ps
        most = min(_LONG_LOOK_EFFORT_PER_S * new_s, _FIRST_SWEEP.most)
        effort = Effort(share=_LONG_LOOK_FAR_SHARE, least=min(_FIRST_SWEEP.least, most), most=most)
        return self._look_at(self._history.sample(window, a, b), effort)

    def _look_at(self, sample: ClickSample, effort: Effort | None) -> Sighting:
        peaks, t_ps = self._peaks, (sample.start_ps + sample.stop_ps) // 2
        known_ps = {peak: peaks.places.centre_ps(peak, t_ps) for peak in peaks.peaks}
        taker = CensusTaker(
            sigma_ps=peaks.rms_ps,
            tick_ps=peaks.coarse_tick_ps,
            reach_ps=self.reach_ps,
            period_ps=self._period_ps,
        )
        lit_ps = [known_ps[peak] for peak in sorted(peaks.lit, key=lambda peak: -peak.share)]
        census = taker.take(sample, lit_ps, effort)
        for double in census.double_clicks:
            if not any(warning.startswith(double.headline) for warning in self._lasting_warnings):
                self._lasting_warnings.append(double.warning)
        if effort:
            self._overflows = census.overflows or (self._overflows and len(peaks.lit) == MAX_PEAKS)
        return self._compare(census, sample, known_ps)

    def _next_effort(self) -> Effort:
        """Deeper sweeps are rarer. But the first goes deep, and so does one for pairs that have gone."""
        number, self._sweeps = self._sweeps, self._sweeps + 1
        if not number or self._peaks.has_lost_one:
            return _FIRST_SWEEP
        return next(effort for every, effort in _SWEEPS if number % every == 0)

    def _sample(
        self, window: FitWindow, a: EventBuffer, b: EventBuffer, pairs_per_s: float, sweeps: bool
    ) -> ClickSample:
        pairs, events = (_SWEEP_PAIRS, _SWEEP_EVENTS) if sweeps else (_GLANCE_PAIRS, _GLANCE_EVENTS)
        latest = window.stretches[-1]
        seconds = min(pairs / pairs_per_s, events * latest.seconds / (latest.events + 1))
        length_ps = max(round(seconds * PS_PER_S), 4 * self.reach_ps * sweeps, 1)
        knots_a_ps = knots_ps(max(window.start_ps, window.stop_ps - length_ps), window.stop_ps)
        return ClickSample(a, b, knots_a_ps, window.a_to_b(knots_a_ps))

    def _compare(self, census: Census, sample: ClickSample, known_ps: dict[FollowedPeak, float]) -> Sighting:
        peaks = self._peaks
        same = {found: self._known_as(found, known_ps) for found in census.peaks}
        anchors = [found for found, peak in same.items() if peak and peak.is_lit]
        strangers = [found for found, peak in same.items() if not peak]
        if strangers and (stepped_ps := self._stepped_ps(strangers, census, known_ps, sample)) is not None:
            return Sighting([], stepped_ps)
        total, new = sum(found.pairs for found in census.peaks), []
        for found, peak in same.items():
            # A peak that takes the place of all the others is the old one, after a clock's step.
            if (peak and peak.is_lit) or not any(
                each.shines_with(found, sample.length_ps) for each in anchors
            ):
                continue
            share, variance_ps2 = found.pairs / total, 4 * found.error_ps**2
            if peak and peak.dark_s * PS_PER_S < sample.length_ps:
                continue  # Those are its pairs from before it went dark.
            if peak:
                if abs(found.delay_ps - known_ps[peak]) > found.sigma_ps:
                    peaks.move(peak, found.delay_ps, variance_ps2)
                    new.append(peak)
                peak.relight(share)
            elif peaks.make_room():
                new.append(peaks.add(found.delay_ps, found.sigma_ps, share, variance_ps2))
            else:
                self._overflows = True
        return Sighting(new)

    def _known_as(self, found: FoundPeak, known_ps: dict[FollowedPeak, float]) -> FollowedPeak | None:
        peak = min(known_ps, key=lambda peak: abs(known_ps[peak] - found.delay_ps))
        apart_ps, shape = found.delay_ps - known_ps[peak], peak.learner.shape
        near_ps = _SAME_PEAK_SIGMAS * (found.sigma_ps + shape.rms_ps)
        if not peak.is_lit:
            near_ps += 3 * math.sqrt(self._peaks.places.variance_ps2(peak))
        return peak if abs(apart_ps) < near_ps or shape.in_window(np.array([apart_ps]))[0] else None

    def _stepped_ps(
        self,
        strangers: list[FoundPeak],
        census: Census,
        known_ps: dict[FollowedPeak, float],
        sample: ClickSample,
    ) -> int | None:
        """A step by the distance between two peaks leaves one of them lit. The pattern gives it away."""
        old_ps = np.array([delay_ps for peak, delay_ps in known_ps.items() if peak.dark_s <= _JUST_DARK_S])
        first = strangers[0]

        def is_among(delay_ps: float, all_ps: Floats) -> bool:
            return bool(np.abs(all_ps - delay_ps).min() < 1.5 * first.sigma_ps)

        def is_the_pattern(moved_ps: Floats) -> bool:
            """Whether these delays explain the new peaks, hold pairs, and have left an old peak empty."""
            places_ps = [(each.island.low_ps, each.island.high_ps) for each in census.peaks]
            left = [each for each in census.peaks if not is_among(each.delay_ps, moved_ps)]
            return (
                all(is_among(each.delay_ps, moved_ps) for each in strangers)
                and all(any(low <= delay_ps <= high for low, high in places_ps) for delay_ps in moved_ps)
                and not (left and all(each.shines_with(first, sample.length_ps) for each in left))
            )

        if old_ps.size < 2 or not any(is_the_pattern(old_ps + (first.delay_ps - each)) for each in old_ps):
            return None
        times_ps = np.sort(first.t_a_ps)
        floor = first.island.accidentals / sample.length_ps
        # Pairs come at least this fast from the step on, and accidentals alone more slowly before it.
        pace = floor + first.pairs / sample.length_ps / 2
        onset = int((np.arange(times_ps.size) - pace * (times_ps - sample.start_ps)).argmin())
        return max(int(times_ps[onset]) - round(2 / pace), sample.start_ps)
