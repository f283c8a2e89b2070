"""Finds each detector's delay to within the width of a peak, however far apart they are.

One detector's pairs lie in several peaks: one for each path of the light and each of the peer's detectors.
In entangled light their heights differ from detector to detector, and some are missing. Their places do not.
So the true delays are those that leave the fewest peaks in all, whatever their heights.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Bools, Floats
from pairlock.sync.delays.summits import LEAST_SIGNIFICANCE, SAME_PLACE_SIGMAS, Summits

_CERTAIN = 6.0
_USABLE = 7.0
# A detector's highest peak must be so clear that others of half its height cannot have been missed.
_CLEAR = 10.0
_RIVALS_KEPT = 12
_TRIED_SUMMITS = 4
_DECISIVE_PEAKS = 0.6
_DOMINANT = 1.5
_AGREEING_SHARE = 0.75
_SUBSETS_TRIED = 200

Shifts = dict[int, float]


class _Arrangement(NamedTuple):
    shifts_ps: Floats
    place_ps: Floats
    presence: Floats
    """How sure each of the pooled peaks is, from 0 to 1. Their sum is what is made small."""


class LinedUp(NamedTuple):
    shifts_ps: Shifts
    is_ambiguous: bool = False
    """The detectors differ, and this is only one of several ways that leave as few peaks."""


def line_up(detectors: Mapping[int, Summits], width_ps: float) -> LinedUp:
    """The delays of the detectors that have clear peaks."""
    usable = {n: each for n, each in detectors.items() if each.significance.max(initial=0) >= _CLEAR}
    numbers = sorted(usable, key=lambda number: -_presence(usable[number]).sum())
    groups, near_ps = [usable[number] for number in numbers], SAME_PLACE_SIGMAS * width_ps
    if len(groups) < 2:
        return LinedUp(dict.fromkeys(numbers, 0.0))

    unmoved = _Arrangement(np.zeros(1), groups[0].place_ps, _presence(groups[0]))
    rivals = [unmoved]
    for group in groups[1:]:
        unmoved = _joined(unmoved, group, 0.0, near_ps)
        rivals = _best([new for old in rivals for new in _extensions(old, group, near_ps)], near_ps)
    enough = rivals[0].presence.sum() + _DECISIVE_PEAKS
    if unmoved.presence.sum() < enough:
        return LinedUp(dict.fromkeys(numbers, 0.0))
    tied = [rival.shifts_ps for rival in rivals if rival.presence.sum() < enough]
    # That most detectors line up as they are is no accident.
    likely = [
        each for each in tied if _matches(each, each, near_ps).sum(axis=1).max() > len(groups) / 2
    ] or tied
    best_ps = max(likely, key=lambda shifts_ps: _overlap(groups, shifts_ps, near_ps))
    # A faint peak that one detector just shows and another just hides must not part the strong ones.
    is_close = (
        unmoved.presence.sum() < enough + 1 and min(group.significance.min() for group in groups) < _CLEAR
    )
    if is_close and _overlap(groups, best_ps, near_ps) < _overlap(groups, unmoved.shifts_ps, near_ps):
        return LinedUp(dict.fromkeys(numbers, 0.0))
    return LinedUp(dict(zip(numbers, best_ps.tolist(), strict=True)), is_ambiguous=len(likely) > 1)


def line_up_both(cells: Mapping[tuple[int, int], Summits], width_ps: float) -> tuple[Shifts, Shifts] | None:
    """A's and B's delays from the highest peak of each pair of detectors, if those check each other."""
    usable = {cell: each for cell, each in cells.items() if _is_usable(each)}
    numbers_a, numbers_b = (sorted({cell[side] for cell in usable}) for side in (0, 1))
    unknowns, near_ps = len(numbers_a) + len(numbers_b), SAME_PLACE_SIGMAS * width_ps
    design = np.zeros((len(usable), unknowns))
    for row, (a, b) in enumerate(usable):
        design[row, numbers_a.index(a)], design[row, len(numbers_a) + numbers_b.index(b)] = -1, 1
    highest_ps = np.array([each.place_ps[0] for each in usable.values()])
    clear = np.flatnonzero([_has_one_highest(each) for each in usable.values()])
    if clear.size < max(unknowns, 1):
        return None
    summits, rng = list(usable.values()), np.random.default_rng(0)
    # In a few the highest may be another peak, such as that of an input's second clicks: leave some out.
    enough = max(unknowns, math.ceil(_AGREEING_SHARE * clear.size))
    for rows in (clear, *(rng.permutation(clear)[:enough] for _ in range(_SUBSETS_TRIED))):
        late_ps, _, rank, _ = np.linalg.lstsq(design[rows], highest_ps[rows], rcond=None)
        expected_ps = design @ late_ps
        if (
            rank == unknowns - 1
            and np.abs(expected_ps - highest_ps)[rows].max() <= near_ps
            and all(np.abs(summits[row].place_ps - expected_ps[row]).min() <= 2 * near_ps for row in clear)
        ):
            late_a, late_b = (each.tolist() for each in np.split(late_ps, [len(numbers_a)]))
            return dict(zip(numbers_a, late_a, strict=True)), dict(zip(numbers_b, late_b, strict=True))
    return None


def _is_usable(summits: Summits) -> bool:
    return bool(summits.significance.max(initial=0) >= _USABLE)


def _has_one_highest(summits: Summits) -> bool:
    if summits.height.size == 1:
        return True
    first, second = summits.height[:2]
    return bool(
        first > _DOMINANT * second and first - second > LEAST_SIGNIFICANCE * np.hypot(*summits.noise[:2])
    )


def _presence(summits: Summits) -> Floats:
    return np.minimum((summits.significance - LEAST_SIGNIFICANCE) / (_CERTAIN - LEAST_SIGNIFICANCE), 1.0)


def _matches(some_ps: Floats, others_ps: Floats, near_ps: float) -> Bools:
    return np.abs(some_ps[:, None] - others_ps) <= near_ps


def _joined(old: _Arrangement, group: Summits, shift_ps: float, near_ps: float) -> _Arrangement:
    place_ps, presence = group.place_ps - shift_ps, _presence(group)
    matches = _matches(old.place_ps, place_ps, near_ps)
    is_new = ~matches.any(axis=0)
    return _Arrangement(
        np.append(old.shifts_ps, shift_ps),
        np.append(old.place_ps, place_ps[is_new]),
        np.append(np.maximum(old.presence, (matches * presence).max(axis=1)), presence[is_new]),
    )


def _extensions(old: _Arrangement, group: Summits, near_ps: float) -> list[_Arrangement]:
    """The few best ways to add a group."""
    shifts_ps = (group.place_ps[:_TRIED_SUMMITS, None] - old.place_ps).ravel()
    order = np.argsort(old.place_ps)
    rising_ps, moved_ps = old.place_ps[order], group.place_ps - shifts_ps[:, None]
    nearest = np.searchsorted((rising_ps[1:] + rising_ps[:-1]) / 2, moved_ps)
    shared = np.minimum(old.presence[order][nearest], _presence(group))
    saved = (shared * (np.abs(rising_ps[nearest] - moved_ps) <= near_ps)).sum(axis=1)
    best = np.argsort(-saved, kind="stable")[: _TRIED_SUMMITS * _TRIED_SUMMITS]
    return [_joined(old, group, shift_ps, near_ps) for shift_ps in shifts_ps[best]]


def _best(arrangements: list[_Arrangement], near_ps: float) -> list[_Arrangement]:
    kept: list[_Arrangement] = []
    for new in sorted(arrangements, key=lambda each: each.presence.sum()):
        if all(np.abs(new.shifts_ps - old.shifts_ps).max() > 2 * near_ps for old in kept):
            kept.append(new)
        if len(kept) == _RIVALS_KEPT:
            break
    return kept


def _overlap(groups: list[Summits], shifts_ps: Floats, near_ps: float) -> float:
    place_ps = np.concatenate(
        [group.place_ps - shift for group, shift in zip(groups, shifts_ps, strict=True)]
    )
    share = np.concatenate([group.height / group.height.sum() for group in groups])
    return float(share @ _matches(place_ps, place_ps, near_ps) @ share)
