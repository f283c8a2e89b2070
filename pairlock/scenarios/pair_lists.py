"""Holds the pairs in two run folders against each other and against the truth, a piece at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.runfolder.reader import RunFolder
from pairlock.runfolder.records import PairRecords, load_pair_file
from pairlock.scenarios.tagger import Numbering
from pairlock.simulation import Simulation
from pairlock.simulation.stream import TruePairs

_NO_PAIRS = np.empty((0, 3), np.int64)
"""Rows of index_a, index_b and peak_ps."""
# Pairs come by rising index_a, and index_b is out of order by no more than the distance between two peaks.
_RECENT = 16_384


class PairScore:
    """How one folder's pairs compare with the true ones."""

    def __init__(self, pieces: Iterator[Ints], peak_tolerance_ps: float) -> None:
        self._peak_tolerance_ps = peak_tolerance_ps
        self.delivered = self.true = self.right = self.doubled = self.missed_in_a_row = self.in_wrong_peak = 0
        self._missed_lately = 0
        self._pieces = self._without_doubles(pieces)
        self._waiting = _NO_PAIRS

    def look_for(self, true: TruePairs) -> None:
        if not true.index_a.size:
            return
        while not (self._waiting.size and self._waiting[-1, 0] >= true.index_a[-1]):
            if (more := next(self._pieces, None)) is None:
                break
            self._waiting = np.concatenate((self._waiting, more))
        places = np.searchsorted(self._waiting[:, 0], true.index_a)
        index_a, index_b, peak_ps = np.concatenate((self._waiting, [[-1, -1, 0]]))[places].T
        self._waiting = self._waiting[places[0] :]
        found = np.flatnonzero((index_a == true.index_a) & (index_b == true.index_b))
        runs = np.diff(found, prepend=-1 - self._missed_lately, append=true.index_a.size) - 1
        self.true += true.index_a.size
        self.right += found.size
        self.missed_in_a_row = max(self.missed_in_a_row, int(runs.max()))
        self._missed_lately = int(runs[-1])
        if found.size:
            # The truth counts from the direct path, and a node from its own choice of peak.
            references_ps = np.sort((true.peak_ps - peak_ps)[found])
            misses_ps = np.abs(references_ps - references_ps[found.size // 2])
            self.in_wrong_peak += int(np.sum(misses_ps > self._peak_tolerance_ps))

    def count_the_rest(self) -> None:
        for _ in self._pieces:
            pass

    def _without_doubles(self, pieces: Iterator[Ints]) -> Iterator[Ints]:
        """Counts pairs as they pass, and holds back those that use a click again."""
        last_a, recent_b = -1, np.empty(0, np.int64)
        for pairs in pieces:
            highest_a = np.maximum.accumulate(np.concatenate(([last_a], pairs[:, 0])))
            index_b = np.concatenate((recent_b, pairs[:, 1]))
            is_first_b = np.zeros(index_b.size, bool)
            is_first_b[np.unique(index_b, return_index=True)[1]] = True
            is_new = (pairs[:, 0] > highest_a[:-1]) & is_first_b[recent_b.size :]
            last_a, recent_b = highest_a[-1], index_b[-_RECENT:]
            self.delivered += len(pairs)
            self.doubled += int((~is_new).sum())
            yield pairs[is_new]


def score_pairs(
    folders: Iterable[RunFolder | None],
    truth: Simulation,
    numberings: Mapping[int, tuple[Numbering, Numbering]],
) -> list[PairScore]:
    """`numberings` tells for each session how its two nodes counted their clicks."""

    def as_simulated(folder: RunFolder | None) -> Iterator[Ints]:
        for session, pairs in _pieces(folder):
            for column, numbering in enumerate(numberings[session]):
                pairs[:, column] = numbering.true_indices(pairs[:, column])
            yield pairs

    jitter_ps = math.hypot(truth.experiment.alice.jitter_ps, truth.experiment.bob.jitter_ps)
    scores = [PairScore(as_simulated(folder), max(3 * jitter_ps, 10)) for folder in folders]
    for true in truth.true_pairs():
        for score in scores:
            score.look_for(true)
    for score in scores:
        score.count_the_rest()
    return scores


@attrs.define
class ListComparison:
    unmatched: int = 0
    shared: int = 0
    """Places that both lists have."""
    agreed: int = 0
    """Pairs that both folders mark as agreed."""


def compare_lists(one: RunFolder | None, other: RunFolder | None, last_session: int) -> ListComparison:
    total, folders = ListComparison(), (one, other)
    for session in sorted({session for session, _ in chain(_pieces(one), _pieces(other))}):
        shared, differing, surplus = _compare(*(_of_session(folder, session) for folder in folders))
        unmatched = differing + (surplus if session == last_session else 0)
        if one and other and None not in (one.agreed_spans(session), other.agreed_spans(session)):
            agreed, *flaws = _compare(*(_agreed(folder, session) for folder in (one, other)))
            unmatched = max(unmatched, sum(flaws))
            total.agreed += agreed
        total.unmatched += unmatched
        total.shared += shared
    return total


def _compare(one: Iterator[Ints], other: Iterator[Ints]) -> tuple[int, int, int]:
    """How many places both lists have, how many of them differ, and by how many the longer list is longer."""
    places = differing = 0
    left = right = _NO_PAIRS
    while True:
        left = left if left.size else next(one, _NO_PAIRS)
        right = right if right.size else next(other, _NO_PAIRS)
        if not (shared := min(len(left), len(right))):
            return places, differing, sum(map(len, chain((left, right), one, other)))
        places += shared
        differing += int((left[:shared] != right[:shared]).any(axis=1).sum())
        left, right = left[shared:], right[shared:]


def _of_session(folder: RunFolder | None, wanted: int) -> Iterator[Ints]:
    return (pairs for session, pairs in _pieces(folder) if session == wanted)


def _agreed(folder: RunFolder, session: int) -> Iterator[Ints]:
    return (_rows(records) for records in folder.agreed_pair_chunks(session) if records.size)


def _pieces(folder: RunFolder | None) -> Iterator[tuple[int, Ints]]:
    """Pairs with the number of their session."""
    for path in folder.pair_files() if folder else ():
        records = load_pair_file(path)
        for session in np.unique(records["session"]):
            yield int(session), _rows(records[records["session"] == session])


def _rows(records: PairRecords) -> Ints:
    return np.column_stack((records["index_a"], records["index_b"], records["peak_ps"]))
