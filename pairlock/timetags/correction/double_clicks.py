"""Finds inputs that click twice for one photon, as when a cable rings or a threshold is too low."""

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S, format_duration
from pairlock.sync.settings import Side
from pairlock.timetags.block import Detectors, EventBlock

_SAMPLE_EVENTS = 8000
_PAUSE_PS = 10 * PS_PER_S
_SHORTEST_PS, _LONGEST_PS = 1000, 1_000_000
# Afterpulses are spread over a hundred times this, and stay below the share.
_ECHO_WIDTH_PS = 3000
_LEAST_SHARE = 0.02
_MOST_NEIGHBOURS = 64


class DoubleClickWatch:
    """Looks at a short stretch of clicks now and then. Each input is named once."""

    def __init__(self, side: Side) -> None:
        self._side = side
        self._named: set[int] = set()
        self._sample: list[tuple[Ints, Detectors]] = []
        self._missing = _SAMPLE_EVENTS
        self._looked_ps: int | None = None

    def add(self, block: EventBlock) -> list[str]:
        """The warnings that are new."""
        if not block.times_ps.size:
            return []
        if self._looked_ps is not None and abs(int(block.times_ps[0]) - self._looked_ps) < _PAUSE_PS:
            return []
        self._sample.append((block.times_ps[: self._missing].copy(), block.detectors[: self._missing].copy()))
        self._missing -= self._sample[-1][0].size
        return [] if self._missing else self.finish()

    def finish(self) -> list[str]:
        """The same, from what there is of a sample."""
        if not self._sample:
            return []
        times_ps, detectors = map(np.concatenate, zip(*self._sample, strict=True))
        self._sample, self._missing, self._looked_ps = [], _SAMPLE_EVENTS, int(times_ps[-1])
        warnings = []
        for number in sorted(set(np.unique(detectors).tolist()) - self._named):
            if echo := _echo(np.sort(times_ps[detectors == number])):
                self._named.add(number)
                warnings.append(
                    f"{self._side.upper()}'s input {number} clicks twice, {format_duration(echo[0])} apart, "
                    f"for {echo[1]:.0%} of its photons. The first click is taken for the photon. Check that "
                    "input's threshold and termination, or give it a longer dead time."
                )
        return warnings


def _echo(times_ps: Ints) -> tuple[float, float] | None:
    """The delay of the second click, and the share of photons that have one."""
    pieces = []
    for neighbour in range(1, _MOST_NEIGHBOURS):
        gaps_ps = times_ps[neighbour:] - times_ps[:-neighbour]
        pieces.append(gaps_ps[gaps_ps <= 2 * _LONGEST_PS])
        if not pieces[-1].size:
            break
    gaps_ps = np.sort(np.concatenate(pieces))
    near_ps = _densest(gaps_ps[(gaps_ps >= _SHORTEST_PS) & (gaps_ps <= _LONGEST_PS)])
    # A pulsed pump's teeth are as high further out, and an echo is not.
    by_chance = _densest(gaps_ps[gaps_ps > _LONGEST_PS]).size
    echoes = near_ps.size - by_chance
    if echoes < max(_LEAST_SHARE * times_ps.size, by_chance / 2 + 6 * np.sqrt(by_chance + 4)):
        return None
    return float(np.median(near_ps)), min(echoes / max(times_ps.size - echoes, 1), 1.0)


def _densest(rising_ps: Ints) -> Ints:
    if not rising_ps.size:
        return rising_ps
    stops = np.searchsorted(rising_ps, rising_ps + _ECHO_WIDTH_PS)
    start = int(np.argmax(stops - np.arange(rising_ps.size)))
    return rising_ps[start : stops[start]]
