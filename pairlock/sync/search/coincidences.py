"""A trial clock relation, and the coincidences that lie near it."""

import attrs
import numpy as np

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.search.clicks import SearchWindow, Span

_SLOT_BITS = 23  # 8 us: a burst of clicks stays on one side of the split.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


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

    def at(self, t_ref_ps: int) -> "Path":
        """The same curve, stated at another instant."""
        offset_ps = int(self.to_b(np.array([t_ref_ps]))[0]) - t_ref_ps
        frequency = self.frequency + self.drift_per_s * (t_ref_ps - self.t_ref_ps) / PS_PER_S
        return Path(t_ref_ps, offset_ps, frequency, self.drift_per_s)

    def later(self, lag_ps: float) -> "Path":
        """The path to what B sees this much later, by A's clock."""
        return attrs.evolve(self, offset_ps=self.offset_ps + round(lag_ps * (1 + self.frequency)))

    def moved(self, span: Span, shift_ps: float, tilt_ps: float = 0, bend_ps: float = 0) -> "Path":
        """Add shift + tilt x + bend x^2, where x runs from -1 to 1 along the span."""
        here, half_ps = self.at(span.middle_ps), span.length_ps / 2
        return Path(
            here.t_ref_ps,
            here.offset_ps + round(shift_ps),
            here.frequency + tilt_ps / half_ps,
            here.drift_per_s + 2 * bend_ps * PS_PER_S / half_ps**2,
        )


def held_out(t_a_ps: Ints) -> Bools:
    """Which of A's clicks are kept from refinement, to judge its result: half, in scattered slots."""
    mixed = (t_a_ps >> _SLOT_BITS).astype(np.uint64) * _GOLDEN
    mixed = (mixed ^ (mixed >> np.uint64(29))) * _GOLDEN
    return np.asarray(mixed.view(np.int64) < 0)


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
    window: SearchWindow, path: Path, span: Span, reach_ps: float, *, holdout: bool | None
) -> Coincidences:
    """Collect the coincidences of the held-out clicks (True), of the others (False) or of all (None)."""
    t_a_ps = window.a.between(span.start_ps, span.stop_ps)
    if holdout is not None:
        t_a_ps = t_a_ps[held_out(t_a_ps) == holdout]
    if not t_a_ps.size:
        return Coincidences(span, reach_ps, t_a_ps, t_a_ps)
    reach = int(reach_ps)
    expected_ps = path.to_b(t_a_ps)
    t_b_ps = window.b.between(int(expected_ps[0]) - reach, int(expected_ps[-1]) + reach + 1)
    if expected_ps.size <= t_b_ps.size:
        index_a, index_b = near(expected_ps, t_b_ps, reach)
    else:
        index_b, index_a = near(t_b_ps, expected_ps, reach)
    return Coincidences(span, reach_ps, t_a_ps[index_a], t_b_ps[index_b] - expected_ps[index_a])


def near(few_ps: Ints, many_ps: Ints, reach_ps: int) -> tuple[Ints, Ints]:
    """Indices of all combinations of two sorted arrays that differ by at most `reach_ps`."""
    first = np.searchsorted(many_ps, few_ps - reach_ps)
    hit = np.flatnonzero(first < many_ps.size)
    hit = hit[many_ps[first[hit]] <= few_ps[hit] + reach_ps]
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
