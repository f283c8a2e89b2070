"""A trial clock relation, and the coincidences that lie near it."""

from collections.abc import Iterable

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span, dither_ps

_FEW_A_PIECE = 16
_FINE_STEP_PS = 4  # Too fine to show in the narrowest window.


@attrs.frozen
class Path:
    """B's reading less A's, as a parabola in A's time."""

    t_ref_ps: int
    offset_ps: int
    frequency: float = 0.0
    drift_per_s: float = 0.0

    def beyond_offset_ps(self, t_a_ps: Ints) -> Floats:
        since_ps = (t_a_ps - self.t_ref_ps).astype(np.float64)
        return since_ps * (self.frequency + since_ps * (self.drift_per_s / PS_PER_S / 2))

    def to_b(self, t_a_ps: Ints) -> Ints:
        return t_a_ps + self.offset_ps + np.rint(self.beyond_offset_ps(t_a_ps)).astype(np.int64)

    def to_a(self, t_b_ps: Ints) -> Ints:
        since_ps = (t_b_ps - self.offset_ps - self.t_ref_ps).astype(np.float64)
        rate, curve = 1 + self.frequency, self.drift_per_s / PS_PER_S
        root = np.sqrt(np.maximum(rate**2 + 2 * curve * since_ps, 0)) if curve else rate
        return self.t_ref_ps + np.rint(2 * since_ps / (rate + root)).astype(np.int64)

    def at(self, t_ref_ps: int) -> "Path":
        """The same curve, stated at another instant."""
        offset_ps = int(self.to_b(np.array([t_ref_ps]))[0]) - t_ref_ps
        frequency = self.frequency + self.drift_per_s * (t_ref_ps - self.t_ref_ps) / PS_PER_S
        return Path(t_ref_ps, offset_ps, frequency, self.drift_per_s)

    def later(self, lag_ps: float) -> "Path":
        """The path to what B sees this much later, by A's clock."""
        lag = round(lag_ps)
        return attrs.evolve(self, t_ref_ps=self.t_ref_ps - lag, offset_ps=self.offset_ps + lag)

    def moved(self, span: Span, shift_ps: float, tilt_ps: float = 0, bend_ps: float = 0) -> "Path":
        """Add shift + tilt x + bend x^2, where x runs from -1 to 1 along the span."""
        here, half_ps = self.at(span.middle_ps), span.length_ps / 2
        return Path(
            here.t_ref_ps,
            here.offset_ps + round(shift_ps),
            here.frequency + tilt_ps / half_ps,
            here.drift_per_s + 2 * bend_ps * PS_PER_S / half_ps**2,
        )


@attrs.frozen(eq=False)
class Coincidences:
    """Every A-B combination within `reach_ps` of a path."""

    span: Span
    reach_ps: float
    t_a_ps: Ints
    delay_ps: Ints

    @property
    def x(self) -> Floats:
        """Place along the span, from -1 to 1."""
        return (self.t_a_ps - self.span.middle_ps) / (self.span.length_ps / 2)


def coincidences(
    window: SearchWindow, path: Path, span: Span, reach_ps: float, *, dithered: bool = False
) -> Coincidences:
    """`dithered` spreads the delays over the taggers' step, so that chance ones have a flat density."""
    step_ps = window.step_ps if dithered and window.step_ps > _FINE_STEP_PS else 0
    reach = int(reach_ps + step_ps)
    if window.a.per_s <= 2 * window.b.per_s:
        t_a_ps = window.a.between(span.start_ps, span.stop_ps)
        expected_ps = path.to_b(t_a_ps)
        index, t_b_ps = _partners(expected_ps, window.b, reach)
        t_a_ps, delay_ps = t_a_ps[index], t_b_ps - expected_ps[index]
        if not step_ps:
            return Coincidences(span, reach_ps, t_a_ps, delay_ps)
        kept = np.ones(t_a_ps.size, bool)
    else:
        # Starting from the side with fewer clicks leaves a bright side's nearly all untouched.
        start_ps, stop_ps = path.to_b(np.array([span.start_ps, span.stop_ps])).tolist()
        t_b_ps = window.b.between(start_ps - reach, stop_ps + reach + 1)
        index, t_a_ps = _partners(path.to_a(t_b_ps), window.a, int(1.02 * reach) + 2)
        t_b_ps = t_b_ps[index]
        delay_ps, kept = t_b_ps - path.to_b(t_a_ps), (t_a_ps >= span.start_ps) & (t_a_ps < span.stop_ps)
    if step_ps:
        delay_ps += dither_ps(t_b_ps, step_ps)
    within = kept & (np.abs(delay_ps) <= reach_ps)
    return Coincidences(span, reach_ps, t_a_ps[within], delay_ps[within])


def _partners(times_ps: Ints, others: ClickTimes, reach_ps: int) -> tuple[Ints, Ints]:
    """For each of the others' clicks within reach of one of these times: which time, and the click's own."""
    none = np.empty(0, np.int64)
    if not times_ps.size:
        return none, none
    pieces = others.pieces(int(times_ps[0]) - reach_ps, int(times_ps[-1]) + reach_ps + 1)
    if len(pieces) > 1 and sum(piece.size for piece in pieces) < 20_000 * len(pieces):
        pieces = [np.concatenate(pieces[first : first + 16]) for first in range(0, len(pieces), 16)]
    begins = times_ps.searchsorted([piece[0] - reach_ps for piece in pieces]).tolist()
    ends = times_ps.searchsorted([piece[-1] + reach_ps for piece in pieces], side="right").tolist()
    if times_ps.size < _FEW_A_PIECE * len(pieces):
        return _partners_of_few(times_ps, zip(pieces, begins, ends, strict=True), reach_ps)
    indices, partners_ps = [none], [none]
    for piece, begin, end in zip(pieces, begins, ends, strict=True):
        if end > begin:
            own, other = near(times_ps[begin:end], piece, reach_ps)
            if own.size:
                indices.append(own + begin)
                partners_ps.append(piece[other])
    return np.concatenate(indices), np.concatenate(partners_ps)


def _partners_of_few(
    times_ps: Ints, pieces: Iterable[tuple[Ints, int, int]], reach_ps: int
) -> tuple[Ints, Ints]:
    """One call of numpy's a piece, which counts where a dim side meets a bright one's many pieces."""
    bounds_ps = (times_ps[:, None] + np.array([-reach_ps, reach_ps + 1])).ravel()
    indices, runs_ps = [], [times_ps[:0]]
    for piece, begin, end in pieces:
        edges = piece.searchsorted(bounds_ps[2 * begin : 2 * end]).tolist()
        for index, first, last in zip(range(begin, end), edges[::2], edges[1::2], strict=True):
            if last > first:
                indices.append(index)
                runs_ps.append(piece[first:last])
    counts = np.array([run_ps.size for run_ps in runs_ps[1:]], np.intp)
    return np.repeat(np.array(indices, np.int64), counts), np.concatenate(runs_ps)


def near(few_ps: Ints, many_ps: Ints, reach_ps: int) -> tuple[Ints, Ints]:
    """Indices of all combinations of two sorted arrays that differ by at most `reach_ps`."""
    first = many_ps.searchsorted(few_ps - reach_ps)
    first = first[: first.searchsorted(many_ps.size)]
    hit = (many_ps[first] <= few_ps[: first.size] + reach_ps).nonzero()[0]
    if not hit.size:
        return hit, hit
    first = first[hit]
    counts = np.searchsorted(many_ps, few_ps[hit] + reach_ps, side="right") - first
    starts = np.cumsum(counts) - counts
    return np.repeat(hit, counts), np.arange(counts.sum()) + np.repeat(first - starts, counts)


def highest_window(delays_ps: Ints, width_ps: float) -> tuple[int, float]:
    """The most delays that any window of this width holds, and that window's centre."""
    if not delays_ps.size:
        return 0, 0.0
    ordered = np.sort(delays_ps)
    counts = np.searchsorted(ordered, ordered + int(width_ps), side="right") - np.arange(ordered.size)
    first = int(counts.argmax())
    return int(counts[first]), float(ordered[first : first + counts[first]].mean())
