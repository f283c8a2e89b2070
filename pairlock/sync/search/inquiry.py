"""From a rough candidate to a lock: follow it up, have it confirmed, fit it."""

import math
from collections.abc import Iterator

import attrs

from pairlock.common.units import PS_PER_S, format_duration
from pairlock.sync.search import confirm
from pairlock.sync.search.clicks import SearchWindow, Span
from pairlock.sync.search.coincidences import Path, coincidences, highest_window
from pairlock.sync.search.comb import of_the_light
from pairlock.sync.search.confirm import MAX_FALSE_ALARM, Evidence, Selection
from pairlock.sync.search.fit import Fit, fit_ridge, histogram, whole_peak
from pairlock.sync.search.outcome import Lock, Peak
from pairlock.sync.search.ridge import (
    MAX_DRIFT_PER_S,
    Box,
    Ridge,
    affordable_ps,
    best_ridge,
    largest_bend_ps,
    narrowed,
    respanned,
)
from pairlock.sync.search.threads import SearchThreads
from pairlock.sync.states import State

_GLANCE_PAIRS = 120
_CHEAP = 20_000  # So many clicks or coincidences cost little more than none.
_GROWTH = 3
# The final fit wants half a second for the frequency's sake, unless pairs are plenty or scarce.
_FIT_PS = PS_PER_S // 2
_FIT_PAIRS = (150, 10_000)
_MAX_MISFIT = 4.0
_SURVEY_COINCIDENCES = 300_000
_SMALLEST_PROBABILITY = 1e-300
# A peak wider than this is a flicker that both sides share, such as a blinking emitter's, and not pairs.
_MAX_SIGMA_PS = 150_000
_MAX_WIDTH_PS = 10 * _MAX_SIGMA_PS
# Unequal detectors may spread a true peak over several teeth of a fast pump.
_USUAL_SPLIT_PS = 10_000


@attrs.frozen
class Candidate:
    """A rough path, with how rough it is."""

    path: Path
    max_offset_ps: float
    max_frequency: float
    max_drift_per_s: float = MAX_DRIFT_PER_S
    pairs_per_s: float = math.inf
    """If it is real. This sets how little data the first look needs."""
    selection: Selection | None = None

    def box(self, span: Span) -> Box:
        aside_ps = abs(span.middle_ps - self.path.t_ref_ps)
        aside_s = aside_ps / PS_PER_S
        return Box(
            self.max_offset_ps + aside_ps * (self.max_frequency + self.max_drift_per_s * aside_s / 2) / 2,
            (self.max_frequency + self.max_drift_per_s * aside_s) * span.length_ps / 2,
            largest_bend_ps(span, self.max_drift_per_s),
        )


@attrs.define
class Inquiry:
    """Follows up the candidates of one ladder, and remembers what a refusal will have to tell."""

    threads: SearchThreads
    stages: list[tuple[State, str]] = attrs.Factory(list)
    confirmations: int = 0
    """Tests made so far. Each is one more chance of a false alarm."""
    teeth_rejected: int = 0
    period_ps: float | None = None
    too_wide_ps: float | None = None
    rejected: Peak | None = None

    def glance(self, window: SearchWindow, candidate: Candidate) -> Ridge | None:
        """One cheap look: a true peak grows as its bins shrink, so a short stretch of fine bins shows it."""
        return self._look(window, candidate, next(self._places(window, candidate)))

    def scrutinize(self, window: SearchWindow, candidate: Candidate) -> Ridge | None:
        """Look in several places and ever longer, for light that comes and goes, or a wide peak."""
        ridges = (self._look(window, candidate, span) for span in self._places(window, candidate))
        return next(filter(None, ridges), None)

    def _look(self, window: SearchWindow, candidate: Candidate, span: Span) -> Ridge | None:
        self.threads.checkpoint()
        ridge = best_ridge(window, candidate.path, span, candidate.box(span))
        return ridge if ridge.stands_out else None

    def _places(self, window: SearchWindow, candidate: Candidate) -> Iterator[Span]:
        whole = window.span
        longest_ps = min(whole.length_ps, affordable_ps(window, candidate.box(whole).reach_ps))
        # Enough pairs to show, and to show above the accidentals if the peak is 20 ns wide.
        pairs_per_ps = candidate.pairs_per_s / PS_PER_S
        needed_ps = _GLANCE_PAIRS * max(1, 2 * window.accidentals(1, 20_000) / pairs_per_ps) / pairs_per_ps
        cheap_ps = min(
            affordable_ps(window, candidate.max_offset_ps, _CHEAP), _CHEAP / window.a.per_s * PS_PER_S
        )
        length_ps = min(longest_ps, max(needed_ps, cheap_ps))
        while True:
            for share in (0.5, 0.9, 0.1) if length_ps < whole.length_ps / 2 else (0.5,):
                yield whole.part(whole.start_ps + int(share * whole.length_ps), length_ps)
            if length_ps >= longest_ps:
                return
            length_ps = min(4 * length_ps, longest_ps)

    def pursue(self, window: SearchWindow, candidate: Candidate, ridge: Ridge) -> Lock | None:
        """Extend a ridge until the held-out clicks confirm it, or until it fades."""
        grown: Ridge | None = narrowed(window, ridge)
        evidence = None
        while grown and grown.width_ps <= _MAX_WIDTH_PS:
            self.threads.checkpoint()
            ridge = self._highest_tooth(window, candidate, grown) if evidence and evidence.is_comb else grown
            tested = ridge.span.part(
                ridge.span.middle_ps, affordable_ps(window, confirm.reach_ps(window, ridge))
            )
            evidence = confirm.weigh(window, attrs.evolve(ridge, span=tested), candidate.selection)
            self.confirmations += 1
            if evidence.probability * self.confirmations <= MAX_FALSE_ALARM:
                return self._lock(window, ridge, evidence)
            grown = _grown(window, ridge) if tested == ridge.span else None
            if not grown and evidence.is_comb:
                # The first look may have had all the data, and still have settled on the wrong tooth.
                other = self._highest_tooth(window, candidate, ridge)
                grown = other if other is not ridge else None
        if evidence:
            self._note_rejection(window, ridge, evidence)
        return None

    def enter(self, state: State, reason: str) -> None:
        self.stages.append((state, reason))

    def _highest_tooth(self, window: SearchWindow, candidate: Candidate, ridge: Ridge) -> Ridge:
        reach_ps = candidate.box(ridge.span).shift_ps
        if ridge.span.length_ps > affordable_ps(window, reach_ps):
            return ridge
        delays_ps = coincidences(window, ridge.path, ridge.span, reach_ps, holdout=False).delay_ps
        height, shift_ps = highest_window(delays_ps, ridge.width_ps)
        own = highest_window(delays_ps[abs(delays_ps) < 2 * ridge.width_ps], ridge.width_ps)[0]
        return attrs.evolve(ridge, path=ridge.path.moved(ridge.span, shift_ps)) if height > own else ridge

    def _note_rejection(self, window: SearchWindow, ridge: Ridge, evidence: Evidence) -> None:
        if ridge.width_ps > _MAX_SIGMA_PS and evidence.is_comb:
            return  # The flank of a broad hump is no tooth.
        if evidence.is_comb or not self.period_ps:
            reach_ps = max(20 * ridge.width_ps, min(2.5 * (evidence.period_ps or 0), 500 * ridge.width_ps))
            self.rejected = histogram(window, ridge.path, ridge.span, reach_ps)
        self.teeth_rejected += evidence.is_comb
        self.period_ps = of_the_light(evidence.period_ps, window.a) or self.period_ps

    def _lock(self, window: SearchWindow, confirmed: Ridge, evidence: Evidence) -> Lock | None:
        ridge, survey = _extended(window, confirmed), evidence
        if ridge is not confirmed:
            # A slow beacon shows only in more data than the confirmation needed.
            survey_ps = affordable_ps(window, confirm.reach_ps(window, ridge), _SURVEY_COINCIDENCES)
            span = ridge.span.part(
                confirmed.span.middle_ps, max(survey_ps, min(confirmed.span.length_ps, 10 * survey_ps))
            )
            survey = confirm.weigh(window, attrs.evolve(ridge, span=span), None)
        period_ps = of_the_light(survey.period_ps, window.a)
        fit = _final_fit(window, ridge, period_ps)
        if fit is None:
            return None
        fit = whole_peak(window, fit, survey, period_ps)
        if fit.sigma_ps > min(_MAX_SIGMA_PS, max(period_ps or math.inf, _USUAL_SPLIT_PS)):
            self.too_wide_ps = fit.sigma_ps
            self.rejected = histogram(window, fit.path, fit.span, 4 * fit.sigma_ps)
            return None
        return Lock(
            t_ref_ps=fit.path.t_ref_ps,
            offset_ps=fit.path.offset_ps,
            frequency=fit.path.frequency,
            drift_per_s=fit.path.drift_per_s,
            sigma_offset_ps=fit.sigma_offset_ps,
            sigma_frequency=fit.sigma_frequency,
            sigma_drift_per_s=fit.sigma_drift_per_s,
            start_ps=fit.span.start_ps,
            stop_ps=fit.span.stop_ps,
            pairs_per_s=fit.pairs / fit.span.length_s,
            peak_sigma_ps=fit.sigma_ps,
            false_alarm_probability=max(evidence.probability * self.confirmations, _SMALLEST_PROBABILITY),
            data_ps=window.span.length_ps,
            period_ps=period_ps,
            peak=histogram(window, fit.path, fit.span, 12 * fit.sigma_ps),
        )


def _extended(window: SearchWindow, ridge: Ridge) -> Ridge:
    few, plenty = _FIT_PAIRS
    while 2 * ridge.pairs < (plenty if ridge.span.length_ps < _FIT_PS else few):
        grown = _grown(window, ridge)
        # Far fewer pairs than the longer span promised: the light, or this lock, ends within it.
        if not grown or grown.pairs / grown.span.length_ps < 0.6 * ridge.pairs / ridge.span.length_ps:
            break
        ridge = grown
    return ridge


def _final_fit(window: SearchWindow, ridge: Ridge, period_ps: float | None) -> Fit | None:
    """Fit as much of the ridge as is lit, and as one parabola follows."""
    fit = fit_ridge(window, ridge.path, ridge.span, ridge.width_ps, period_ps)
    if fit and fit.lit != fit.span:
        fit = fit_ridge(window, fit.path, fit.lit, ridge.width_ps, period_ps)
    while fit:
        half = fit.span.part(fit.span.middle_ps, fit.span.length_ps / 2)
        inner = fit_ridge(window, fit.path, half, 3 * fit.sigma_ps, period_ps)
        if inner is None:
            return fit
        if fit.misfit < _MAX_MISFIT or inner.pairs < _FIT_PAIRS[0] / 3:
            return _with_wander(fit, inner)
        fit = inner
    return None


def _grown(window: SearchWindow, ridge: Ridge) -> Ridge | None:
    span = window.span.part(ridge.span.middle_ps, _GROWTH * ridge.span.length_ps)
    return respanned(window, ridge, span) if span.length_ps > ridge.span.length_ps else None


def _with_wander(fit: Fit, inner: Fit) -> Fit:
    """Widen the sigmas by as much as the middle half disagrees with the whole."""
    middle = inner.path.at(fit.path.t_ref_ps)
    return attrs.evolve(
        fit,
        sigma_offset_ps=math.hypot(fit.sigma_offset_ps, middle.offset_ps - fit.path.offset_ps),
        sigma_frequency=math.hypot(fit.sigma_frequency, 1.5 * (middle.frequency - fit.path.frequency)),
    )


def describe(ridge: Ridge) -> str:
    width, length = format_duration(ridge.width_ps, 2), format_duration(ridge.span.length_ps, 2)
    return f"the peak sharpens to {width} in {length} of data"
