"""The fine-fit state: extend a candidate's ridge until the evidence decides, then fit it."""

import math
from collections.abc import Callable

import attrs

from pairlock.common.units import PS_PER_S, format_duration
from pairlock.sync.search import confirm
from pairlock.sync.search.candidate import CANCELLED, Candidate, NearMiss, Rejected
from pairlock.sync.search.clicks import SearchWindow
from pairlock.sync.search.coincidences import coincidences, highest_window
from pairlock.sync.search.confirm import Evidence, Trials
from pairlock.sync.search.fit import Fit, fit_ridge, histogram, pairs_beyond_comb
from pairlock.sync.search.outcome import Lock
from pairlock.sync.search.refine import MAX_WIDTH_PS
from pairlock.sync.search.ridge import Ridge, affordable_ps, grown, one_peak

# The final fit wants half a second for the frequency's sake, unless pairs are plenty or scarce.
_FIT_PS = PS_PER_S // 2
_FEW_PAIRS, _PLENTY_OF_PAIRS = 150, 10_000
_MAX_MISFIT = 4.0
_BEACON_COINCIDENCES = 100_000
_SMALLEST_PROBABILITY = 1e-300
_PLAIN_TOOTH = 50
_WORTH_TELLING = 1e-2
# A peak wider than this is a flicker that both sides share, such as a blinking emitter's, and not pairs.
_MAX_SIGMA_PS = 150_000
# Few detectors are slower than this. A wider ridge is likely to be several peaks, or several teeth.
_USUAL_WIDTH_PS = 10_000


def fine_fit(candidate: Candidate, cancelled: Callable[[], bool]) -> Lock | Rejected:
    window, ridge = candidate.window, candidate.ridge
    tested: tuple[Ridge, Evidence] | None = None
    while ridge and ridge.width_ps <= MAX_WIDTH_PS:
        if cancelled():
            return CANCELLED
        candidate.notes.looks += 1
        part = confirm.testable(window, ridge)
        evidence = confirm.weigh(window, part, _trials(candidate), give_up_above=1.0)
        if evidence.probability <= confirm.MAX_FALSE_ALARM:
            return _lock(candidate, ridge, evidence)
        tested, longer = (ridge, evidence), grown(window, ridge) if part.span == ridge.span else None
        if evidence.is_comb:
            # The first look may have settled on the wrong tooth.
            highest = _highest_tooth(candidate, longer or ridge)
            is_plain = highest is longer and _is_plain_tooth(candidate, ridge, evidence)
            longer = None if highest is ridge or is_plain else highest
        ridge = longer
    return _rejection(candidate, *tested) if tested else Rejected("the peak is too wide for pairs")


def _trials(candidate: Candidate) -> Trials:
    return Trials(candidate.region, candidate.notes.looks, candidate.notes.searches)


def _is_plain_tooth(candidate: Candidate, ridge: Ridge, evidence: Evidence) -> bool:
    """Whether the pairs that the coarse peak promised would have shown by now, and have not."""
    spread, promised = math.sqrt(evidence.tooth), candidate.rough.pairs_per_s * ridge.span.length_s / 2
    return (
        evidence.tooth > _PLAIN_TOOTH and evidence.count < evidence.tooth + spread and promised > 6 * spread
    )


def _highest_tooth(candidate: Candidate, ridge: Ridge) -> Ridge:
    reach_ps = candidate.rough.box(ridge.span).shift_ps
    if ridge.span.length_ps > affordable_ps(candidate.window, reach_ps):
        return ridge
    delays_ps = coincidences(candidate.window, ridge.path, ridge.span, reach_ps, dithered=True).delay_ps
    height, shift_ps = highest_window(delays_ps, ridge.width_ps)
    own = highest_window(delays_ps[abs(delays_ps) < 2 * ridge.width_ps], ridge.width_ps)[0]
    # Less than this, and it could not be told from the other teeth either.
    is_higher = height > own + 3 * math.sqrt(own)
    return attrs.evolve(ridge, path=ridge.path.moved(ridge.span, shift_ps)) if is_higher else ridge


def _rejection(candidate: Candidate, ridge: Ridge, evidence: Evidence) -> Rejected:
    """Keep what a refusal will have to tell."""
    notes, window = candidate.notes, candidate.window
    if evidence.is_comb and ridge.width_ps > _MAX_SIGMA_PS:
        return Rejected("the peak is part of a broad hump")
    if evidence.is_comb or not notes.period_ps:
        reach_ps = max(20 * ridge.width_ps, min(2.5 * (evidence.period_ps or 0), 500 * ridge.width_ps))
        notes.rejected = histogram(window, ridge.path, ridge.span, reach_ps)
    chance = evidence.probability
    if chance < (notes.near_miss.probability if notes.near_miss else _WORTH_TELLING):
        # The evidence grows in proportion to the data, while the trials hardly do.
        share_missing = math.log(chance / confirm.MAX_FALSE_ALARM) / max(ridge.surprise, 1)
        notes.near_miss = NearMiss(ridge, chance, 1.5 * (1 + share_missing) * ridge.span.length_ps)
    if not evidence.is_comb:
        return Rejected(f"chance could have made the peak: {evidence.count} coincidences are too few")
    notes.teeth_rejected += 1
    if evidence.period_ps:
        notes.period_ps, notes.tooth = evidence.period_ps, ridge
    return Rejected("the peak is one tooth of a comb, and no higher than the others")


def _lock(candidate: Candidate, confirmed: Ridge, evidence: Evidence) -> Lock | Rejected:
    window, period_ps = candidate.window, evidence.period_ps
    ridge = one_peak(window, _extended(window, confirmed))
    if ridge is not confirmed:
        # A slow beacon shows only in more data than the confirmation needed.
        longer = confirm.testable(window, ridge, _BEACON_COINCIDENCES)
        if longer.span.length_ps > confirmed.span.length_ps or ridge.width_ps < confirmed.width_ps / 2:
            period_ps = confirm.weigh(window, longer, _trials(candidate)).period_ps or period_ps
    fit = _final_fit(window, ridge, period_ps)
    if fit is None:
        return Rejected("the peak could not be fitted")
    if fit.sigma_ps > min(_MAX_SIGMA_PS, max(period_ps or math.inf, _USUAL_WIDTH_PS)):
        candidate.notes.too_wide_ps = fit.sigma_ps
        candidate.notes.rejected = histogram(window, fit.path, fit.span, 4 * fit.sigma_ps)
        return Rejected(f"the peak spreads over {format_duration(fit.sigma_ps, 2)}, too wide for pairs")
    pairs = pairs_beyond_comb(window, fit, period_ps) if period_ps else fit.pairs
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
        pairs_per_s=pairs / fit.span.length_s,
        peak_sigma_ps=fit.sigma_ps,
        false_alarm_probability=max(evidence.probability, _SMALLEST_PROBABILITY),
        data_ps=window.span.length_ps,
        period_ps=period_ps,
        peak=histogram(window, fit.path, fit.span, 12 * fit.sigma_ps),
    )


def _extended(window: SearchWindow, ridge: Ridge) -> Ridge:
    while ridge.pairs < _PLENTY_OF_PAIRS:
        if ridge.pairs >= _FEW_PAIRS and ridge.span.length_ps >= _FIT_PS and ridge.width_ps < _USUAL_WIDTH_PS:
            break
        longer = grown(window, ridge)
        # Far fewer pairs than the longer span promised: the light, or this lock, ends within it.
        if not longer or longer.pairs_per_s < 0.6 * ridge.pairs_per_s:
            break
        ridge = longer
    return ridge


def _final_fit(window: SearchWindow, ridge: Ridge, period_ps: float | None) -> Fit | None:
    """Fit as much of the ridge as is lit, and as one parabola follows."""
    fit = fit_ridge(window, ridge.path, ridge.span, ridge.width_ps, period_ps)
    if fit and fit.lit != fit.span:
        fit = fit_ridge(window, fit.path, fit.lit, ridge.width_ps, period_ps)
    while fit:
        inner = fit_ridge(
            window, fit.path, fit.span.centred(fit.span.length_ps / 2), 3 * fit.sigma_ps, period_ps
        )
        if inner is None:
            return fit
        if fit.misfit < _MAX_MISFIT or inner.pairs < _FEW_PAIRS / 3:
            return _with_wander(fit, inner)
        fit = inner
    return None


def _with_wander(fit: Fit, inner: Fit) -> Fit:
    """Widen the sigmas by as much as the middle half disagrees with the whole."""
    middle = inner.path.at(fit.path.t_ref_ps)
    return attrs.evolve(
        fit,
        sigma_offset_ps=math.hypot(fit.sigma_offset_ps, middle.offset_ps - fit.path.offset_ps),
        sigma_frequency=math.hypot(fit.sigma_frequency, 1.5 * (middle.frequency - fit.path.frequency)),
    )
