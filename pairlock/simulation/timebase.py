"""From the true time at which a photon leaves the source to what a site's clock reads when it arrives."""

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.simulation.experiment import Experiment
from pairlock.simulation.wander import Wander
from pairlock.sync.settings import Side

_LIGHT_KM_PER_S = 299_792.458
# Each round shrinks the error by the frequency difference, which is under 1/200.
_INVERSION_ROUNDS = 9


class Timebase:
    """Only the small departure from true time is a float, so readings stay exact to the picosecond."""

    def __init__(self, experiment: Experiment, side: Side, seed: int) -> None:
        self._site = experiment.site(side)
        self._first_reading_ps = experiment.first_reading_ps(self._site)
        wander = self._site.clock.wander
        self._wander = Wander(wander, seed, side) if wander else None

    def reading_ps(self, emitted_ps: Ints) -> Ints:
        departure_ps = np.rint(self._departure_ps(emitted_ps)).astype(np.int64)
        return emitted_ps + departure_ps + self._first_reading_ps

    def emitted_ps(self, reading_ps: Ints) -> Ints:
        emitted_ps = reading_ps - self._first_reading_ps
        for _ in range(_INVERSION_ROUNDS):
            emitted_ps = emitted_ps + (reading_ps - self.reading_ps(emitted_ps))
        return emitted_ps

    def _departure_ps(self, emitted_ps: Ints) -> Floats:
        clock = self._site.clock
        path_ps = self._path_ps(emitted_ps)
        t_ps = emitted_ps + path_ps
        departure_ps: Floats = path_ps + t_ps * (clock.frequency + t_ps * (clock.drift_per_s / 2 / PS_PER_S))
        if swing := clock.temperature:
            ps_per_radian = swing.period_ps / (2 * np.pi)
            departure_ps += swing.amplitude * ps_per_radian * (1 - np.cos(t_ps / ps_per_radian))
        if self._wander:
            departure_ps += self._wander.phase_s(t_ps / PS_PER_S) * PS_PER_S
        for step in clock.steps:
            since_ps = t_ps - step.at_ps
            departure_ps += (since_ps >= 0) * (step.offset_ps + step.frequency * since_ps)
        return departure_ps

    def _path_ps(self, emitted_ps: Ints) -> Floats | float:
        fixed_ps = float(self._site.path_delay_ps)
        if not (satellite := self._site.satellite):
            return fixed_ps
        along_km = (emitted_ps - satellite.closest_at_ps) * (satellite.speed_km_per_s / PS_PER_S)
        range_km: Floats = np.sqrt(satellite.closest_km**2 + along_km**2)
        return fixed_ps + range_km * (PS_PER_S / _LIGHT_KM_PER_S)
