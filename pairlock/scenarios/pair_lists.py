"""Holds the pairs in two run folders against each other and against the truth, a piece at a time."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.runfolder.pairs import load_pair_file
from pairlock.runfolder.reader import RunFolder
from pairlock.simulation import Simulation
from pairlock.simulation.stream import TruePairs

_NO_PAIRS = np.empty((0, 2), np.int64)
# Pairs come by rising index_a, and index_b is out of order by no more than a coincidence window.
_RECENT = 4096


class PairScore:
    """How one folder's pairs compare with the true ones."""

    def __init__(self, pieces: Iterator[Ints]) -> None:
        self.delivered = self.true = self.right = self.doubled = self.missed_in_a_row = 0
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
        index_a, index_b = np.concatenate((self._waiting, [[-1, -1]]))[places].T
        self._waiting = self._waiting[places[0] :]
        found = np.flatnonzero((index_a == true.index_a) & (index_b == true.index_b))
        runs = np.diff(found, prepend=-1 - self._missed_lately, append=true.index_a.size) - 1
        self.true += true.index_a.size
        self.right += found.size
        self.missed_in_a_row = max(self.missed_in_a_row, int(runs.max()))
        self._missed_lately = int(runs[-1])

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
    folders: Iterable[RunFolder | None], truth: Simulation, first_indices: Mapping[int, tuple[int, int]]
) -> list[PairScore]:
    """`first_indices` gives for each session the two clicks of the simulation that its nodes counted as 0."""
    scores = [
        PairScore(pairs + first_indices[session] for session, pairs in _pieces(folder)) for folder in folders
    ]
    for true in truth.true_pairs():
        for score in scores:
            score.look_for(true)
    for score in scores:
        score.count_the_rest()
    return scores


def count_unmatched(one: RunFolder | None, other: RunFolder | None, last_session: int) -> int:
    unmatched = 0
    for session in sorted({session for session, _ in chain(_pieces(one), _pieces(other))}):
        differing, surplus = _compare(*(_of_session(folder, session) for folder in (one, other)))
        unmatched += differing + (surplus if session == last_session else 0)
    return unmatched


def _compare(one: Iterator[Ints], other: Iterator[Ints]) -> tuple[int, int]:
    """How many places hold different pairs, and by how many the longer list is longer."""
    differing = 0
    left = right = _NO_PAIRS
    while True:
        left = left if left.size else next(one, _NO_PAIRS)
        right = right if right.size else next(other, _NO_PAIRS)
        if not (shared := min(len(left), len(right))):
            return differing, sum(map(len, chain((left, right), one, other)))
        differing += int((left[:shared] != right[:shared]).any(axis=1).sum())
        left, right = left[shared:], right[shared:]


def _of_session(folder: RunFolder | None, wanted: int) -> Iterator[Ints]:
    return (pairs for session, pairs in _pieces(folder) if session == wanted)


def _pieces(folder: RunFolder | None) -> Iterator[tuple[int, Ints]]:
    """A session's number, and rows of index_a and index_b."""
    for path in folder.pair_files() if folder else ():
        records = load_pair_file(path)
        for session in np.unique(records["session"]):
            own = records[records["session"] == session]
            yield int(session), np.column_stack((own["index_a"], own["index_b"]))
