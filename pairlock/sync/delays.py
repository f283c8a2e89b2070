"""Learns how late each of one side's detectors is, from the residuals of the pairs.

In entangled light, which detector clicks here depends on which clicks there. A detector's mean residual
therefore holds a part of the peer's delays. Its histogram, though, has peaks at the same few places as
every other detector's, one for each of the peer's, and only their heights differ. So the histograms are
slid against each other until their peaks line up.
"""

from collections import deque
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Floats
from pairlock.sync.settings import Side

Detectors = NDArray[np.uint8]

SAMPLE_PAIRS = 100_000
"""Delays rest on about this many of the latest pairs."""

_MIN_PAIRS = 50
_BINS = 2048
_ROUNDS = 4
_FLOOR_QUANTILE = 0.2
_SIGNIFICANCE = 5.0
_FAR_ADVANTAGE = 1.1
# Delays within the width of a peak cost little, and the peer's then cannot be told from our own.
_NEGLIGIBLE_SHARE_OF_WIDTH = 0.4


class _Estimate(NamedTuple):
    late_ps: dict[int, int]
    significant: bool


class DelayLearner:
    """Needs only this side's detectors, so nothing about them has to reach the peer."""

    def __init__(self, side: Side) -> None:
        self._sign = 1.0 if side == "b" else -1.0
        self._samples: deque[tuple[Detectors, Floats]] = deque()
        self._held = self._unseen = 0
        self._estimate = _Estimate({}, False)

    def add(self, detectors: Detectors, residual_ps: Floats) -> None:
        """Take in this side's detector, and `Pairs.residual_ps`, of some pairs."""
        late_ps = self._sign * np.asarray(residual_ps, dtype=np.float64)[-SAMPLE_PAIRS:]
        if not late_ps.size:
            return
        self._samples.append((np.array(detectors[-SAMPLE_PAIRS:]), late_ps))
        self._held += late_ps.size
        self._unseen += late_ps.size
        while self._held - self._samples[0][1].size >= SAMPLE_PAIRS:
            self._held -= self._samples.popleft()[1].size

    def delays_ps(self, configured: Mapping[int, int] | None = None) -> dict[int, int]:
        """Delays to replace the `configured` ones. The lowest-numbered detector is the reference."""
        delays = dict(configured or {})
        for number, late_ps in self._current().late_ps.items():
            delays[number] = delays.get(number, 0) + late_ps
        return dict(sorted(delays.items()))

    def explained_ps(self, detectors: Detectors) -> Floats:
        """The part of `Pairs.residual_ps` that these detectors' learned delays account for."""
        late_ps, by_number = self._current().late_ps, np.zeros(256)
        by_number[list(late_ps)] = list(late_ps.values())
        return self._sign * by_number[detectors]

    def config_line(self, configured: Mapping[int, int] | None = None) -> str | None:
        """The delays as a config takes them, or None while there are no two detectors to compare."""
        if len(self._current().late_ps) < 2:
            return None
        entries = (f'{number} = "{delay}ps"' for number, delay in self.delays_ps(configured).items())
        return f"delays = {{{', '.join(entries)}}}"

    @property
    def significant(self) -> bool:
        """Whether the detectors differ beyond doubt, and by enough to widen the peak."""
        return self._current().significant

    def _current(self) -> _Estimate:
        if self._unseen > self._held / 8:
            self._unseen = 0
            self._estimate = _estimate(
                *(np.concatenate(column) for column in zip(*self._samples, strict=True))
            )
        return self._estimate


def _estimate(detectors: Detectors, late_ps: Floats) -> _Estimate:
    numbers = np.flatnonzero(np.bincount(detectors) >= _MIN_PAIRS).tolist()
    if len(numbers) < 2:
        return _Estimate(dict.fromkeys(numbers, 0), False)
    groups = [late_ps[detectors == number] for number in numbers]
    widths_ps, counts = np.array([(group.std(), group.size) for group in groups]).T
    shifts_ps = _line_up(groups, smoothing_ps=0.5 * float(np.min(widths_ps * counts**-0.2)))
    shifts_ps -= shifts_ps[0]
    errors_ps = widths_ps / np.sqrt(counts)
    is_sure = np.any(np.abs(shifts_ps) > _SIGNIFICANCE * np.hypot(errors_ps, errors_ps[0]) + 1)
    return _Estimate(
        {number: round(shift) for number, shift in zip(numbers, shifts_ps.tolist(), strict=True)},
        bool(is_sure and shifts_ps.std() > _NEGLIGIBLE_SHARE_OF_WIDTH * widths_ps.mean()),
    )


def _line_up(groups: list[Floats], smoothing_ps: float) -> Floats:
    """The shifts at which the square roots of the histograms overlap most: unequal heights matter least."""
    low_ps, high_ps = min(group.min() for group in groups), max(group.max() for group in groups)
    bin_ps = 3 * (high_ps - low_ps + 1) / _BINS  # room to slide without wrapping around
    turns = 2j * np.pi * np.fft.rfftfreq(_BINS)
    blur = np.exp(0.5 * (turns * max(smoothing_ps / bin_ps, 1)) ** 2)
    counts = [np.bincount(((group - low_ps) / bin_ps).astype(np.intp), minlength=_BINS) for group in groups]
    densities = np.fft.irfft(np.fft.rfft(counts) * blur)
    # Accidentals fill the window alike for every detector, and would hold the shifts back.
    floors = np.quantile(densities[:, np.any(counts, axis=0)], _FLOOR_QUANTILE, axis=1, keepdims=True)
    densities = (densities - np.minimum(2 * floors, densities.max(axis=1, keepdims=True) / 2)).clip(0)
    roots = np.fft.rfft(np.sqrt(densities / densities.sum(axis=1, keepdims=True)))

    def climb(shifts: Floats, pick: Callable[[Floats, int], int]) -> tuple[float, Floats]:
        moved = roots * np.exp(turns * shifts[:, None])
        for own in list(range(len(groups))) * _ROUNDS:
            overlap = np.fft.irfft(roots[own] * (moved.sum(axis=0) - moved[own]).conj())
            best = pick(overlap, round(shifts[own]))
            left, middle, right = overlap.take([best - 1, best, best + 1], mode="wrap")
            shifts[own] = best + (right - left) / (2 * (2 * middle - left - right) + 1e-30)
            moved[own] = roots[own] * np.exp(turns * shifts[own])
        mutual = np.linalg.norm(moved.sum(axis=0)) ** 2 - np.linalg.norm(moved) ** 2
        return float(mutual), ((shifts - shifts[0] + _BINS / 2) % _BINS - _BINS / 2) * bin_ps

    means = np.array([group.mean() for group in groups]) / bin_ps
    near_overlap, near_ps = climb(np.zeros(len(groups)), _nearest_top)
    far_overlap, far_ps = max((climb(start, _highest_top) for start in (0 * means, means)), key=itemgetter(0))
    # The peer's peaks may happen to be so spaced that a far shift lines some of them up as well.
    return far_ps if far_overlap > _FAR_ADVANTAGE * near_overlap else near_ps


def _highest_top(heights: Floats, _: int) -> int:
    return int(heights.argmax())


def _nearest_top(heights: Floats, start: int) -> int:
    step = 1 if heights[(start + 1) % _BINS] > heights[start % _BINS] else -1
    while heights[(start + step) % _BINS] > heights[start % _BINS]:
        start += step
    return start
