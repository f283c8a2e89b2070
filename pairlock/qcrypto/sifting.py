"""Turns pairs into raw key, one of A's epochs at a time."""

from collections import deque
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.qcrypto.epoch_files import Patterns
from pairlock.qcrypto.epoch_folder import EPOCH_S, Epoch
from pairlock.sync.results import ClockRow, Pairs
from pairlock.timetags.formats.epochs import EPOCH_PS

_NONE = np.empty(0, np.int64)


@attrs.frozen(kw_only=True)
class SiftingProtocol:
    key_bits: int
    answer_bits: int
    sift: Callable[[Ints, Ints], tuple[Ints, Ints, Ints]]
    """From A's data bits and B's masks: which pairs are kept, their key entries, and what A is told."""


def _sift_service(masks_a: Ints, masks_b: Ints) -> tuple[Ints, Ints, Ints]:
    return np.arange(masks_b.size), masks_a << 4 | masks_b, masks_b


def _sift_bbm92(bases_a: Ints, masks_b: Ints) -> tuple[Ints, Ints, Ints]:
    # Inputs 1 and 3 measure one basis, 2 and 4 the other. A click on several inputs has none.
    kept = np.flatnonzero(np.where(bases_a, (masks_b == 2) | (masks_b == 8), (masks_b == 1) | (masks_b == 4)))
    return kept, (masks_b[kept] <= 2).astype(np.int64), np.zeros(kept.size, np.int64)


PROTOCOLS = {
    0: SiftingProtocol(key_bits=8, answer_bits=4, sift=_sift_service),
    1: SiftingProtocol(key_bits=1, answer_bits=0, sift=_sift_bbm92),
}


@attrs.frozen(kw_only=True, eq=False)
class SiftedEpoch:
    epoch: Epoch = attrs.field(repr=False)
    indices: Ints
    """Of the kept entries of the T2 file."""
    key: Ints = attrs.field(repr=False)
    answer: Ints = attrs.field(repr=False)
    coincidences: int
    accidentals: int
    offset_ps: int | None
    """B's time less A's at the end of the epoch. None before the first lock."""


@attrs.define
class _OpenEpoch:
    epoch: Epoch
    first_index: int
    indices: list[Ints] = attrs.Factory(list)
    masks_b: list[Ints] = attrs.field(factory=list, repr=False)
    rows: list[ClockRow] = attrs.Factory(list)

    @property
    def stop_index(self) -> int:
        return self.first_index + self.epoch.content.times_ps.size

    @property
    def stop_ps(self) -> int:
        return (self.epoch.place + 1) * EPOCH_PS


class Sifter:
    """Keeps the detectors, which the synchronizer never sees, for as long as it may still pair them."""

    def __init__(self, protocol: SiftingProtocol) -> None:
        self._protocol = protocol
        self._open: deque[_OpenEpoch] = deque()
        self._masks_b: deque[tuple[int, Patterns]] = deque()
        self._events_a = self._events_b = 0
        self._last_row: ClockRow | None = None

    def add_a(self, epoch: Epoch) -> None:
        self._open.append(_OpenEpoch(epoch, self._events_a))
        self._events_a += epoch.content.times_ps.size

    def add_b(self, epoch: Epoch) -> None:
        self._masks_b.append((self._events_b, epoch.content.patterns))
        self._events_b += epoch.content.times_ps.size

    def add_pairs(self, pairs: Pairs) -> None:
        masks_b = np.zeros(pairs.index_b.size, np.int64)
        lowest, highest = int(pairs.index_b.min()), int(pairs.index_b.max())
        for first, masks in self._masks_b:
            if first <= highest and lowest < first + masks.size:
                inside = (pairs.index_b >= first) & (pairs.index_b < first + masks.size)
                masks_b[inside] = masks[pairs.index_b[inside] - first]
        for each in self._open:
            start, stop = np.searchsorted(pairs.index_a, (each.first_index, each.stop_index))
            if start < stop:
                each.indices.append(pairs.index_a[start:stop] - each.first_index)
                each.masks_b.append(masks_b[start:stop])

    def add_row(self, row: ClockRow) -> None:
        if owner := next((each for each in self._open if row.t_a_ps < each.stop_ps), None):
            owner.rows.append(row)

    def close(self, settled_a: int, settled_b: int) -> Iterator[SiftedEpoch]:
        """The epochs that can get no more pairs, given the synchronizer's settled indices."""
        while self._masks_b and self._masks_b[0][0] + self._masks_b[0][1].size <= settled_b:
            self._masks_b.popleft()
        while self._open and self._open[0].stop_index <= settled_a:
            yield self._sift(self._open.popleft())

    def close_before(self, t_a_ps: float) -> Iterator[SiftedEpoch]:
        """Once the synchronizer is done: the epochs that end by this time."""
        while self._open and self._open[0].stop_ps <= t_a_ps:
            yield self._sift(self._open.popleft())

    def _sift(self, closed: _OpenEpoch) -> SiftedEpoch:
        indices, masks_b = (np.concatenate([_NONE, *parts]) for parts in (closed.indices, closed.masks_b))
        order = np.argsort(indices, kind="stable")
        indices, masks_b = indices[order], masks_b[order]
        kept, key, answer = self._protocol.sift(
            closed.epoch.content.patterns[indices].astype(np.int64), masks_b
        )
        rates_per_s = [row.accidentals_per_s for row in closed.rows] or [0.0]
        offset_ps = None
        if row := closed.rows[-1] if closed.rows else self._last_row:
            self._last_row = row
            offset_ps = row.offset_ps + round(row.frequency * (closed.stop_ps - row.t_a_ps))
        return SiftedEpoch(
            epoch=closed.epoch,
            indices=indices[kept],
            key=key,
            answer=answer,
            coincidences=indices.size,
            accidentals=round(sum(rates_per_s) / len(rates_per_s) * EPOCH_S),
            offset_ps=offset_ps,
        )
