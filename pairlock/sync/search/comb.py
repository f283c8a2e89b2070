"""Periodic light: a pulsed pump or a beacon makes a comb of peaks, of which at most one is true."""

import math

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.sync.search.clicks import ClickTimes, dither_ps
from pairlock.sync.search.coincidences import highest_window, near

_MAX_FFT = 2**23
_MARGIN = 14.0  # A line counts when noise would match it about once in e^14 spectra.
_RIVAL_LAGS = 8
_MAX_NEIGHBOURS = 64
_MAX_EVENTS = 4000
_MAX_SINGLES = 500_000
_SHORT_REACH_PS = 20_000_000
_SHORT_BIN_PS = 100
_LONG_BIN_PS = 1_000_000


def _power(values_ps: Ints, bin_ps: float, size: int) -> Floats:
    """The periodogram of events, scaled so that unrelated ones give an exponential of mean 1."""
    counts = np.bincount(((values_ps - values_ps.min()) / bin_ps).astype(np.int64)).astype(np.float32)
    spectrum = np.fft.rfft(counts - counts.mean(), size, norm="ortho")
    return np.asarray((spectrum.real**2 + spectrum.imag**2) * (size / values_ps.size), np.float64)


def _fft_size(values_ps: Ints, bin_ps: float) -> int:
    return 1 << int(1.5 * np.ptp(values_ps) / bin_ps + 64).bit_length()


def lowest_period_ps(values_ps: Ints, bin_ps: float, least_share: float = 1 / 4) -> float | None:
    """The period of the lowest strong spectral line, if any stands clear of its neighbourhood.

    Strong means `least_share` of the strongest line's power.
    """
    if values_ps.size < 16:
        return None
    bin_ps = max(bin_ps, 4 * float(np.ptp(values_ps)) / _MAX_FFT)
    size = _fft_size(values_ps, bin_ps)
    power = _power(values_ps, bin_ps, size)[:-1]
    # Fading and dead time raise whole regions of the spectrum; only a line beats its own.
    local = np.median(power.reshape(-1, 32), axis=1).repeat(32) / math.log(2)
    strong = np.flatnonzero((power > math.log(size) + _MARGIN) & (power > 30 * local))
    strong = strong[strong >= 8]
    if not strong.size:
        return None
    first = strong[power[strong] > least_share * power[strong].max()][0]
    line = np.arange(first - 1, min(first + 3, power.size))
    return size * bin_ps / float(np.average(line, weights=power[line]))


def singles_period_ps(clicks: ClickTimes) -> float | None:
    """The period of one side's light: from the gaps between clicks if short, else from their times."""
    length_ps = min(2**18 * _LONG_BIN_PS, int(_MAX_SINGLES * 1e12 / max(clicks.per_s, 1.0)))
    times_ps = clicks.between(clicks.first_ps, clicks.first_ps + length_ps)
    times_ps = np.sort(times_ps + dither_ps(times_ps, clicks.step_ps))
    sample_ps = times_ps[: int(3e5 / (1 + 2e-12 * clicks.per_s * _SHORT_REACH_PS))]
    early, late = near(sample_ps, sample_ps, _SHORT_REACH_PS)
    gaps_ps = (sample_ps[late] - sample_ps[early])[late > early]
    period_ps = lowest_period_ps(gaps_ps, _SHORT_BIN_PS) or lowest_period_ps(times_ps, _LONG_BIN_PS)
    return of_the_light(period_ps, clicks.step_ps)


def of_the_light(period_ps: float | None, step_ps: float) -> float | None:
    """The period, unless it is only the tagger's step."""
    return period_ps if period_ps and period_ps > 1.5 * step_ps else None


def comb_lags_ps(t_a_ps: Ints, shortest_period_ps: float, width_ps: float) -> list[int]:
    """Lags at which a peak would repeat if its coincidences, at these times, came from periodic light.

    Two such coincidences lie a whole number of periods apart, whatever the period is, so the lags are
    gaps between them. The choice only has to avoid the coincidences that are there by chance.
    """
    since_ps = np.sort(t_a_ps - t_a_ps.min()) if t_a_ps.size else t_a_ps
    least_ps = shortest_period_ps / 2
    # The first two also catch a beacon whose period wanders; the last, one that is lost among accidentals.
    lags_ps = _short_gaps_ps(since_ps, least_ps, width_ps, 2) + _repeated_gap_ps(since_ps, least_ps, width_ps)
    in_step_ps = _on_a_line(since_ps, shortest_period_ps, width_ps)
    return sorted({*lags_ps, *_short_gaps_ps(in_step_ps, least_ps, width_ps, _RIVAL_LAGS)})


def _short_gaps_ps(since_ps: Ints, least_ps: float, width_ps: float, most: int) -> list[int]:
    """Some of the shorter gaps, which suffer least from fading and from the ends of the data."""
    gaps_ps = np.sort(np.diff(since_ps))
    gaps_ps = gaps_ps[gaps_ps > least_ps]
    chosen_ps = gaps_ps[np.linspace(0, gaps_ps.size // 2, most).astype(np.int64)] if gaps_ps.size else gaps_ps
    return [int(gap_ps) for gap_ps in chosen_ps[np.diff(chosen_ps, prepend=-1e18) > 2 * width_ps]]


def _repeated_gap_ps(since_ps: Ints, least_ps: float, width_ps: float) -> list[int]:
    """The gap, between any two events not far apart, that occurs most often."""
    since_ps = since_ps[:_MAX_EVENTS]
    neighbours = range(1, min(since_ps.size, _MAX_NEIGHBOURS))
    gaps_ps = np.concatenate([since_ps[:0], *(since_ps[step:] - since_ps[:-step] for step in neighbours)])
    count, gap_ps = highest_window(gaps_ps[gaps_ps > least_ps], 2 * width_ps)
    return [round(gap_ps)] if count > 3 else []


def _on_a_line(since_ps: Ints, shortest_period_ps: float, width_ps: float) -> Ints:
    """The events that keep step with the strongest spectral line of their times, if there is one."""
    bin_ps = shortest_period_ps / 4
    since_ps = since_ps[since_ps < bin_ps * _MAX_FFT / 2]
    if since_ps.size < 8:
        return since_ps[:0]
    size = _fft_size(since_ps, bin_ps)
    # Every longer period has a harmonic in this octave, and fading has nothing there.
    octave = _power(since_ps, bin_ps, size)[size // 8 : size // 4 + 1]
    if octave.max() < math.log(size) + _MARGIN / 2:
        return since_ps[:0]
    return since_ps[_in_step(since_ps, (size // 8 + int(octave.argmax())) / (size * bin_ps), width_ps)]


def _in_step(since_ps: Ints, per_ps: float, width_ps: float) -> Ints:
    """Which events share a phase. Climbing to the highest harmonic that holds sheds the chance ones."""
    sample_ps = since_ps[:: since_ps.size // _MAX_EVENTS + 1]
    nearby = np.linspace(-2, 2, 33) / max(int(since_ps.max()), 1)
    best = 0j
    trial_per_ps = per_ps
    while True:
        phasors = np.exp(2j * np.pi * np.outer(trial_per_ps + nearby, sample_ps)).sum(axis=1)
        index = int(np.abs(phasors).argmax())
        if abs(phasors[index]) < 0.7 * abs(best):
            break
        per_ps, best = trial_per_ps + float(nearby[index]), complex(phasors[index])
        trial_per_ps = 4 * per_ps
        if trial_per_ps * width_ps > 0.25:
            break
    return np.flatnonzero(np.abs(np.angle(np.exp(2j * np.pi * per_ps * since_ps) * best.conjugate())) < 1)
