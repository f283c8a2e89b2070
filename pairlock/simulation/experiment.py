"""What is simulated: a pair source, and at each site a beam path, four detectors and a clock.

Instants called `at_ps` are true time, counted from the start of the experiment.
"""

import math
from typing import Annotated, Any, Self

import attrs

from pairlock.common.schema import FieldError, Parsed, Ratio, within
from pairlock.common.units import PS_PER_S
from pairlock.sync.settings import Side
from pairlock.timetags.options import parse_unit_ps

DETECTORS = 4
"""Numbered from 1: H, V, D, A. The basis is (number - 1) // 2 and the bit is (number - 1) % 2."""

MAX_DURATION_PS = 100 * 86400 * PS_PER_S
MAX_READING_PS = 106 * 86400 * PS_PER_S
MAX_RATE_PER_S = 50e6
MAX_FREQUENCY = 2e-3
MAX_SCRIPTED = 1000
MAX_PATHS = 256
MAX_PATH_COMBINATIONS = 1024
_MICROSECOND_PS = 10**6
_MILLISECOND_PS = 10**9
_MAX_DETOUR_PS = 100 * _MILLISECOND_PS

_instant = within(0, MAX_DURATION_PS)
_rate = within(0, MAX_RATE_PER_S)
_share = within(0, 1)
_scripted: Any = attrs.validators.max_len(MAX_SCRIPTED)


def _parse_step_ps(text: str) -> float:
    step_ps = parse_unit_ps(text)
    return int(step_ps) if step_ps.denominator == 1 else float(step_ps)


@attrs.frozen(kw_only=True)
class Step:
    """A sudden jump of a clock. After a jump back, clicks are lost until the counter has caught up."""

    at_ps: int = attrs.field(validator=_instant)
    offset_ps: int = attrs.field(default=0, validator=within(-3600 * PS_PER_S, 3600 * PS_PER_S))
    frequency: Ratio = attrs.field(default=0.0, validator=within(-MAX_FREQUENCY, MAX_FREQUENCY))


@attrs.frozen(kw_only=True)
class TemperatureSwing:
    """A sinusoidal swing of a crystal's frequency."""

    amplitude: Ratio = attrs.field(validator=within(0, MAX_FREQUENCY))
    period_ps: int = attrs.field(validator=within(_MILLISECOND_PS, MAX_DURATION_PS))


@attrs.frozen(kw_only=True)
class Hum:
    """A sine in a clock's phase, as the mains or a fan put there."""

    amplitude_ps: int = attrs.field(validator=within(0, _MILLISECOND_PS))
    period_ps: int = attrs.field(default=20 * _MILLISECOND_PS, validator=within(_MICROSECOND_PS))


@attrs.frozen(kw_only=True)
class Clock:
    offset_ps: int = attrs.field(default=0, validator=within(-MAX_DURATION_PS, MAX_DURATION_PS))
    frequency: Ratio = attrs.field(default=0.0, validator=within(-MAX_FREQUENCY, MAX_FREQUENCY))
    """Positive runs fast."""
    drift_per_s: float = attrs.field(default=0.0, validator=within(-1e-4, 1e-4))
    wander: float = attrs.field(default=0.0, validator=within(0, 1e-6))
    """Random walk of the frequency, as its Allan deviation at 1 s."""
    white_noise: float = attrs.field(default=0.0, validator=within(0, 1e-6))
    """White noise of the frequency, as its Allan deviation at 1 s."""
    hum: tuple[Hum, ...] = attrs.field(default=(), validator=_scripted)
    temperature: TemperatureSwing | None = None
    steps: tuple[Step, ...] = attrs.field(default=(), validator=_scripted)


@attrs.frozen(kw_only=True)
class Blockage:
    """Something in the beam. Dark counts go on."""

    at_ps: int = attrs.field(validator=_instant)
    duration_ps: int = attrs.field(validator=_instant)
    transmission: float = attrs.field(default=0.0, validator=_share)


@attrs.frozen(kw_only=True)
class Fading:
    """A loss that roams between none and `depth_db`, and takes a new random value every `time_ps`."""

    depth_db: float = attrs.field(validator=within(0, 100))
    time_ps: int = attrs.field(validator=within(100 * _MICROSECOND_PS, MAX_DURATION_PS))


@attrs.frozen(kw_only=True)
class SatellitePass:
    """A path to something that flies by in a straight line."""

    closest_at_ps: int = attrs.field(validator=_instant)
    closest_km: float = attrs.field(default=500.0, validator=within(1, 400_000))
    speed_km_per_s: float = attrs.field(default=7.6, validator=within(0, 100))
    predicted_late_ps: int = attrs.field(default=0, validator=within(-60 * PS_PER_S, 60 * PS_PER_S))
    """The error of the range table: it has the whole pass this much later than it is."""


@attrs.frozen(kw_only=True)
class PhaseScan:
    """A path's share times 1 + depth * cos(2 pi (t / period + turns))."""

    period_ps: int = attrs.field(validator=within(_MILLISECOND_PS, MAX_DURATION_PS))
    depth: float = attrs.field(default=1.0, validator=_share)
    turns: float = attrs.field(default=0.0, validator=within(-1, 1))


@attrs.frozen(kw_only=True)
class OpticalPath:
    """One of several ways to a site's detectors: an arm of an interferometer, a delay line, a reflection."""

    delay_ps: int = attrs.field(default=0, validator=within(-_MAX_DETOUR_PS, _MAX_DETOUR_PS))
    share: float = attrs.field(default=1.0, validator=within(1e-9, 1e9))
    """Each photon takes one of the paths that are open, in proportion to their shares."""
    scan: PhaseScan | None = None
    opens_at_ps: int = attrs.field(default=0, validator=_instant)
    closes_at_ps: int | None = attrs.field(default=None, validator=_instant)

    def __attrs_post_init__(self) -> None:
        if self.closes_at_ps is not None and self.closes_at_ps <= self.opens_at_ps:
            raise FieldError("closes_at_ps", "must be after opens_at")


@attrs.frozen(kw_only=True)
class Ringing:
    """Tagger inputs that count a detector's pulse a second time. Dead time does not hide it."""

    delay_ps: int = attrs.field(validator=within(1, _MILLISECOND_PS))
    probability: float = attrs.field(default=1.0, validator=_share)
    jitter_ps: int = attrs.field(default=0, validator=within(0, _MICROSECOND_PS))
    """RMS, of the delay."""
    detectors: tuple[int, ...] = tuple(range(1, DETECTORS + 1))

    def __attrs_post_init__(self) -> None:
        if not self.detectors or not all(1 <= detector <= DETECTORS for detector in self.detectors):
            raise FieldError("detectors", f"must be some of the numbers from 1 to {DETECTORS}")


@attrs.frozen(kw_only=True)
class PulsePerSecond:
    """A receiver's marks of true time, on a tagger input of their own. Pulse n is due at n periods."""

    period_ps: int = attrs.field(default=PS_PER_S, validator=within(10 * _MILLISECOND_PS, 3600 * PS_PER_S))
    error_ps: int = attrs.field(default=0, validator=within(-PS_PER_S, PS_PER_S))
    """Every pulse comes this late."""
    jitter_ps: int = attrs.field(default=20_000, validator=within(0, 100 * _MICROSECOND_PS))
    missed: tuple[int, ...] = attrs.field(default=(), validator=_scripted)
    doubled: tuple[int, ...] = attrs.field(default=(), validator=_scripted)
    doubled_after_ps: int = attrs.field(default=_MICROSECOND_PS, validator=within(1))

    def __attrs_post_init__(self) -> None:
        if self.doubled_after_ps > self.period_ps // 2:
            raise FieldError("doubled_after_ps", "must be at most half of the period")


@attrs.frozen(kw_only=True)
class Site:
    singles_per_s: float = attrs.field(default=50_000.0, validator=_rate)
    """All clicks in a clear beam, pairs and dark counts included, before dead time and afterpulses."""
    dark_per_s: float = attrs.field(default=0.0, validator=_rate)
    """The part of the singles that does not come through the beam."""
    jitter_ps: int = attrs.field(default=300, validator=within(0, 10 * _MICROSECOND_PS))
    """RMS, of this site alone."""
    dead_time_ps: int = attrs.field(default=0, validator=within(0, _MILLISECOND_PS))
    """Of each detector. A photon that arrives meanwhile extends it."""
    afterpulse_probability: float = attrs.field(default=0.0, validator=_share)
    afterpulse_decay_ps: int = attrs.field(default=100_000, validator=within(1, _MILLISECOND_PS))
    detector_delays_ps: tuple[int, ...] = (0,) * DETECTORS
    resolution_ps: Annotated[float, Parsed(_parse_step_ps)] = attrs.field(
        default=1, validator=within(1, _MICROSECOND_PS)
    )
    """The tagger's step. Readings on a step such as 156.25 ps are then rounded to picoseconds."""
    ringing: Ringing | None = None
    pps: PulsePerSecond | None = None
    paths: tuple[OpticalPath, ...] = attrs.field(default=(), validator=attrs.validators.max_len(MAX_PATHS))
    path_delay_ps: int = attrs.field(default=0, validator=within(0, 10 * PS_PER_S))
    satellite: SatellitePass | None = None
    fading: Fading | None = None
    blocked: tuple[Blockage, ...] = attrs.field(default=(), validator=_scripted)
    clock: Clock = Clock()

    def __attrs_post_init__(self) -> None:
        delays_ps = self.detector_delays_ps
        if len(delays_ps) != DETECTORS or max(map(abs, delays_ps)) > _MILLISECOND_PS:
            raise FieldError("detector_delays_ps", f"must be {DETECTORS} delays, each within 1 ms")


@attrs.frozen(kw_only=True)
class Pulses:
    """A pulsed pump: all light from the source comes in these pulses."""

    period_ps: int = attrs.field(validator=within(100, PS_PER_S))
    width_ps: int = attrs.field(default=10, validator=within(0, _MICROSECOND_PS))
    """RMS."""


@attrs.frozen(kw_only=True)
class Beacon:
    """Periodic flashes that reach both sites, on top of their singles. They are not pairs."""

    period_ps: int = attrs.field(validator=within(100_000, 1000 * PS_PER_S))
    probability: float = attrs.field(default=0.5, validator=_share)
    """That a site detects a given flash."""


@attrs.frozen(kw_only=True)
class TwoSources:
    """A source at each site. One photon of a pair is detected there, and the other at the far site."""

    path_delay_ps: int = attrs.field(validator=within(0, _MAX_DETOUR_PS))
    """One way, at the start."""
    drift: Ratio = attrs.field(default=0.0, validator=within(-1e-4, 1e-4))
    """Of that delay: 1 ppb lengthens it by 1 ns a second."""
    share_from_alice: float = attrs.field(default=0.5, validator=_share)
    asymmetry_ps: int = attrs.field(default=0, validator=within(-_MILLISECOND_PS, _MILLISECOND_PS))
    """The way to Bob is this much longer than the way back. Their mean is the path's delay."""


@attrs.frozen(kw_only=True)
class Light:
    pairs_per_s: float = attrs.field(default=5000.0, validator=_rate)
    """Pairs seen at both sites while both beams are clear."""
    visibility: float = attrs.field(default=1.0, validator=_share)
    """In the same basis, the two bits differ with probability (1 - visibility) / 2."""
    pulses: Pulses | None = None
    beacon: Beacon | None = None
    two_way: TwoSources | None = None


@attrs.frozen(kw_only=True)
class Experiment:
    duration_ps: int = attrs.field(default=10 * PS_PER_S, validator=within(1, MAX_DURATION_PS))
    start_ps: int = attrs.field(default=0, validator=within(0, MAX_READING_PS))
    """What the clock that is behind reads at the start, so that no reading is negative."""
    light: Light = Light()
    alice: Site = Site()
    bob: Site = Site()

    def __attrs_post_init__(self) -> None:
        if len(self.alice.paths) * len(self.bob.paths) > MAX_PATH_COMBINATIONS:
            raise FieldError(
                "bob.paths", f"and alice.paths may make at most {MAX_PATH_COMBINATIONS} combinations"
            )
        if two_way := self.light.two_way:
            last_delay_ps = two_way.path_delay_ps + two_way.drift * self.duration_ps
            if not 0 <= last_delay_ps <= _MAX_DETOUR_PS:
                raise FieldError("light.two_way.drift", "would take the path's delay outside 0 to 100 ms")
        for name, site in (("alice", self.alice), ("bob", self.bob)):
            if site.singles_per_s < self.light.pairs_per_s + site.dark_per_s:
                raise FieldError(
                    f"{name}.singles_per_s",
                    f"includes the pairs and the dark counts, so it must be at least "
                    f"{self.light.pairs_per_s + site.dark_per_s:g}, not {site.singles_per_s:g}",
                )
            if _largest_frequency(site.clock, self.duration_ps) > 2 * MAX_FREQUENCY:
                raise FieldError(f"{name}.clock", f"would stray by more than {2e6 * MAX_FREQUENCY:g} ppm")
            steps_ps = sum(abs(step.offset_ps) for step in site.clock.steps)
            span_ps = self.duration_ps * (1 + 3 * MAX_FREQUENCY) + steps_ps
            if self.first_reading_ps(site) + span_ps > MAX_READING_PS:
                raise FieldError(
                    f"{name}.clock", "would pass the 106 days that fit in 64 bits of picoseconds"
                )

    @classmethod
    def simple(
        cls,
        seconds: float,
        *,
        pairs_per_s: float = 5000.0,
        singles_per_s: float = 50_000.0,
        offset_ps: int = 0,
        frequency: float = 0.0,
        drift_per_s: float = 0.0,
        wander: float = 0.0,
        jitter_ps: int = 300,
    ) -> Self:
        """Two like sites, where Alice's clock is perfect and Bob's has the given faults."""
        site = Site(singles_per_s=singles_per_s, jitter_ps=jitter_ps)
        clock = Clock(offset_ps=offset_ps, frequency=frequency, drift_per_s=drift_per_s, wander=wander)
        return cls(
            duration_ps=round(seconds * PS_PER_S),
            light=Light(pairs_per_s=pairs_per_s),
            alice=site,
            bob=attrs.evolve(site, clock=clock),
        )

    def site(self, side: Side) -> Site:
        return self.alice if side == "a" else self.bob

    def first_reading_ps(self, site: Site) -> int:
        return (
            self.start_ps + site.clock.offset_ps - min(self.alice.clock.offset_ps, self.bob.clock.offset_ps)
        )


def _largest_frequency(clock: Clock, duration_ps: int) -> float:
    seconds = duration_ps / PS_PER_S
    swing = clock.temperature.amplitude if clock.temperature else 0.0
    steps = sum(abs(step.frequency) for step in clock.steps)
    walk: float = 10 * clock.wander * seconds**0.5
    hum = sum(2 * math.pi * each.amplitude_ps / each.period_ps for each in clock.hum)
    return hum + abs(clock.frequency) + abs(clock.drift_per_s) * seconds + swing + steps + walk
