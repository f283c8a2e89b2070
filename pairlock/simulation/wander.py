"""The phase of a noisy clock, at any time and in any order.

An outline fixes the walk once a leg. The detail of a leg is a free walk, bent so that it ends on the
outline, which is exactly the distribution of a walk with those ends.
"""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np

from pairlock.common.arrays import Floats
from pairlock.simulation.randomness import Purpose, generator
from pairlock.sync.settings import Side

_LEG_S = 32.0
_KNOTS_S = np.linspace(0.0, _LEG_S, 8193)
_WHITE_STEPS = 2**16


class PhaseNoise(ABC):
    def __init__(self, allan_deviation: float, seed: int, side: Side) -> None:
        self._allan_deviation = allan_deviation
        self._seed = seed
        self._side: Side = side
        self._leg = lru_cache(maxsize=4)(self._draw_leg)

    def phase_s(self, t_s: Floats) -> Floats:
        if not t_s.size:
            return t_s
        first, last = (max(0, int(t // _LEG_S)) for t in (t_s.min(), t_s.max()))
        if first == last:
            return self._within(first, t_s)
        legs = np.maximum(t_s // _LEG_S, 0)
        phase_s = np.empty_like(t_s)
        for leg in np.unique(legs):
            inside = legs == leg
            phase_s[inside] = self._within(int(leg), t_s[inside])
        return phase_s

    def _within(self, leg: int, t_s: Floats) -> Floats:
        at_knots_s = self._leg(leg)
        phase_s: Floats = np.interp(t_s, _knots_s(at_knots_s.size, leg), at_knots_s)
        return phase_s

    @abstractmethod
    def _draw_leg(self, leg: int) -> Floats:
        """The phase at evenly spaced knots, both ends included."""


class WhiteFrequencyNoise(PhaseNoise):
    """The phase itself takes a random walk."""

    _outline: Floats = np.zeros(1)

    def _draw_leg(self, leg: int) -> Floats:
        if leg + 1 >= self._outline.size:
            outline_rng = generator(self._seed, Purpose.WHITE_OUTLINE, self._side)
            self._outline = _brownian(outline_rng, 2 * leg + 16, _LEG_S)
        first, last = self._outline[leg : leg + 2]
        detail_rng = generator(self._seed, Purpose.WHITE_DETAIL, self._side, leg)
        phase = _brownian(detail_rng, _WHITE_STEPS, _LEG_S / _WHITE_STEPS)
        return self._allan_deviation * (phase + np.linspace(first, last - phase[-1], phase.size))


class Wander(PhaseNoise):
    """The frequency takes a random walk. A cubic bends each leg onto the outline's phase and frequency."""

    _outline: tuple[Floats, Floats] = (np.zeros(1), np.zeros(1))

    def _draw_leg(self, leg: int) -> Floats:
        if leg + 1 >= self._outline[0].size:
            # A longer draw from the same generator starts with the shorter one.
            outline_rng = generator(self._seed, Purpose.WANDER_OUTLINE, self._side)
            self._outline = _walk(outline_rng, 2 * leg + 16, _LEG_S)
        (x0, x1), (y0, y1) = (values[leg : leg + 2] for values in self._outline)
        detail_rng = generator(self._seed, Purpose.WANDER_DETAIL, self._side, leg)
        phase, frequency = _walk(detail_rng, _KNOTS_S.size - 1, float(_KNOTS_S[1]))
        phase_gap = x1 - (x0 + y0 * _LEG_S + phase[-1])
        frequency_gap = y1 - (y0 + frequency[-1])
        u = _KNOTS_S / _LEG_S
        bend = u**2 * (phase_gap * (3 - 2 * u) + frequency_gap * _LEG_S * (u - 1))
        # The Allan variance of a walk with diffusion q is q * tau / 3.
        scale = self._allan_deviation * np.sqrt(3.0)
        leg_phase_s: Floats = scale * (x0 + y0 * _KNOTS_S + phase + bend)
        return leg_phase_s


@lru_cache(maxsize=4)
def _knots_s(count: int, leg: int) -> Floats:
    return np.linspace(0.0, _LEG_S, count) + leg * _LEG_S


def _brownian(rng: np.random.Generator, steps: int, step_s: float) -> Floats:
    return np.concatenate(([0.0], np.cumsum(rng.standard_normal(steps)) * step_s**0.5))


def _walk(rng: np.random.Generator, steps: int, step_s: float) -> tuple[Floats, Floats]:
    """Phase and frequency after each step of a walk with unit diffusion, starting from zero."""
    kick, twist = rng.standard_normal((steps, 2)).T
    frequency = np.concatenate(([0.0], np.cumsum(kick) * step_s**0.5))
    advance = (frequency[:-1] + frequency[1:]) / 2 * step_s + twist * (step_s**3 / 12) ** 0.5
    return np.concatenate(([0.0], np.cumsum(advance))), frequency
