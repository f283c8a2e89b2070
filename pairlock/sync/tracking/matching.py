"""Finds the clicks of A and B that lie close enough to be a pair."""

from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel

MAX_PARTNERS = 64
"""Candidates taken for one click. Only a tagger that repeats one time comes near."""

_BLOCK_EVENTS = 1 << 15  # every array of a block stays in the cache
_SIEVE_SLOTS_PER_EVENT = 16
_SIEVE_FROM_EVENTS = 2048
_NOTHING = np.empty(0, np.int64)


@attrs.frozen(eq=False)
class Events:
    """One side's clicks in a stretch of time, in one array."""

    times_ps: Ints
    _run_starts: Ints
    _index_less_position: Ints

    @classmethod
    def between(cls, buffer: EventBuffer, start_ps: int, stop_ps: int) -> Self:
        pieces, starts, shifts, position = [], [0], [0], 0
        for first_index, times_ps in buffer.runs(start_ps, stop_ps):
            if not position:
                shifts[0] = first_index
            elif first_index - position != shifts[-1]:
                starts.append(position)
                shifts.append(first_index - position)
            pieces.append(times_ps)
            position += times_ps.size
        whole = pieces[0] if len(pieces) == 1 else np.concatenate([_NOTHING, *pieces])
        return cls(whole, np.array(starts), np.array(shifts))

    def indices(self, positions: Ints) -> Ints:
        """Where in the source's stream these events stand."""
        run = 0 if self._run_starts.size == 1 else self._run_starts.searchsorted(positions, "right") - 1
        return positions + self._index_less_position[run]


def neighbours(a_ps: Ints, b_ps: Ints, model: ClockModel, gate_ps: int) -> tuple[Ints, Ints]:
    """Positions of every A and B click within the gate of each other, ordered by A and then by B."""
    if not (a_ps.size and b_ps.size):
        return _NOTHING, _NOTHING
    if 2 * b_ps.size > a_ps.size:
        return _look_up(a_ps, b_ps, model.a_to_b, gate_ps)
    in_b, in_a = _look_up(b_ps, a_ps, model.b_to_a, gate_ps)
    order = in_a.argsort(kind="stable")
    return in_a[order], in_b[order]


def _look_up(keys: Ints, others: Ints, convert: Callable[[int], int], gate_ps: int) -> tuple[Ints, Ints]:
    # A parabola through three converted times costs a fraction of converting them all.
    first, half = int(keys[0]), max(int(keys[-1] - keys[0]) // 2, 10**9)
    start, middle, end = (convert(time) - time for time in (first, first + half, first + 2 * half))
    bend = (end - 2 * middle + start) / (2 * half**2)
    slope = (middle - start) / half - bend * half

    found_keys, found_others = [], []
    for begin in range(0, keys.size, _BLOCK_EVENTS):
        block = keys[begin : begin + _BLOCK_EVENTS]
        elapsed = (block - first).astype(np.float64)
        earliest = (elapsed * (elapsed * bend + slope)).astype(np.int64)
        earliest += block
        earliest += start - gate_ps
        low, high = others.searchsorted((earliest[0], earliest[-1] + 2 * gate_ps + 1)).tolist()
        if high > low:
            in_block, in_others = _within(earliest, others[low:high], 2 * gate_ps)
            found_keys.append(in_block + begin)
            found_others.append(in_others + low)
    return np.concatenate([_NOTHING, *found_keys]), np.concatenate([_NOTHING, *found_others])


def _within(earliest: Ints, others: Ints, width_ps: int) -> tuple[Ints, Ints]:
    """All positions (i, j) with earliest[i] <= others[j] <= earliest[i] + width_ps."""
    keys = _sieve(earliest, others, width_ps)
    earliest = earliest[keys]
    partners = others.searchsorted(earliest)
    rounds = []
    for _ in range(MAX_PARTNERS):
        # As unsigned, a gap is huge where the position has run past the end.
        gap_ps = (others.take(partners, mode="clip") - earliest).view(np.uint64)
        close = np.flatnonzero((gap_ps <= width_ps) & (partners < others.size))
        if not close.size:
            break
        keys, earliest, partners = keys[close], earliest[close], partners[close] + 1
        rounds.append((keys, partners - 1))
    if len(rounds) < 2:
        return rounds[0] if rounds else (_NOTHING, _NOTHING)
    keys, partners = (np.concatenate(column) for column in zip(*rounds, strict=True))
    order = keys.argsort(kind="stable")
    return keys[order], partners[order]


def _sieve(earliest: Ints, others: Ints, width_ps: int) -> Ints:
    """The keys that may have a partner, by a table of occupied time slots: cheaper than bisection."""
    if earliest.size < _SIEVE_FROM_EVENTS or others.size > 3 * earliest.size:
        return np.arange(earliest.size)
    shift = width_ps.bit_length()
    mask = (1 << (others.size * _SIEVE_SLOTS_PER_EVENT).bit_length()) - 1
    occupied = np.zeros(mask + 2, np.bool_)
    occupied[(others >> shift) & mask] = True
    occupied[-1] = occupied[0]
    return np.flatnonzero((occupied[:-1] | occupied[1:]).take((earliest >> shift) & mask))


def exclusive(index_a: Ints, index_b: Ints, merit: Floats) -> Bools:
    """Choose among candidates, ordered by A, so that no click is used twice. The best go first."""
    clash = (index_a[1:] == index_a[:-1]) | (
        np.maximum.accumulate(index_b)[:-1] >= np.minimum.accumulate(index_b[::-1])[-2::-1]
    )
    chosen = np.ones(index_a.size, np.bool_)
    chosen[1:] &= ~clash
    chosen[:-1] &= ~clash
    rivals = np.flatnonzero(~chosen)
    rivals = rivals[(-merit[rivals]).argsort(kind="stable")]
    while rivals.size:
        a, b = index_a[rivals], index_b[rivals]
        best = np.intersect1d(np.unique(a, return_index=True)[1], np.unique(b, return_index=True)[1], True)
        chosen[rivals[best]] = True
        rivals = rivals[~(np.isin(a, a[best]) | np.isin(b, b[best]))]
    return chosen
