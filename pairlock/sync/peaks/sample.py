"""Both sides' clicks of a short time, on one clock, and the coincidences between them."""

import math
from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search.clicks import ClickTimes

_KNOT_SPACING_PS = PS_PER_S // 1000
_MAX_KNOTS = 4096


class Combinations(NamedTuple):
    in_a: Ints
    in_b: Ints
    """Positions among the sample's clicks."""
    delay_ps: Floats
    """B's time less the one that the clock relation gives for A's click."""

    def chosen(self, which: Ints | Bools | slice) -> "Combinations":
        return Combinations(self.in_a[which], self.in_b[which], self.delay_ps[which])

    def by_delay(self) -> "Combinations":
        return self.chosen(self.delay_ps.argsort())

    def between(self, low_ps: float, high_ps: float) -> "Combinations":
        """They must stand by rising delay."""
        return self.chosen(slice(*self.delay_ps.searchsorted((low_ps, high_ps)).tolist()))


def knots_ps(start_ps: int, stop_ps: int) -> Ints:
    """Times of A's between which any clock relation is as good as straight."""
    pieces = min((stop_ps - start_ps) // _KNOT_SPACING_PS + 1, _MAX_KNOTS)
    return start_ps + np.rint(np.linspace(0, stop_ps - start_ps, pieces + 1)).astype(np.int64)


class ClickSample:
    """Only the side with fewer clicks is converted: its times are the `keys`, and the rest the `others`."""

    def __init__(self, a: EventBuffer, b: EventBuffer, knots_a_ps: Ints, knots_b_ps: Ints) -> None:
        """The knots are readings of the two clocks that belong together."""
        self.start_ps, self.stop_ps = int(knots_a_ps[0]), int(knots_a_ps[-1])
        self.a_ps, self.b_ps = _joined(a, knots_a_ps), _joined(b, knots_b_ps)
        self.length_ps = self.stop_ps - self.start_ps
        self.b_per_a = int(knots_b_ps[-1] - knots_b_ps[0]) / self.length_ps
        self._keys_are_a = self.a_ps.size <= self.b_ps.size
        if self._keys_are_a:
            self.keys_ps, self.others_ps = _converted(self.a_ps, knots_a_ps, knots_b_ps), self.b_ps
            self.delay_per_lag = 1.0
        else:
            self.keys_ps, self.others_ps = _converted(self.b_ps, knots_b_ps, knots_a_ps), self.a_ps
            self.delay_per_lag = -self.b_per_a
        self.accidentals_per_ps = self.a_ps.size * self.b_ps.size / self.length_ps
        """Chance coincidences in a picosecond of delay, if the light is steady."""

    def ticks_ps(self) -> tuple[float, float]:
        """The steps of the finer tagger and of the coarser. If they keep in time, delays lie on a grid."""
        fine_ps, coarse_ps = sorted(ClickTimes([times_ps]).step_ps for times_ps in (self.a_ps, self.b_ps))
        return fine_ps, coarse_ps

    def overlap(self, delay_ps: float) -> float:
        """The share of the sample in which both clicks of a pair at this delay are held."""
        return max(1 - abs(delay_ps) / self.length_ps, 1e-3)

    def around(self, delay_ps: float, reach_ps: float) -> Combinations:
        """Every combination of clicks within reach of this delay."""
        lag_ps, reach = round(delay_ps / self.delay_per_lag), math.ceil(reach_ps / abs(self.delay_per_lag))
        keys, others = self.keys_ps, self.others_ps
        first = others.searchsorted(keys + (lag_ps - reach))
        hit = np.flatnonzero(first < others.size)
        hit = hit[others[first[hit]] <= keys[hit] + (lag_ps + reach)]
        first = first[hit]
        counts = others.searchsorted(keys[hit] + (lag_ps + reach), "right") - first
        in_keys = np.repeat(hit, counts)
        in_others = np.arange(in_keys.size) + np.repeat(first - np.cumsum(counts) + counts, counts)
        delays_ps = (others[in_others] - keys[in_keys]) * self.delay_per_lag
        in_a, in_b = (in_keys, in_others) if self._keys_are_a else (in_others, in_keys)
        return Combinations(in_a, in_b, delays_ps)

    def highest_window(self, delay_ps: float, reach_ps: float, width_ps: float) -> tuple[int, float]:
        """The most coincidences that a window of this width holds near the delay, and their mean delay."""
        delays_ps = np.sort(self.around(delay_ps, reach_ps).delay_ps)
        if not delays_ps.size:
            return 0, delay_ps
        counts = delays_ps.searchsorted(delays_ps + width_ps, "right") - np.arange(delays_ps.size)
        first = int(counts.argmax())
        return int(counts[first]), float(delays_ps[first : first + counts[first]].mean())


def _joined(buffer: EventBuffer, knots_ps: Ints) -> Ints:
    pieces = buffer.pieces(int(knots_ps[0]), int(knots_ps[-1]))
    return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, np.int64), *pieces])


def _converted(times_ps: Ints, own_knots_ps: Ints, other_knots_ps: Ints) -> Ints:
    offsets_ps = other_knots_ps - own_knots_ps
    gained_ps = np.interp(
        times_ps - own_knots_ps[0], own_knots_ps - own_knots_ps[0], offsets_ps - offsets_ps[0]
    )
    converted_ps: Ints = times_ps + offsets_ps[0] + np.rint(gained_ps).astype(np.int64)
    return converted_ps
