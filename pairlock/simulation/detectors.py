"""What four real detectors make of the photons that reach them."""

import numpy as np

from pairlock.simulation.experiment import DETECTORS, Site
from pairlock.simulation.photons import UNPAIRED, Clicks

_LONG_AGO_PS = -(2**62)


class Detectors:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._delays_ps = np.array([0, *site.detector_delays_ps])
        self._waiting = Clicks.none()
        self._last_hit_ps = np.full(DETECTORS + 1, _LONG_AGO_PS)
        self.early_ps = 10 * site.jitter_ps - int(self._delays_ps.min())
        """No click comes longer than this before its photon."""

    def detect(self, photons: Clicks, rng: np.random.Generator, complete_ps: int) -> Clicks:
        """The clicks before `complete_ps`, in order. Later ones wait for the next call."""
        if self._delays_ps.any():
            photons = photons._replace(times_ps=photons.times_ps + self._delays_ps[photons.detectors])
        hits = Clicks.join([self._waiting, photons, self._afterpulses(photons, rng)])
        # The parts are nearly sorted already, which the stable sort is quick to notice.
        hits = hits.take(np.argsort(hits.times_ps, kind="stable"))
        ready = int(np.searchsorted(hits.times_ps, complete_ps))
        self._waiting = hits.take(slice(ready, None))
        return self._survivors(hits.take(slice(ready)))

    def _afterpulses(self, photons: Clicks, rng: np.random.Generator) -> Clicks:
        site = self._site
        if not site.afterpulse_probability:
            return Clicks.none()
        causes = photons.take(rng.random(photons.times_ps.size) < site.afterpulse_probability)
        count = causes.times_ps.size
        delays_ps = site.dead_time_ps + rng.exponential(site.afterpulse_decay_ps, count).astype(np.int64)
        return Clicks(causes.times_ps + delays_ps, causes.detectors, np.full(count, UNPAIRED))

    def _survivors(self, hits: Clicks) -> Clicks:
        if not self._site.dead_time_ps:
            return hits
        alive = np.ones(hits.times_ps.size, bool)
        for detector in range(1, DETECTORS + 1):
            own = np.flatnonzero(hits.detectors == detector)
            times_ps = np.concatenate((self._last_hit_ps[detector : detector + 1], hits.times_ps[own]))
            alive[own] = np.diff(times_ps) >= self._site.dead_time_ps
            self._last_hit_ps[detector] = times_ps[-1]
        return hits.take(alive)
