"""The phase of a clock whose frequency takes a random walk, at any time and in any order.

An outline fixes phase and frequency once a leg. The detail of a leg is a free walk, bent by the cubic that
makes it end on the outline, which is exactly the distribution of a walk with those ends.
"""

from functools import lru_cache

import numpy as np

from pairlock.common.arrays import Floats
from pairlock.simulation.randomness import Purpose, generator
from pairlock.sync.settings import Side

_LEG_S = 32.0
_KNOTS_S = np.linspace(0.0, _LEG_S, 8193)


class Wander:
    def __init__(self, allan_deviation: float, seed: int, side: Side) -> None:
        # The Allan variance of a walk with diffusion q is q * tau / 3.
        self._scale = allan_deviation * np.sqrt(3.0)
        self._seed = seed
        self._side: Side = side
        self._outline: tuple[Floats, Floats] = (np.zeros(1), np.zeros(1))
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
        phase_s: Floats = np.interp(t_s, _KNOTS_S + leg * _LEG_S, self._leg(leg))
        return phase_s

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
        leg_phase_s: Floats = self._scale * (x0 + y0 * _KNOTS_S + phase + bend)
        return leg_phase_s


def _walk(rng: np.random.Generator, steps: int, step_s: float) -> tuple[Floats, Floats]:
    """Phase and frequency after each step of a walk with unit diffusion, starting from zero."""
    kick, twist = rng.standard_normal((steps, 2)).T
    frequency = np.concatenate(([0.0], np.cumsum(kick) * step_s**0.5))
    advance = (frequency[:-1] + frequency[1:]) / 2 * step_s + twist * (step_s**3 / 12) ** 0.5
    return np.concatenate(([0.0], np.cumsum(advance))), frequency
