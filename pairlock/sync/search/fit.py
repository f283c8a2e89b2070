"""The final fit of a confirmed ridge."""

import math

import attrs
import numpy as np

from pairlock.common.arrays import Bools
from pairlock.common.units import PS_PER_S
from pairlock.sync.search.clicks import SearchWindow, Span
from pairlock.sync.search.coincidences import Coincidences, Path, coincidences
from pairlock.sync.search.outcome import Peak
from pairlock.sync.search.ridge import MAX_DRIFT_PER_S, affordable_ps, largest_bend_ps

_SEGMENTS = 8
_ROUNDS = 12
_PEAK_BINS = 121


@attrs.frozen
class Fit:
    path: Path
    span: Span
    lit: Span
    """The part of the span that holds pairs."""
    sigma_ps: float
    """Of the peak."""
    pairs: float
    sigma_offset_ps: float
    sigma_frequency: float
    sigma_drift_per_s: float
    misfit: float
    """Reduced chi-squared along the span. Well above 1, the clocks wander more than a parabola follows."""


def fit_ridge(
    window: SearchWindow, path: Path, span: Span, width_ps: float, period_ps: float | None
) -> Fit | None:
    """Fit a parabola and a Gaussian peak on a flat floor, weighing each coincidence by its odds."""
    near = coincidences(window, path, span, 4 * width_ps)
    own = ~_repeats(window, path, near, period_ps) if period_ps else np.ones(near.t_a_ps.size, bool)
    x, delays_ps = near.x[own], near.delay_ps[own].astype(np.float64)
    if x.size < 8:
        return None
    basis = np.stack([np.ones_like(x), x, x * x], axis=1)
    # Over a short span only physics can say that the bend is small.
    bend_prior = 1 / largest_bend_ps(span, MAX_DRIFT_PER_S / 4) ** 2
    terms, sigma_ps = np.zeros(3), width_ps / 3
    pairs = min(float(np.count_nonzero(np.abs(delays_ps) < width_ps / 2)), x.size - 1.0)
    bend_ps = largest_bend_ps(span, path.drift_per_s)
    for _ in range(_ROUNDS):
        residuals_ps = delays_ps - basis @ terms
        peak = pairs * np.exp(-0.5 * (residuals_ps / sigma_ps) ** 2) / (sigma_ps * math.sqrt(2 * math.pi))
        odds = peak / (peak + (x.size - pairs + 0.5) / (2 * near.reach_ps))
        pairs = float(odds.sum())
        if pairs < 4:
            return None
        # What the data tells is less than the weights suggest, where accidentals may be taken for pairs.
        share_known = max(0.02, float(np.sum((odds * residuals_ps / sigma_ps) ** 2)) / pairs)
        information = basis.T @ (basis * odds[:, None]) * (share_known / sigma_ps**2)
        pull = basis.T @ (odds * residuals_ps) / sigma_ps**2 - [0, 0, bend_prior * (bend_ps + terms[2])]
        covariance = np.linalg.pinv(information + np.diag([0, 0, bend_prior]), rcond=1e-30, hermitian=True)
        terms += covariance @ pull * min(1.0, 3 * share_known)
        sigma_ps = max(1.0, math.sqrt(float(odds @ residuals_ps**2) / pairs))

    segment = np.minimum(((x + 1) * (_SEGMENTS / 2)).astype(np.int64), _SEGMENTS - 1)
    weights = np.bincount(segment, odds, _SEGMENTS)
    pulls_ps = odds * (delays_ps - basis @ terms)
    floor = (x.size - pairs) / _SEGMENTS * min(1.0, 3 * sigma_ps / near.reach_ps)
    counts = np.bincount(segment, np.abs(delays_ps - basis @ terms) < 3 * sigma_ps, _SEGMENTS)
    lit = np.flatnonzero(counts >= min(floor + 0.15 * (counts.max() - floor), counts.max()))
    sums_ps = np.bincount(segment, pulls_ps, _SEGMENTS)[lit]
    variances_ps2 = np.maximum(weights[lit], 1) * share_known * sigma_ps**2
    misfit = float(np.sum(sums_ps**2 / variances_ps2)) / max(lit.size - 3, 1)
    edges_ps = [span.start_ps + span.length_ps * int(edge) // _SEGMENTS for edge in (lit[0], lit[-1] + 1)]
    shift_ps, tilt_ps, bend_ps = np.sqrt(np.diag(covariance) * max(misfit, 1)).tolist()
    return Fit(
        path=path.moved(span, *terms.tolist()),
        span=span,
        lit=Span(*edges_ps),
        sigma_ps=sigma_ps,
        pairs=pairs,
        sigma_offset_ps=shift_ps,
        sigma_frequency=tilt_ps / (span.length_ps / 2),
        sigma_drift_per_s=8 * bend_ps * PS_PER_S / span.length_ps**2,
        misfit=misfit,
    )


def _repeats(window: SearchWindow, path: Path, near: Coincidences, period_ps: float) -> Bools:
    """Which coincidences recur a period away. A beacon's do, and its pulse would pull the fit."""
    reach_ps = min(near.reach_ps, period_ps / 2)
    teeth = (path.later(sign * period_ps) for sign in (1, -1))
    again_ps = [coincidences(window, tooth, near.span, reach_ps).t_a_ps for tooth in teeth]
    return np.isin(near.t_a_ps, np.concatenate(again_ps))


def pairs_beyond_comb(window: SearchWindow, fit: Fit, period_ps: float) -> float:
    """How many coincidences the peak holds beyond the mean of its two neighbouring teeth."""
    # A beacon's pulse is wide and its period wanders. Under a fast pump, the link's other peaks are near.
    reach_ps = min(20 * fit.sigma_ps, max(4 * fit.sigma_ps, period_ps / 100), period_ps / 2)
    teeth = (fit.path.later(step * period_ps) for step in (-1, 0, 1))
    before, own, after = (coincidences(window, tooth, fit.span, reach_ps).t_a_ps.size for tooth in teeth)
    return max(own - (before + after) / 2, 1.0)


def histogram(window: SearchWindow, path: Path, span: Span, reach_ps: float) -> Peak:
    span = span.centred(affordable_ps(window, reach_ps, 600_000))
    delays_ps = coincidences(window, path, span, reach_ps).delay_ps
    counts, edges_ps = np.histogram(delays_ps, _PEAK_BINS, (-reach_ps, reach_ps))
    return Peak(
        delay_ps=(edges_ps[1:] + edges_ps[:-1]) / 2,
        counts=counts,
        accidentals_per_bin=window.accidentals(span.length_ps, 2 * reach_ps / _PEAK_BINS),
    )
