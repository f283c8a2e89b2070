"""From a lock on one peak to a lock on the link: all its peaks, and the clocks fitted to all of them."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.peaks import two_way as two_way_timing
from pairlock.sync.peaks.census import TOO_MANY_PEAKS, Census, CensusTaker, reach_ps
from pairlock.sync.peaks.far import Effort
from pairlock.sync.peaks.found import FWHM_PER_SIGMA, FoundPeak, core_sigma_ps
from pairlock.sync.peaks.sample import ClickSample, knots_ps
from pairlock.sync.peaks.teeth import SHORTEST_PERIOD_PS
from pairlock.sync.search.outcome import LinkPeak, Lock, Peak, TwoWay
from pairlock.sync.work import never

_SAMPLE_PAIRS = 10_000
_SAMPLE_EVENTS = 12_000_000
_SAMPLE_REACHES = 8
_WANTED_SHARE = 0.25
# A link that took long to find is worth a longer survey.
_LEAST_EFFORT, _EFFORT_PER_DATA_S, _MOST_EFFORTS = 2.5e6, 4e6, (10e6, 100e6)
_EQUAL_SIGMAS, _EQUAL_SHARE = 4.0, 0.72
_NEAR_SIGMAS, _NARROWER, _RESOLVED_SHARE = 4.0, 0.6, 0.8
_FIT_ROUNDS = 4
_HISTOGRAM_BINS, _HISTOGRAM_SIGMAS = 121, 12


def survey(
    lock: Lock,
    a: EventBuffer,
    b: EventBuffer,
    *,
    two_way: bool = False,
    previous: ClockModel | None = None,
    cancelled: Callable[[], bool] = never,
) -> Lock:
    """List the peaks, and move the offset to the reference. It stays with that of `previous`, if it can."""
    reach = reach_ps(two_way)
    sample = _sample(lock, a, b, reach)
    most = float(np.clip(_EFFORT_PER_DATA_S * lock.data_ps / PS_PER_S, *_MOST_EFFORTS))
    effort, tick_ps = Effort(_WANTED_SHARE, _LEAST_EFFORT, most), sample.ticks_ps()[1]
    for sigma_ps in _widths_ps(lock, sample, tick_ps):
        taker = CensusTaker(sigma_ps=sigma_ps, tick_ps=tick_ps, reach_ps=reach, period_ps=lock.period_ps)
        census = taker.take(sample, [0.0], effort, cancelled)
        peaks = _of_one_clock(census, sample, lock)
        # Parts that are too faint to be found one by one are better followed together.
        near = sum(peak.pairs for peak in peaks if abs(peak.delay_ps) < _NEAR_SIGMAS * lock.peak_sigma_ps)
        if census.double_clicks or near >= _RESOLVED_SHARE * lock.pairs_per_s * sample.length_ps / PS_PER_S:
            break
    warnings = [double.warning for double in census.double_clicks] + [TOO_MANY_PEAKS] * census.overflows
    if two_way:
        warnings += two_way_timing.two_way_warnings(len(peaks))
    lock = attrs.evolve(lock, warnings=(*lock.warnings, *warnings))
    if not peaks or (len(peaks) == 1 and _is_the_locks(peaks[0], lock, census)):
        only = LinkPeak(
            delay_ps=0,
            pairs_per_s=lock.pairs_per_s,
            fwhm_ps=FWHM_PER_SIGMA * lock.peak_sigma_ps,
            histogram=lock.peak,
        )
        return attrs.evolve(lock, peaks=(only,))
    return _on_all_peaks(lock, sample, sorted(peaks, key=lambda peak: peak.delay_ps), two_way, previous)


def _sample(lock: Lock, a: EventBuffer, b: EventBuffer, reach_ps: int) -> ClickSample:
    model, length_ps = ClockModel.from_lock(lock), lock.stop_ps - lock.start_ps
    events = a.count(lock.start_ps, lock.stop_ps) + b.count(*map(model.a_to_b, (lock.start_ps, lock.stop_ps)))
    enough_ps = _SAMPLE_PAIRS * PS_PER_S / max(lock.pairs_per_s, 1e-3)
    length_ps = round(min(length_ps, enough_ps, length_ps * _SAMPLE_EVENTS / (events + 1)))
    length_ps = max(length_ps, _SAMPLE_REACHES * reach_ps)
    start_ps = max(min(lock.t_ref_ps - length_ps // 2, lock.stop_ps - length_ps), lock.start_ps)
    knots_a_ps = knots_ps(start_ps, start_ps + length_ps)
    return ClickSample(a, b, knots_a_ps, model.a_to_b(knots_a_ps))


def _widths_ps(lock: Lock, sample: ClickSample, tick_ps: float) -> list[float]:
    """The sigmas to try. What the search took for one peak may be several narrower ones."""
    reach_ps = _NEAR_SIGMAS * lock.peak_sigma_ps
    core_ps = core_sigma_ps(
        sample.around(0.0, reach_ps).delay_ps, reach_ps, sample.accidentals_per_ps, tick_ps
    )
    return [core_ps] * (core_ps < _NARROWER * lock.peak_sigma_ps) + [lock.peak_sigma_ps]


def _holds_lock(peak: FoundPeak) -> bool:
    return peak.island.low_ps <= 0 <= peak.island.high_ps


def _is_the_locks(peak: FoundPeak, lock: Lock, census: Census) -> bool:
    """It is not, if the search fitted a second click's copy, or one part of peaks that overlap."""
    if (lock.period_ps or 0) >= SHORTEST_PERIOD_PS and _holds_lock(peak) and not census.copies:
        return True  # A beacon's pulse pulls this peak aside, and the lock's fit left that out.
    return (
        abs(peak.delay_ps) < max(4 * peak.error_ps, peak.sigma_ps / 4)
        and peak.sigma_ps < 1.3 * lock.peak_sigma_ps
    )


def _of_one_clock(census: Census, sample: ClickSample, lock: Lock) -> list[FoundPeak]:
    """The peaks that shine at the same time as the lock's, or as the one that it is a copy of."""
    is_copy = any(copy.low_ps <= 0 <= copy.high_ps for copy in census.copies)
    near = [
        peak for peak in census.peaks if is_copy or abs(peak.delay_ps) < _NEAR_SIGMAS * lock.peak_sigma_ps
    ]
    if not (near := [*filter(_holds_lock, census.peaks), *near]):
        return []  # Too faint to show in the sample: the tracker will look again.
    own = near[0]
    return [peak for peak in census.peaks if peak is own or own.shines_with(peak, sample.length_ps)]


def _on_all_peaks(
    lock: Lock, sample: ClickSample, peaks: list[FoundPeak], two_way: bool, previous: ClockModel | None
) -> Lock:
    half_s = sample.length_ps / PS_PER_S / 2
    delays_ps, tilt_ps, bend_ps = _joint_fit(lock, peaks, half_s)
    chosen = _reference(lock, peaks, previous)
    reference, shift_ps = peaks[chosen], round(delays_ps[chosen])
    histograms = [_histogram(sample, peak) for peak in peaks]
    rates = [peak.pairs * PS_PER_S / sample.length_ps for peak in peaks]
    # The lock's sigma is that of its own peak, and holds the clocks' wander besides.
    own_ps2 = min(peaks, key=lambda peak: abs(peak.delay_ps)).error_ps ** 2
    shared_ps2 = max(lock.sigma_offset_ps**2 - own_ps2, 1.25 / sum(peak.error_ps**-2 for peak in peaks))
    timing: TwoWay | None = None
    if two_way and (ends := two_way_timing.directions(delays_ps.tolist(), rates)):
        covariance = np.diag([peaks[end].error_ps ** 2 for end in ends])
        timing = two_way_timing.two_way(lock.offset_ps, shared_ps2, delays_ps[list(ends)], covariance)
    return attrs.evolve(
        lock,
        offset_ps=lock.offset_ps + shift_ps,
        frequency=lock.frequency + tilt_ps / half_s / PS_PER_S,
        drift_per_s=lock.drift_per_s + 2 * bend_ps / half_s**2 / PS_PER_S,
        sigma_offset_ps=math.sqrt(shared_ps2 + reference.error_ps**2),
        pairs_per_s=sum(rates),
        peak_sigma_ps=reference.sigma_ps,
        peak=histograms[chosen],
        peaks=tuple(
            LinkPeak(
                delay_ps=round(delay_ps) - shift_ps,
                pairs_per_s=rate,
                fwhm_ps=FWHM_PER_SIGMA * peak.sigma_ps,
                histogram=histogram,
            )
            for peak, delay_ps, rate, histogram in zip(
                peaks, delays_ps.tolist(), rates, histograms, strict=True
            )
        ),
        two_way=timing,
    )


def _joint_fit(lock: Lock, peaks: list[FoundPeak], half_s: float) -> tuple[Floats, float, float]:
    """Each peak's delay, and the tilt and bend that they share, in ps at `half_s` from the reference time."""
    count = len(peaks)
    errors_ps = np.array([lock.sigma_frequency * half_s, lock.sigma_drift_per_s * half_s**2 / 2]) * PS_PER_S
    # The lock's own peak counts again below, so its word is taken loosely.
    prior = np.r_[np.zeros(count), 1 / (3 * errors_ps + 1e-3) ** 2]
    terms = np.r_[[peak.delay_ps for peak in peaks], 0.0, 0.0]
    for _ in range(_FIT_ROUNDS):
        information, pull = np.diag(prior + 1e-30), -prior * terms
        for number, peak in enumerate(peaks):
            x = (peak.t_a_ps - lock.t_ref_ps) / (half_s * PS_PER_S)
            basis, own = np.stack([np.ones_like(x), x, x * x]), [number, count, count + 1]
            residual_ps = peak.delays_ps - terms[own] @ basis
            weighted = basis * (peak.odds(residual_ps) / peak.sigma_ps**2)
            information[np.ix_(own, own)] += weighted @ basis.T
            pull[own] += weighted @ residual_ps
        terms += np.linalg.solve(information, pull)
    return terms[:count], float(terms[count]), float(terms[count + 1])


def _reference(lock: Lock, peaks: list[FoundPeak], previous: ClockModel | None) -> int:
    """The strongest peak, or the earliest of those that the counts cannot tell from it."""
    if previous:
        expected_ps = previous.offset_at(lock.t_ref_ps) - lock.offset_ps
        doubt_ps = 5 * previous.sigma_ps(lock.t_ref_ps)
        near = [
            k for k, peak in enumerate(peaks) if abs(peak.delay_ps - expected_ps) < doubt_ps + peak.sigma_ps
        ]
        if len(near) == 1:
            return near[0]
    top = max(peaks, key=lambda peak: peak.pairs)
    least = max(top.pairs - _EQUAL_SIGMAS * math.sqrt(2 * top.t_a_ps.size), _EQUAL_SHARE * top.pairs)
    return next(number for number, peak in enumerate(peaks) if peak.pairs >= least)


def _histogram(sample: ClickSample, peak: FoundPeak) -> Peak:
    reach = _HISTOGRAM_SIGMAS * peak.sigma_ps
    delays_ps = peak.island.zone.coincidences.delay_ps - peak.delay_ps
    counts, edges_ps = np.histogram(delays_ps, _HISTOGRAM_BINS, (-reach, reach))
    return Peak(
        delay_ps=(edges_ps[1:] + edges_ps[:-1]) / 2,
        counts=counts,
        accidentals_per_bin=sample.accidentals_per_ps * 2 * reach / _HISTOGRAM_BINS,
    )
