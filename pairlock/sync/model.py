"""How the two clocks relate, and how well that is known."""

import math
from collections.abc import Mapping
from typing import Any, Self, overload

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, PS_PER_S
from pairlock.sync.search.outcome import Lock

FORMAT_VERSION = 1

# No drift lasts. Applied for ever, it would in the end turn time around.
_DRIFT_HORIZON_PS = 100.0 * PS_PER_S
_MAX_FREQUENCY = 0.1
_MAX_DRIFT_PER_S = 1e-3
_MAX_VARIANCE = 1e60

Triple = tuple[float, float, float]
_ZEROS: Triple = (0.0, 0.0, 0.0)


def transition(seconds: float) -> Floats:
    """The matrix that carries (offset, frequency, drift) on in time."""
    return np.array([[1.0, seconds, seconds**2 / 2], [0.0, 1.0, seconds], [0.0, 0.0, 1.0]])


def diffusion(seconds: float) -> Floats:
    """The covariance that a unit random walk of offset, of frequency and of drift each adds in this time."""
    t1, t2, t3, t4, t5 = (math.copysign(1, seconds) * seconds**power for power in range(1, 6))
    return np.array(
        [
            [t1, 0, 0, 0, 0, 0, 0, 0, 0],
            [t3 / 3, t2 / 2, 0, t2 / 2, t1, 0, 0, 0, 0],
            [t5 / 20, t4 / 8, t3 / 6, t4 / 8, t3 / 3, t2 / 2, t3 / 6, t2 / 2, t1],
        ]
    )


@attrs.frozen(kw_only=True)
class ClockModel:
    """Near t_ref_ps, t_b = t_a + offset_ps + frequency * (t_a - t_ref_ps), bent by the drift.

    Both conversions are good to a picosecond over 100 days, and neither ever runs backwards.
    """

    t_ref_ps: int
    offset_ps: int
    frequency: float
    drift_per_s: float = 0.0
    covariance: tuple[Triple, Triple, Triple] = attrs.field(default=(_ZEROS,) * 3, repr=False)
    """Of offset, frequency and drift at t_ref_ps, in ps, ps/s and ps/s^2."""
    noise: Triple = attrs.field(default=_ZEROS, repr=False)
    """The variance that each of the three gains in a second, by a random walk of its own."""

    @overload
    def a_to_b(self, t_a_ps: int) -> int: ...
    @overload
    def a_to_b(self, t_a_ps: Ints) -> Ints: ...
    def a_to_b(self, t_a_ps: int | Ints) -> int | Ints:
        """What B's clock reads for the partner of a photon that A saw at this time."""
        times = _instants(t_a_ps)
        return times + _rounded(self._gain_ps(_since(times, self.t_ref_ps))) + self.offset_ps

    @overload
    def b_to_a(self, t_b_ps: int) -> int: ...
    @overload
    def b_to_a(self, t_b_ps: Ints) -> Ints: ...
    def b_to_a(self, t_b_ps: int | Ints) -> int | Ints:
        """The inverse of `a_to_b`."""
        times = _instants(t_b_ps) - self.offset_ps
        elapsed_b = _since(times, self.t_ref_ps)
        gain = elapsed_b * (self.frequency / (1 + self.frequency))
        for _ in range(3 if self.drift_per_s else 0):  # Newton's method
            slope = self._slope(elapsed_b - gain)
            gain = gain + (self._gain_ps(elapsed_b - gain) - gain) / (1 + slope)
        return times - _rounded(gain)

    def offset_at(self, t_a_ps: int) -> int:
        return self.a_to_b(t_a_ps) - t_a_ps

    def frequency_at(self, t_a_ps: int) -> float:
        return float(self._slope(float(t_a_ps - self.t_ref_ps)))

    def sigma_ps(self, t_a_ps: int | None = None) -> float:
        """The standard deviation of the offset, which grows away from t_ref_ps (the default)."""
        return math.sqrt(max(self._covariance_at(t_a_ps)[0, 0], 0.0))

    def sigma_frequency(self, t_a_ps: int | None = None) -> float:
        return math.sqrt(max(self._covariance_at(t_a_ps)[1, 1], 0.0)) / PS_PER_S

    def restated(self, t_ref_ps: int) -> Self:
        """The same estimate, with its reference at another instant."""
        first, second, third = map(tuple, self._covariance_at(t_ref_ps).tolist())
        return attrs.evolve(
            self,
            t_ref_ps=t_ref_ps,
            offset_ps=self.offset_at(t_ref_ps),
            frequency=self.frequency_at(t_ref_ps),
            drift_per_s=self.drift_per_s if abs(t_ref_ps - self.t_ref_ps) < _DRIFT_HORIZON_PS else 0.0,
            covariance=(first, second, third),
        )

    @classmethod
    def from_lock(cls, lock: Lock) -> Self:
        return cls(
            t_ref_ps=lock.t_ref_ps,
            offset_ps=lock.offset_ps,
            frequency=lock.frequency,
            drift_per_s=lock.drift_per_s,
            covariance=(
                (float(lock.sigma_offset_ps) ** 2, 0.0, 0.0),
                (0.0, float(lock.sigma_frequency * PS_PER_S) ** 2, 0.0),
                (0.0, 0.0, float(lock.sigma_drift_per_s * PS_PER_S) ** 2),
            ),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, to save for a warm start."""
        return {
            "format_version": FORMAT_VERSION,
            "t_ref_ps": int(self.t_ref_ps),
            "offset_ps": int(self.offset_ps),
            "frequency": float(self.frequency),
            "drift_per_s": float(self.drift_per_s),
            "covariance": [list(row) for row in self.covariance],
            "noise": list(self.noise),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """Read what `to_dict` wrote. Anything else raises InputError."""
        if not isinstance(saved, Mapping) or type(saved.get("format_version")) is not int:
            raise InputError("this is not a saved clock model: it has no format_version")
        if saved["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"the clock model has format version {saved['format_version']}, and this pairlock reads"
                f" version {FORMAT_VERSION}; a newer pairlock may read it"
            )
        first, second, third = (
            _triple("covariance", row, -_MAX_VARIANCE)
            for row in _three("covariance", saved.get("covariance"))
        )
        return cls(
            t_ref_ps=_instant("t_ref_ps", saved.get("t_ref_ps")),
            offset_ps=_instant("offset_ps", saved.get("offset_ps")),
            frequency=_number("frequency", saved.get("frequency"), -_MAX_FREQUENCY, _MAX_FREQUENCY),
            drift_per_s=_number("drift_per_s", saved.get("drift_per_s"), -_MAX_DRIFT_PER_S, _MAX_DRIFT_PER_S),
            covariance=(first, second, third),
            noise=_triple("noise", saved.get("noise"), 0.0),
        )

    def _gain_ps(self, elapsed_ps: Any) -> Any:
        """How much the offset has grown since t_ref_ps."""
        drifting_ps = _within_horizon(elapsed_ps)
        bend = self.drift_per_s / PS_PER_S * drifting_ps * (elapsed_ps - drifting_ps / 2)
        return self.frequency * elapsed_ps + bend

    def _slope(self, elapsed_ps: Any) -> Any:
        return self.frequency + self.drift_per_s / PS_PER_S * _within_horizon(elapsed_ps)

    def _covariance_at(self, t_a_ps: int | None) -> Floats:
        seconds = 0.0 if t_a_ps is None else (t_a_ps - self.t_ref_ps) / PS_PER_S
        carry = transition(seconds)
        grown: Floats = (self.noise @ diffusion(seconds)).reshape(3, 3)
        return carry @ self.covariance @ carry.T + grown


def _instants(times_ps: int | Ints) -> int | Ints:
    if isinstance(times_ps, int | np.integer):
        return int(times_ps)
    times = np.asarray(times_ps)
    if times.size and times.dtype.kind not in "iu":
        raise InputError(f"times must be integer picoseconds, not {times.dtype}")
    return times.astype(np.int64, copy=False)


def _since(times_ps: int | Ints, origin_ps: int) -> Any:
    return float(times_ps - origin_ps) if isinstance(times_ps, int) else (times_ps - origin_ps).astype(float)


def _rounded(duration_ps: float | Floats) -> int | Ints:
    return round(duration_ps) if isinstance(duration_ps, float) else np.rint(duration_ps).astype(np.int64)


def _within_horizon(elapsed_ps: float | Floats) -> float | Floats:
    if isinstance(elapsed_ps, float):
        return max(-_DRIFT_HORIZON_PS, min(elapsed_ps, _DRIFT_HORIZON_PS))
    return elapsed_ps.clip(-_DRIFT_HORIZON_PS, _DRIFT_HORIZON_PS)


def _instant(name: str, value: object) -> int:
    if type(value) is not int or abs(value) > MAX_TIME_PS:
        raise InputError(f"the clock model's {name} must be an integer that fits in 64 bits")
    return value


def _number(name: str, value: object, lowest: float, highest: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not lowest <= value <= highest:
        raise InputError(f"the clock model's {name} must be a number from {lowest:g} to {highest:g}")
    return float(value)


def _three(name: str, values: object) -> list[object]:
    if not isinstance(values, list | tuple) or len(values) != 3:
        raise InputError(f"the clock model's {name} must have three entries")
    return list(values)


def _triple(name: str, values: object, lowest: float) -> Triple:
    first, second, third = (_number(name, value, lowest, _MAX_VARIANCE) for value in _three(name, values))
    return first, second, third
