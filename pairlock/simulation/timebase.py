"""From the true time at which a photon leaves the source to what a site's clock reads when it arrives."""

from fractions import Fraction

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.simulation.experiment import Experiment, SatellitePass
from pairlock.simulation.wander import Wander, WhiteFrequencyNoise
from pairlock.sync.settings import Side

_LIGHT_KM_PER_S = 299_792.458
# Each round shrinks the error by the frequency difference, which is under 1/200.
_INVERSION_ROUNDS = 9


class Timebase:
    """Only the small departure from true time is a float, so readings stay exact to the picosecond."""

    def __init__(self, experiment: Experiment, side: Side, seed: int) -> None:
        self._site = experiment.site(side)
        self._first_reading_ps = experiment.first_reading_ps(self._site)
        clock = self._site.clock
        levels = ((Wander, clock.wander), (WhiteFrequencyNoise, clock.white_noise))
        self._noises = [noise(level, seed, side) for noise, level in levels if level]
        self._step_ps = Fraction(self._site.resolution_ps).limit_denominator(10_000)

    def reading_ps(self, emitted_ps: Ints) -> Ints:
        return self._reading_ps(emitted_ps, self._path_ps(emitted_ps))

    def local_reading_ps(self, true_ps: Ints) -> Ints:
        """For what happens at the site itself, and so takes no path."""
        return self._reading_ps(true_ps, 0.0)

    def stamped_ps(self, readings_ps: Ints) -> Ints:
        """Readings as the tagger gives them: the last of its steps that has begun."""
        span_ps, steps = self._step_ps.as_integer_ratio()
        if span_ps == 1:
            return readings_ps
        within_ps = readings_ps % span_ps
        return readings_ps - within_ps + (within_ps * steps // span_ps * span_ps + steps // 2) // steps

    def emitted_ps(self, reading_ps: Ints) -> Ints:
        emitted_ps = reading_ps - self._first_reading_ps
        for _ in range(_INVERSION_ROUNDS):
            emitted_ps = emitted_ps + (reading_ps - self.reading_ps(emitted_ps))
        return emitted_ps

    def _reading_ps(self, emitted_ps: Ints, path_ps: Floats | float) -> Ints:
        departure_ps = np.rint(self._departure_ps(emitted_ps, path_ps)).astype(np.int64)
        return emitted_ps + departure_ps + self._first_reading_ps

    def _departure_ps(self, emitted_ps: Ints, path_ps: Floats | float) -> Floats:
        clock = self._site.clock
        t_ps = emitted_ps + path_ps
        departure_ps: Floats = path_ps + t_ps * (clock.frequency + t_ps * (clock.drift_per_s / 2 / PS_PER_S))
        if swing := clock.temperature:
            ps_per_radian = swing.period_ps / (2 * np.pi)
            departure_ps += swing.amplitude * ps_per_radian * (1 - np.cos(t_ps / ps_per_radian))
        for noise in self._noises:
            departure_ps += noise.phase_s(t_ps / PS_PER_S) * PS_PER_S
        for hum in clock.hum:
            departure_ps += hum.amplitude_ps * np.sin(t_ps * (2 * np.pi / hum.period_ps))
        for step in clock.steps:
            since_ps = t_ps - step.at_ps
            departure_ps += (since_ps >= 0) * (step.offset_ps + step.frequency * since_ps)
        return departure_ps

    def _path_ps(self, emitted_ps: Ints) -> Floats | float:
        fixed_ps = float(self._site.path_delay_ps)
        if not (satellite := self._site.satellite):
            return fixed_ps
        return fixed_ps + range_km(satellite, emitted_ps) * (PS_PER_S / _LIGHT_KM_PER_S)


def range_km(satellite: SatellitePass, true_ps: Ints) -> Floats:
    along_km = (true_ps - satellite.closest_at_ps) * (satellite.speed_km_per_s / PS_PER_S)
    distance_km: Floats = np.sqrt(satellite.closest_km**2 + along_km**2)
    return distance_km
