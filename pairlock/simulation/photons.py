"""The photons that reach one site, a slice of time at once. Any slice can be drawn without the others."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.simulation.experiment import DETECTORS, Experiment
from pairlock.simulation.randomness import Purpose, generator
from pairlock.simulation.routes import NO_WAY, Routes
from pairlock.sync.settings import Side

UNPAIRED = -1

# Each divides a second, so that processes which start in different seconds still cut time alike.
_SLICES_PER_S = (1, 4, 16, 64, 250, 1000)
_EVENTS_PER_SLICE = 2**16
_PAIR_NUMBER_BITS = 20
_FADING_KNOTS = 2**16


class Hits(NamedTuple):
    """Photons at a site, or the clicks that they make."""

    times_ps: Ints
    detectors: NDArray[np.uint8]
    pair_ids: Ints
    """Equal at both sites for the two photons of a pair, and otherwise UNPAIRED."""

    def take(self, which: slice | Ints | Bools) -> Self:
        return type(self)(self.times_ps[which], self.detectors[which], self.pair_ids[which])

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty(0, np.uint8), np.empty(0, np.int64))


class Photons:
    def __init__(self, experiment: Experiment, side: Side, seed: int, epoch_s: int) -> None:
        self._light = experiment.light
        self._site = experiment.site(side)
        self._side: Side = side
        self._seed = seed
        self._epoch_ps = epoch_s * PS_PER_S
        beacon = self._light.beacon
        rate = max(experiment.alice.singles_per_s, experiment.bob.singles_per_s)
        rate += PS_PER_S / beacon.period_ps if beacon else 0
        fitting = (count for count in _SLICES_PER_S if rate / count <= _EVENTS_PER_SLICE)
        self.slice_ps = PS_PER_S // next(fitting, _SLICES_PER_S[-1])
        pulses = self._light.pulses
        self._routes = Routes(experiment, side, seed)
        self.early_ps = self._routes.early_ps + (pulses.period_ps + 10 * pulses.width_ps if pulses else 0)
        """No photon of a slice comes longer than this before the slice."""
        self.late_ps = self._routes.late_ps
        """Nor longer than this after it, but for jitter."""
        knots = _FADING_KNOTS if self._site.fading else 0
        self._fading_depths = generator(seed, Purpose.FADING, side).random(knots)

    def draw(self, index: int) -> tuple[Hits, np.random.Generator]:
        """One slice, unsorted, and the generator with which to go on drawing for it."""
        start_ps = index * self.slice_ps
        shared_index = self._shared(index)
        rng = generator(self._seed, Purpose.CLICKS, self._side, shared_index)
        site = self._site
        lone_per_s = max(0.0, site.singles_per_s - site.dark_per_s - self._light.pairs_per_s)
        beam = [
            self._pairs(index),
            _unpaired(rng, self._pulsed(rng, self._poisson(rng, start_ps, lone_per_s))),
            _unpaired(rng, self._flashes(rng, start_ps)),
        ]
        if self._routes.are_several:
            detours_ps = [self._routes.of_pairs(beam[0].times_ps, shared_index)]
            detours_ps += [self._routes.of_lone_photons(part.times_ps, rng) for part in beam[1:]]
            beam = [_rerouted(*each) for each in zip(beam, detours_ps, strict=True)]
        # Jitter leaves a Poisson stream a Poisson stream, so only timed light needs it.
        for timed in beam if self._light.pulses else (beam[0], beam[2]):
            timed.times_ps[:] += _gaussian_ps(rng, site.jitter_ps, timed.times_ps.size)
        if site.fading or site.blocked:
            beam = [
                part.take(rng.random(part.times_ps.size) < self._transmission(part.times_ps)) for part in beam
            ]
        return Hits.join([*beam, _unpaired(rng, self._poisson(rng, start_ps, site.dark_per_s))]), rng

    def detours_ps(self, pair_ids: Ints) -> Ints:
        """How much later than by the direct way this site's photon of each of these pairs came."""
        detours_ps = np.zeros(pair_ids.size, np.int64)
        if self._routes.are_several:
            slices, numbers = np.divmod(pair_ids, 1 << _PAIR_NUMBER_BITS)
            for index in np.unique(slices).tolist():
                drawn_ps = self._routes.of_pairs(self._pairs(index).times_ps, self._shared(index))
                detours_ps[slices == index] = drawn_ps[numbers[slices == index]]
        return detours_ps

    def _shared(self, index: int) -> int:
        return index + self._epoch_ps // self.slice_ps

    def _poisson(self, rng: np.random.Generator, start_ps: int, rate_per_s: float) -> Ints:
        count = rng.poisson(rate_per_s * self.slice_ps / PS_PER_S)
        # Normalised sums of exponentials are sorted uniform numbers, without a sort.
        sums = np.cumsum(rng.standard_exponential(count + 1))
        times_ps: Ints = (sums[:-1] * (self.slice_ps / sums[-1])).astype(np.int64) + start_ps
        return times_ps

    def _pulsed(self, rng: np.random.Generator, times_ps: Ints) -> Ints:
        if not (pulses := self._light.pulses):
            return times_ps
        past_pulse_ps = (times_ps + self._epoch_ps % pulses.period_ps) % pulses.period_ps
        return times_ps - past_pulse_ps + _gaussian_ps(rng, pulses.width_ps, times_ps.size)

    def _pairs(self, index: int) -> Hits:
        """Both sites make these same draws, and each keeps its own end."""
        rng = generator(self._seed, Purpose.PAIRS, index=self._shared(index))
        times_ps = self._pulsed(rng, self._poisson(rng, index * self.slice_ps, self._light.pairs_per_s))
        outcome_a, outcome_b = rng.integers(0, DETECTORS, (2, times_ps.size), dtype=np.uint8)
        correlated = (outcome_a >> 1 == outcome_b >> 1) & (rng.random(times_ps.size) < self._light.visibility)
        outcome = outcome_a if self._side == "a" else np.where(correlated, outcome_a, outcome_b)
        return Hits(times_ps, outcome + 1, (index << _PAIR_NUMBER_BITS) + np.arange(times_ps.size))

    def _flashes(self, rng: np.random.Generator, start_ps: int) -> Ints:
        if not (beacon := self._light.beacon):
            return np.empty(0, np.int64)
        first_ps = -(start_ps + self._epoch_ps) % beacon.period_ps
        times_ps = start_ps + np.arange(first_ps, self.slice_ps, beacon.period_ps)
        return times_ps[rng.random(times_ps.size) < beacon.probability]

    def _transmission(self, times_ps: Ints) -> Floats:
        transmission = np.ones(times_ps.size)
        if not times_ps.size:
            return transmission
        if fading := self._site.fading:
            position = times_ps / fading.time_ps
            knots = np.arange(int(position.min()) - 1, int(position.max()) + 2)
            depths = np.interp(position, knots, self._fading_depths[knots % _FADING_KNOTS])
            transmission = np.exp(depths * (-fading.depth_db * np.log(10) / 10))
        first_ps, last_ps = times_ps.min(), times_ps.max()
        for blockage in self._site.blocked:
            stop_ps = blockage.at_ps + blockage.duration_ps
            if blockage.at_ps <= last_ps and stop_ps > first_ps:
                transmission[(times_ps >= blockage.at_ps) & (times_ps < stop_ps)] *= blockage.transmission
        return transmission


def _rerouted(photons: Hits, detours_ps: Ints) -> Hits:
    arrive = detours_ps != NO_WAY
    photons = photons.take(arrive)
    return photons._replace(times_ps=photons.times_ps + detours_ps[arrive])


def _unpaired(rng: np.random.Generator, times_ps: Ints) -> Hits:
    detectors = rng.integers(1, DETECTORS + 1, times_ps.size, dtype=np.uint8)
    return Hits(times_ps, detectors, np.full(times_ps.size, UNPAIRED))


def _gaussian_ps(rng: np.random.Generator, sigma_ps: int, count: int) -> Ints:
    return np.rint(rng.normal(0.0, sigma_ps, count)).astype(np.int64)
