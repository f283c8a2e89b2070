"""Which way each photon takes to a site, where there are several. Each way is a delay: its detour."""

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.simulation.experiment import Experiment, Site, TwoSources
from pairlock.simulation.randomness import Purpose, generator
from pairlock.sync.settings import Side

NO_WAY = np.iinfo(np.int64).min
"""The detour of a photon that finds every path closed."""


class Routes:
    def __init__(self, experiment: Experiment, side: Side, seed: int) -> None:
        self._site = experiment.site(side)
        self._two_way = experiment.light.two_way
        self._side: Side = side
        self._seed = seed
        self._delays_ps = np.array([*(path.delay_ps for path in self._site.paths), NO_WAY])
        self.are_several = bool(self._site.paths or self._two_way)
        self.early_ps = -int(self._delays_ps[:-1].min(initial=0))
        self.late_ps = int(self._delays_ps[:-1].max(initial=0))
        if self._two_way:
            at_the_ends_ps = crossing_ps(self._two_way, side, np.array([0, experiment.duration_ps]))
            self.early_ps -= int(at_the_ends_ps.min(initial=0))
            self.late_ps += int(at_the_ends_ps.max(initial=0))

    def of_pairs(self, emitted_ps: Ints, slice_index: int) -> Ints:
        """Drawn apart from all else, so that the truth can draw them again."""
        rng = generator(self._seed, Purpose.PATH_OF_PAIR, self._side, slice_index)
        detours_ps = self.of_lone_photons(emitted_ps, rng)
        if two_way := self._two_way:
            lots = generator(self._seed, Purpose.SOURCE_OF_PAIR, index=slice_index).random(emitted_ps.size)
            crosses = ((lots < two_way.share_from_alice) == (self._side == "b")) & (detours_ps != NO_WAY)
            detours_ps[crosses] += crossing_ps(two_way, self._side, emitted_ps[crosses])
        return detours_ps

    def of_lone_photons(self, emitted_ps: Ints, rng: np.random.Generator) -> Ints:
        if not self._site.paths:
            return np.zeros(emitted_ps.size, np.int64)
        bounds = np.cumsum(_weights(self._site, emitted_ps), axis=0)
        lots = rng.random(emitted_ps.size) * bounds[-1]
        detours_ps: Ints = self._delays_ps[np.sum(lots >= bounds, axis=0)]
        return detours_ps


def crossing_ps(two_way: TwoSources, to: Side, emitted_ps: Ints) -> Ints:
    lopsided_ps = two_way.asymmetry_ps / (2 if to == "b" else -2)
    return np.rint(two_way.path_delay_ps + lopsided_ps + two_way.drift * emitted_ps).astype(np.int64)


def shares_at(site: Site, instant_ps: Ints) -> list[tuple[int, float]]:
    """The delay of each path, and the share of the site's photons that take it."""
    if not site.paths:
        return [(0, 1.0)]
    weights = _weights(site, instant_ps)[:, 0]
    shares = weights / (weights.sum() or 1.0)
    return [(path.delay_ps, float(share)) for path, share in zip(site.paths, shares, strict=True)]


def _weights(site: Site, emitted_ps: Ints) -> Floats:
    """A row for each path. One that is open at the start was open before it, too."""
    weights = np.empty((len(site.paths), emitted_ps.size))
    for row, path in zip(weights, site.paths, strict=True):
        row[:] = path.share
        if scan := path.scan:
            row *= 1 + scan.depth * np.cos(2 * np.pi * (emitted_ps / scan.period_ps + scan.turns))
        if path.opens_at_ps:
            row *= emitted_ps >= path.opens_at_ps
        if path.closes_at_ps is not None:
            row *= emitted_ps < path.closes_at_ps
    return weights
