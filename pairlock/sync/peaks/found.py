"""Parts an island into its peaks, and measures each."""

import math

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.sync.peaks.sample import ClickSample, Combinations
from pairlock.sync.peaks.significance import surprise_nats
from pairlock.sync.peaks.zone import Island

FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))

# Two equal peaks leave so deep a valley when they are 4.7 sigmas apart.
_VALLEY_DEPTH = 0.15
_VALLEY_SIGNIFICANCE = 3.5
_LEAST_SEPARATION_SIGMAS = 3.0
_ROUNDS = 8
_CORE_SAMPLE, _CORE_SIGNIFICANCE = 2000, 12.0
_TOGETHER_NATS = 7.0


@attrs.frozen(kw_only=True, eq=False)
class FoundPeak:
    delay_ps: float
    sigma_ps: float
    pairs: float
    """With the accidentals taken off, as if the whole sample had been open to this delay."""
    island: Island
    t_a_ps: Ints
    delays_ps: Floats
    """Of each coincidence in the island."""

    @property
    def error_ps(self) -> float:
        """Of the delay."""
        return self.sigma_ps * math.sqrt(self.t_a_ps.size) / self.pairs

    @property
    def floor_per_ps(self) -> float:
        return self.island.accidentals / (self.island.high_ps - self.island.low_ps)

    def odds(self, from_centre_ps: Floats) -> Floats:
        """The chance that a coincidence there is a pair."""
        return _odds(from_centre_ps, self.pairs, self.sigma_ps, self.floor_per_ps)

    def shines_with(self, other: "FoundPeak", length_ps: int) -> bool:
        """Whether this peak holds pairs while the other does. If not, a clock may have stepped between."""
        core_ps = np.sort(other.t_a_ps[np.abs(other.delays_ps - other.delay_ps) < 2 * other.sigma_ps])
        if core_ps.size < 2:
            return False
        # Accidentals are spread over all the time, so its pairs are densest where half of them lie closest.
        half = min(max(round(other.pairs / 2), 1), core_ps.size - 1)
        first = int((core_ps[half:] - core_ps[:-half]).argmin())
        start_ps, stop_ps = int(core_ps[first]), int(core_ps[first + half])
        count = np.count_nonzero((self.t_a_ps >= start_ps) & (self.t_a_ps <= stop_ps))
        share = (stop_ps - start_ps) / length_ps
        accidentals = share * self.island.accidentals
        return bool(
            count - accidentals > share * self.pairs / 3 or surprise_nats(count, accidentals) > _TOGETHER_NATS
        )


def measured(sample: ClickSample, island: Island, inside: Combinations, finest_ps: float) -> FoundPeak:
    """Fit a Gaussian on the floor by expectation-maximisation."""
    delays_ps, accidentals = inside.delay_ps, island.accidentals
    pairs = max(delays_ps.size - accidentals, 1.0)
    floor_per_ps = accidentals / (island.high_ps - island.low_ps)
    odds = np.ones(delays_ps.size)
    for _ in range(_ROUNDS):
        centre_ps = float(odds @ delays_ps / odds.sum())
        sigma_ps = max(math.sqrt(odds @ (delays_ps - centre_ps) ** 2 / odds.sum()), finest_ps)
        odds = _odds(delays_ps - centre_ps, pairs, sigma_ps, floor_per_ps) + 1e-12
    return FoundPeak(
        delay_ps=centre_ps,
        sigma_ps=sigma_ps,
        pairs=pairs / sample.overlap(centre_ps),
        island=island,
        t_a_ps=sample.a_ps[inside.in_a],
        delays_ps=delays_ps,
    )


def core_sigma_ps(delays_ps: Floats, reach_ps: float, floor_per_ps: float, tick_ps: float) -> float:
    """The width of the narrowest structure that holds most of the pairs, however many peaks it has.

    Two pairs of one Gaussian lie within w of each other with a chance that grows like w at first, and
    has fallen to half of that line at 3.5 sigmas.
    """
    floor = min(2 * reach_ps * floor_per_ps / max(delays_ps.size, 1), 1.0)
    delays_ps = np.sort(delays_ps[:_CORE_SAMPLE])
    widths_ps = reach_ps * 2.0 ** np.arange(-14, 0.5, 0.5)
    widths_ps = np.unique((np.floor(widths_ps[widths_ps > tick_ps] / tick_ps) + 0.5) * tick_ps)
    ranks = np.arange(1, delays_ps.size + 1)
    close = np.array([(delays_ps.searchsorted(delays_ps + width_ps) - ranks).sum() for width_ps in widths_ps])
    excess = close - floor * (2 - floor) * delays_ps.size**2 * widths_ps / (2 * reach_ps)
    if not (sure := np.flatnonzero(excess > _CORE_SIGNIFICANCE * np.sqrt(close + 1))).size:
        return math.inf
    density, widths_ps = (excess / widths_ps)[sure[0] :], widths_ps[sure[0] :]
    fallen = np.minimum.accumulate(density / np.maximum.accumulate(density))
    return float(np.interp(-0.5, -fallen, widths_ps, right=math.inf)) / 3.5


def parted(island: Island, delays_ps: Floats, sigma_ps: float) -> list[Island]:
    """Cut at every valley that all but reaches the floor. `delays_ps` are sorted."""
    step_ps = sigma_ps / 4
    edges_ps = np.arange(island.low_ps, island.high_ps, step_ps)
    below = delays_ps.searchsorted(edges_ps)
    floor_per_step = island.accidentals / max(edges_ps.size, 1)
    for steps in (4, 8):
        counts = below[steps:] - below[:-steps]
        if counts.size < 3:
            break
        left, right = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
        rim, floor = np.minimum(left, right), steps * floor_per_step
        depth = (rim - counts) / np.sqrt(rim + counts + 1)
        depth[counts - floor > _VALLEY_DEPTH * (rim - floor) + np.sqrt(counts)] = 0
        if depth.max() < _VALLEY_SIGNIFICANCE:
            continue
        valley = int(depth.argmax())
        apart_ps = step_ps * (valley + counts[valley:].argmax() - counts[:valley].argmax())
        if apart_ps >= _LEAST_SEPARATION_SIGMAS * sigma_ps:
            bottom = np.flatnonzero(np.cumsum(depth[valley:] < depth[valley]) == 0).size
            cut_ps = float(edges_ps[valley]) + (steps + bottom - 1) * step_ps / 2
            halves = island._replace(high_ps=cut_ps), island._replace(low_ps=cut_ps)
            return [part for half in halves for part in parted(half, delays_ps, sigma_ps)]
    return [island]


def _odds(from_centre_ps: Floats, pairs: float, sigma_ps: float, floor_per_ps: float) -> Floats:
    density = pairs / (sigma_ps * math.sqrt(2 * math.pi)) * np.exp(-0.5 * (from_centre_ps / sigma_ps) ** 2)
    return density / (density + floor_per_ps + 1e-300)
