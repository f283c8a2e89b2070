"""The method of Ho, Lamas-Linares and Kurtsiefer (2009), step by step."""

import math
from collections.abc import Iterable

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.sync.search.clicks import SearchWindow, Span
from pairlock.sync.search.coincidences import Coincidences, Path, coincidences
from pairlock.sync.search.statistics import PAPER_THRESHOLD, poisson_tail, wrong_peak_probability

MAX_BINS = 2**19
LOW_COMPONENTS = 20
"""Fourier components that are dropped, to level the baseline."""

_MIN_BINS = 2**12  # Clocks 250 ppm apart smear a peak over no more than one of so many.
_MAX_WRONG_PEAK = 0.01
_NARROWING = 4
_NEARBY_BINS = 16


@attrs.frozen
class CorrelationPeak:
    offset_ps: int
    bin_ps: float
    significance: float
    wrong_probability: float

    @property
    def stands_out(self) -> bool:
        return self.significance > PAPER_THRESHOLD and self.wrong_probability < _MAX_WRONG_PEAK


_NO_PEAK = CorrelationPeak(0, 1.0, 0.0, 1.0)


def fold(blocks: Iterable[Ints], origin_ps: int, bin_ps: float, bins: int) -> tuple[Floats, float]:
    """Count clicks into `bins` bins, a power of two, going round as often as it takes.

    The mean is taken out over just the bins that the data covers, since a part turn would slope the baseline.
    Returns the clicks in one bin of one turn too.
    """
    counts, total, first, last = np.zeros(bins), 0, 0, 0
    for times_ps in blocks:
        slots = ((times_ps - origin_ps) * (1 / bin_ps)).astype(np.int64)
        first, last, total = first if total else int(slots[0]), int(slots[-1]), total + slots.size
        np.add.at(counts, slots & (bins - 1), 1.0)
    per_bin = total / (last - first + 1)
    turns, part_turn = divmod(last - first + 1, bins)
    counts -= (turns + np.roll(np.arange(bins) < part_turn, first)) * per_bin
    return counts, per_bin


def cross_correlate(a_counts: Floats, b_counts: Floats) -> Floats:
    """The circular correlation, less its mean and its lowest Fourier components."""
    spectrum = np.fft.rfft(a_counts).conj() * np.fft.rfft(b_counts)
    spectrum[: LOW_COMPONENTS + 1] = 0
    return np.fft.irfft(spectrum, a_counts.size)


def highest_peak(correlation: Floats, bin_ps: float, mean: float) -> CorrelationPeak:
    """Merge bins in twos until one stands out, or else give the nearest miss.

    `mean` is the count that a bin had before the baseline was levelled.
    """
    best = _NO_PEAK
    while correlation.size >= _MIN_BINS:
        index = int(correlation.argmax())
        # What is left of a swinging baseline is no peak.
        nearby = correlation.take(range(index - _NEARBY_BINS, index + _NEARBY_BINS + 1), mode="wrap")
        height = float(correlation[index] - max(np.median(nearby), 0))
        significance = height / max(float(correlation.std()), 1e-9)
        # In nearly empty bins a Gaussian's six sigma is common.
        poisson = min(1.0, correlation.size * poisson_tail(round(height + mean), mean))
        wrong = max(wrong_peak_probability(significance, correlation.size), poisson)
        peak = CorrelationPeak(round((index + 0.5) * bin_ps), bin_ps, significance, wrong)
        if peak.stands_out:
            return peak
        best = max(best, peak, key=lambda each: each.significance)
        correlation, bin_ps, mean = correlation[0::2] + correlation[1::2], 2 * bin_ps, 2 * mean
    return best


def combine(coarse_ps: float, fine_ps: float, period_ps: float) -> int:
    """The offset that a fine correlation gives modulo `period_ps`, taken nearest to the coarse one."""
    return round(fine_ps + period_ps * round((coarse_ps - fine_ps) / period_ps))


def two_windows(whole: Span) -> tuple[Span, Span]:
    """The first and the last quarter of the data, whose offsets give the frequency."""
    return whole.part(whole.start_ps, whole.length_ps / 4), whole.part(whole.stop_ps, whole.length_ps / 4)


def offset_in(
    window: SearchWindow, path: Path, span: Span, reach_ps: float, bin_ps: float, bins: int
) -> CorrelationPeak:
    """Correlate one span of A, corrected by `path`, with B. The peak is what `path` is off by."""
    start_ps, stop_ps = path.to_b(np.array([span.start_ps, span.stop_ps])).tolist()
    origin_ps, end_ps = start_ps - math.ceil(reach_ps), stop_ps + math.ceil(reach_ps)
    a_pieces, b_pieces = window.a.pieces(span.start_ps, span.stop_ps), window.b.pieces(origin_ps, end_ps)
    if not (a_pieces and b_pieces):
        return _NO_PEAK
    a_counts, _ = fold(map(path.to_b, window.a.blocks(span.start_ps, span.stop_ps)), origin_ps, bin_ps, bins)
    b_counts, b_per_bin = fold(window.b.blocks(origin_ps, end_ps), origin_ps, bin_ps, bins)
    b_turns = float(b_pieces[-1][-1] - b_pieces[0][0]) / bin_ps / bins
    mean = sum(piece.size for piece in a_pieces) * b_per_bin * max(b_turns, 1)
    peak = highest_peak(cross_correlate(a_counts, b_counts), bin_ps, mean)
    # A lag of k bins holds delays from k - 1 to k + 1, so its centre is half a bin before the bin's.
    return attrs.evolve(peak, offset_ps=combine(0, peak.offset_ps - bin_ps / 2, bins * bin_ps))


def through(path: Path, first: Span, early: CorrelationPeak, second: Span, late: CorrelationPeak) -> Path:
    """Correct a path by the offsets left in two windows: their difference is the frequency."""
    between = Span(first.middle_ps, second.middle_ps)
    return path.moved(between, (early.offset_ps + late.offset_ps) / 2, (late.offset_ps - early.offset_ps) / 2)


def iterate(
    window: SearchWindow, path: Path, first: Span, second: Span, peak: CorrelationPeak
) -> tuple[Path, float]:
    """The appendix: correct, narrow the bins, repeat until they are sparse. Returns the last bin too."""
    sparse_ps = 0.1e12 / max(window.a.per_s, window.b.per_s)
    # A folded correlation is as significant as its number of bins allows, however narrow they are.
    wanted = first.length_ps / peak.bin_ps * (3 * PAPER_THRESHOLD / peak.significance) ** 2
    bins = min(MAX_BINS, max(4 * _MIN_BINS, 1 << int(wanted).bit_length()))
    bin_ps = peak.bin_ps
    while bin_ps > sparse_ps:
        early, late = (
            offset_in(window, path, span, bin_ps, bin_ps / _NARROWING, bins) for span in (first, second)
        )
        if (
            not (early.stands_out and late.stands_out)
            or max(abs(early.offset_ps), abs(late.offset_ps)) > 4 * bin_ps
        ):
            break
        reached_ps = max(early.bin_ps, late.bin_ps)
        if reached_ps >= bin_ps:
            break
        path, bin_ps = through(path, first, early, second, late), reached_ps
    return path, bin_ps


def cleaned(candidates: Coincidences, tolerance_ps: float) -> Coincidences:
    """Keep the coincidences whose delay agrees with a neighbour's: accidentals seldom do."""
    order = np.argsort(candidates.t_a_ps, kind="stable")
    agrees = np.abs(np.diff(candidates.delay_ps[order])) <= tolerance_ps
    kept = order[np.append(agrees, False) | np.append(False, agrees)] if order.size else order
    return attrs.evolve(candidates, t_a_ps=candidates.t_a_ps[kept], delay_ps=candidates.delay_ps[kept])


def sparse_fit(window: SearchWindow, path: Path, span: Span, bin_ps: float) -> tuple[Path, float] | None:
    """Pair single clicks, clean the list and fit a line. Returns the scatter about it too."""
    near = cleaned(coincidences(window, path, span, 1.5 * bin_ps), bin_ps / 64)
    x, delays_ps = near.x, near.delay_ps
    kept = np.ones(x.size, bool)
    # A few accidentals survive the cleaning, so the worst fifth of the points is shed until half is left.
    while kept.sum() >= 8 and np.ptp(x[kept]):
        tilt_ps, shift_ps = np.polyfit(x[kept], delays_ps[kept], 1).tolist()
        errors_ps = np.abs(delays_ps - shift_ps - tilt_ps * x)
        if kept.sum() <= x.size / 2:
            return path.moved(span, shift_ps, tilt_ps), 1.5 * float(np.median(errors_ps))
        kept = errors_ps < np.quantile(errors_ps, 0.8 * kept.mean())
    return None
