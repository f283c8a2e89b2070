"""What marker pulses that reach both taggers, such as a pulse per second, say about the two clocks."""

import math

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.settings import SIDES, Side

MAX_MARKERS = 2**18
"""So many of a side's newest markers are kept."""

_FITTED_MARKERS = 64
_ANCHORS = 5
_ECHO_SHARE_OF_SPACING = 0.02
_GROWTH = 8
# Two GPS receivers' pulses wander against each other by tens of nanoseconds, too slowly to show as scatter.
_WANDER_PS = 100_000
_SCATTER_SIGMAS = 6.0
_MAX_SCATTER_PS = 50_000_000
_SIGMA_PER_MEDIAN = 1.48


@attrs.frozen(kw_only=True)
class PulseMatch:
    """One way to pair A's markers with B's: B's reading less A's at the pulses, as a straight line."""

    t_ref_ps: int
    offset_ps: int
    frequency: float
    max_frequency_error: float
    """Infinite after a single pulse."""
    pulses: int

    def offset_at(self, t_a_ps: int) -> int:
        return self.offset_ps + round(self.frequency * (t_a_ps - self.t_ref_ps))

    def is_like(self, other: "PulseMatch", max_frequency: float) -> bool:
        """Whether both pair the pulses in the same way."""
        sure, unsure = sorted((self, other), key=lambda match: match.max_frequency_error)
        drifted_ps = min(sure.max_frequency_error, max_frequency) * abs(sure.t_ref_ps - unsure.t_ref_ps)
        return abs(sure.offset_at(unsure.t_ref_ps) - unsure.offset_ps) <= drifted_ps + _MAX_SCATTER_PS


class Markers:
    """Pulses are paired by place and never by count, so one that is missed or doubled is harmless."""

    def __init__(self) -> None:
        self._times_ps: dict[Side, Ints] = dict.fromkeys(SIDES, np.empty(0, np.int64))

    def add(self, side: Side, times_ps: Ints) -> None:
        self._times_ps[side] = np.sort(np.append(self._times_ps[side], times_ps), kind="stable")[
            -MAX_MARKERS:
        ]

    def has(self, side: Side) -> bool:
        return bool(self._times_ps[side].size)

    def matches(self, region: SearchRegion, start_ps: int, stop_ps: int, most: int) -> list[PulseMatch]:
        """The pairings within a region of the markers in this stretch of A's clock, nearest first.

        A regular train has one for each period. If there are more than `most`, the nearest are given.
        """
        a_ps, b_ps = self._between("a", start_ps, stop_ps), self._times_ps["b"]
        b_ps = _without_echoes(b_ps)
        found: list[PulseMatch] = []

        def is_known(match: PulseMatch) -> bool:
            return any(match.is_like(known, region.max_frequency) for known in found)

        # Any one of A's pulses may be spurious, or have lost its partner.
        for anchor_ps in _spread(a_ps, _ANCHORS).tolist():
            offsets_ps = b_ps - anchor_ps
            away_ps = np.abs(offsets_ps - region.offset_ps)
            nearest = away_ps.argsort()[:most]
            for offset_ps in offsets_ps[nearest[away_ps[nearest] <= region.max_offset_ps]].tolist():
                rough = _single(anchor_ps, offset_ps, region.frequency)
                if not is_known(rough) and (match := _follow(a_ps, b_ps, rough, region.max_frequency)):
                    found += [] if is_known(match) else [match]
        best = max((match.pulses for match in found), default=0)
        found = [match for match in found if match.pulses >= max(min(best, 2), best / 3)]
        return sorted(found, key=lambda match: abs(match.offset_ps - region.offset_ps))[:most]

    def refit(
        self, match: PulseMatch, start_ps: int, stop_ps: int, max_frequency: float
    ) -> PulseMatch | None:
        """The same pairing, from the markers in this stretch of A's clock. None if it has none."""
        a_ps = self._between("a", start_ps, stop_ps)
        if not a_ps.size:
            return None
        b_ps = self._between(
            "b",
            start_ps + match.offset_at(start_ps) - PS_PER_S,
            stop_ps + match.offset_at(stop_ps) + PS_PER_S,
        )
        middle_ps = int(a_ps[a_ps.size // 2])
        return _follow(
            a_ps, b_ps, _single(middle_ps, match.offset_at(middle_ps), match.frequency), max_frequency
        )

    def _between(self, side: Side, start_ps: int, stop_ps: int) -> Ints:
        times_ps = self._times_ps[side]
        first, last = times_ps.searchsorted((start_ps, stop_ps)).tolist()
        return _without_echoes(times_ps[first:last])


def _single(t_a_ps: int, offset_ps: int, frequency: float) -> PulseMatch:
    return PulseMatch(
        t_ref_ps=t_a_ps, offset_ps=offset_ps, frequency=frequency, max_frequency_error=math.inf, pulses=1
    )


def _spread(times_ps: Ints, most: int) -> Ints:
    places: Ints = np.linspace(0, times_ps.size - 1, min(times_ps.size, most)).round().astype(np.int64)
    return times_ps[places]


def _spacing_ps(times_ps: Ints) -> float:
    """The usual distance between pulses, even if every one of them is doubled."""
    return float(np.quantile(np.diff(times_ps), 0.75)) if times_ps.size > 1 else PS_PER_S


def _without_echoes(times_ps: Ints) -> Ints:
    if times_ps.size < 2:
        return times_ps
    is_echo = np.diff(times_ps) <= _ECHO_SHARE_OF_SPACING * _spacing_ps(times_ps)
    return np.delete(times_ps, np.flatnonzero(is_echo) + 1)


def _follow(a_ps: Ints, b_ps: Ints, rough: PulseMatch, max_frequency: float) -> PulseMatch | None:
    """Fit ever more pulses, each time only as far out as the last fit still tells them apart."""
    if not b_ps.size:
        return None
    spacing_ps = _spacing_ps(b_ps)
    reach_ps = max(spacing_ps / (4 * max_frequency + 1e-9), 4 * spacing_ps)
    match: PulseMatch | None = rough
    while match:
        near_ps = a_ps[np.abs(a_ps - rough.t_ref_ps) <= reach_ps]
        match = _fit(_spread(near_ps, _FITTED_MARKERS), b_ps, match, spacing_ps / 3, max_frequency)
        if near_ps.size == a_ps.size:
            break
        reach_ps *= _GROWTH
    return match


def _fit(
    a_ps: Ints, b_ps: Ints, rough: PulseMatch, gate_ps: float, max_frequency: float
) -> PulseMatch | None:
    since_ps = (a_ps - rough.t_ref_ps).astype(np.float64)
    expected_ps = a_ps + rough.offset_ps + np.rint(rough.frequency * since_ps).astype(np.int64)
    after = b_ps.searchsorted(expected_ps)
    early_ps, late_ps = (b_ps.take(places, mode="clip") - expected_ps for places in (after - 1, after))
    miss_ps = np.where(np.abs(early_ps) < np.abs(late_ps), early_ps, late_ps).astype(np.float64)
    since_ps, miss_ps = since_ps[np.abs(miss_ps) < gate_ps], miss_ps[np.abs(miss_ps) < gate_ps]
    if not miss_ps.size:
        return None
    on_line = _consensus(since_ps, miss_ps, -rough.frequency, max_frequency)
    since_ps, miss_ps = since_ps[on_line], miss_ps[on_line]
    if miss_ps.size < 2:
        t_a_ps = rough.t_ref_ps + round(since_ps[0])
        return _single(t_a_ps, rough.offset_at(t_a_ps) + round(miss_ps[0]), rough.frequency)
    middle_ps = float(since_ps.mean())
    since_ps, shift_ps = since_ps - middle_ps, float(miss_ps.mean())
    slope = float(since_ps @ miss_ps / (since_ps @ since_ps))
    scatter_ps = math.sqrt(np.sum((miss_ps - shift_ps - slope * since_ps) ** 2) / max(miss_ps.size - 2, 1))
    t_ref_ps = rough.t_ref_ps + round(middle_ps)
    return PulseMatch(
        t_ref_ps=t_ref_ps,
        offset_ps=rough.offset_at(t_ref_ps) + round(shift_ps),
        frequency=rough.frequency + slope,
        max_frequency_error=(_WANDER_PS + _SCATTER_SIGMAS * scatter_ps) / float(np.ptp(since_ps)),
        pulses=miss_ps.size,
    )


def _consensus(since_ps: Floats, miss_ps: Floats, centre: float, max_frequency: float) -> Ints:
    """Which pulses lie on the line that most pairs of them agree on."""
    first, second = np.triu_indices(miss_ps.size, 1)
    apart_ps, rise_ps = since_ps[second] - since_ps[first], miss_ps[second] - miss_ps[first]
    is_allowed = np.abs(rise_ps - centre * apart_ps) <= max_frequency * apart_ps + _MAX_SCATTER_PS
    if not is_allowed.any():
        return np.array([np.abs(miss_ps).argmin()])
    slope = float(np.quantile((rise_ps / apart_ps)[is_allowed], 0.5, method="nearest"))
    level_ps = miss_ps - slope * since_ps
    supported_ps = level_ps[np.append(first[is_allowed], second[is_allowed])]
    away_ps = np.abs(level_ps - np.quantile(supported_ps, 0.5, method="nearest"))
    scatter_ps = min(_SIGMA_PER_MEDIAN * float(np.median(away_ps)), _MAX_SCATTER_PS)
    return np.flatnonzero(away_ps <= _SCATTER_SIGMAS * scatter_ps + _WANDER_PS)
