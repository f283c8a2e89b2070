"""What four real detectors make of the photons that reach them."""

import numpy as np

from pairlock.simulation.experiment import DETECTORS, Ringing, Site
from pairlock.simulation.photons import UNPAIRED, Hits

_LONG_AGO_PS = -(2**62)


class Detectors:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._delays_ps = np.array([0, *site.detector_delays_ps])
        self._waiting = Hits.none()
        self._echoes = Hits.none()
        self._last_hit_ps = np.full(DETECTORS + 1, _LONG_AGO_PS)
        self.early_ps = 10 * site.jitter_ps - int(self._delays_ps.min())
        """No click comes longer than this before its photon."""

    def detect(self, photons: Hits, rng: np.random.Generator, complete_ps: int) -> Hits:
        """The clicks before `complete_ps`, in order. Later ones wait for the next call."""
        if self._delays_ps.any():
            photons = photons._replace(times_ps=photons.times_ps + self._delays_ps[photons.detectors])
        ready, self._waiting = _split([self._waiting, photons, self._afterpulses(photons, rng)], complete_ps)
        clicks = self._survivors(ready)
        if ringing := self._site.ringing:
            clicks, self._echoes = _split([clicks, self._echoes, _echoes(clicks, ringing, rng)], complete_ps)
        return clicks

    def _afterpulses(self, photons: Hits, rng: np.random.Generator) -> Hits:
        site = self._site
        if not site.afterpulse_probability:
            return Hits.none()
        causes = photons.take(rng.random(photons.times_ps.size) < site.afterpulse_probability)
        count = causes.times_ps.size
        delays_ps = site.dead_time_ps + rng.exponential(site.afterpulse_decay_ps, count).astype(np.int64)
        return Hits(causes.times_ps + delays_ps, causes.detectors, np.full(count, UNPAIRED))

    def _survivors(self, hits: Hits) -> Hits:
        if not self._site.dead_time_ps:
            return hits
        alive = np.ones(hits.times_ps.size, bool)
        for detector in range(1, DETECTORS + 1):
            own = np.flatnonzero(hits.detectors == detector)
            times_ps = np.concatenate((self._last_hit_ps[detector : detector + 1], hits.times_ps[own]))
            alive[own] = np.diff(times_ps) >= self._site.dead_time_ps
            self._last_hit_ps[detector] = times_ps[-1]
        return hits.take(alive)


def _echoes(clicks: Hits, ringing: Ringing, rng: np.random.Generator) -> Hits:
    rings = rng.random(clicks.times_ps.size) < ringing.probability
    causes = clicks.take(rings & np.isin(clicks.detectors, ringing.detectors))
    count = causes.times_ps.size
    delays_ps = np.maximum(np.rint(rng.normal(ringing.delay_ps, ringing.jitter_ps, count)), 1).astype(
        np.int64
    )
    return Hits(causes.times_ps + delays_ps, causes.detectors, np.full(count, UNPAIRED))


def _split(parts: list[Hits], at_ps: int) -> tuple[Hits, Hits]:
    """In order: those before an instant, and the rest."""
    hits = Hits.join(parts)
    # The parts are nearly sorted already, which the stable sort is quick to notice.
    hits = hits.take(np.argsort(hits.times_ps, kind="stable"))
    before = int(np.searchsorted(hits.times_ps, at_ps))
    return hits.take(slice(before)), hits.take(slice(before, None))
