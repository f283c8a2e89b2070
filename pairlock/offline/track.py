"""Run the synchronizer through two recordings, into a run folder."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.offline.acquire import timed_out
from pairlock.offline.recordings import RecordingPair
from pairlock.runfolder.pairs import PairRecords, pair_records
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.delays import SAMPLE_PAIRS, DelayLearner, Detectors
from pairlock.sync.replay import replay
from pairlock.sync.results import Locked, Pairs, Result, Statistics
from pairlock.sync.search.outcome import Refusal
from pairlock.sync.settings import SIDES, Side
from pairlock.sync.synchronizer import Synchronizer
from pairlock.timetags.block import EventBlock
from pairlock.timetags.delays import CorrectedBlock, correct_delays, recorded_indices

_DELAY_ROUNDS = 3


@attrs.frozen(kw_only=True)
class Tracked:
    statistics: Statistics
    refusal: Refusal | None
    """Set if there never was a lock."""
    advice: dict[Side, str]
    """A config line for each side whose detectors' delays still differ."""


class _Site:
    """What the synchronizer is not told about one side's events: their detectors, and where they stood."""

    def __init__(
        self, side: Side, delays_ps: Mapping[int, int], settled_index: Callable[[Side], int]
    ) -> None:
        self._side, self._delays_ps, self._settled_index = side, delays_ps, settled_index
        self._blocks: deque[CorrectedBlock] = deque()

    def corrected(self, blocks: Iterable[EventBlock]) -> Iterator[CorrectedBlock]:
        for block in correct_delays(blocks, self._delays_ps):
            while len(self._blocks) > 1 and self._blocks[1].first_index <= self._settled_index(self._side):
                self._blocks.popleft()
            self._blocks.append(attrs.evolve(block, times_ps=np.empty(0, np.int64)))
            yield block

    def identify(self, positions: Ints) -> tuple[Ints, Detectors]:
        """The recorded indices and the detectors of events that the synchronizer has paired."""
        lowest, highest = int(positions.min()), int(positions.max())
        blocks = [b for b in self._blocks if lowest - b.detectors.size < b.first_index <= highest]
        detectors = np.concatenate([block.detectors for block in blocks])
        displaced = np.concatenate([block.displaced for block in blocks])
        recorded = np.concatenate([block.recorded for block in blocks])
        return recorded_indices(positions, displaced, recorded), detectors[positions - blocks[0].first_index]


def track(
    pair: RecordingPair,
    writer: RunWriter,
    *,
    delays_ps: Mapping[Side, Mapping[int, int]],
    timeout_s: float,
    observe: Callable[[Result], None] = lambda _: None,
) -> Tracked:
    """`timeout_s` bounds the search for the first lock."""
    synchronizer = Synchronizer(pair.settings)
    a, b = (_Site(side, delays_ps[side], synchronizer.settled_index) for side in SIDES)
    sample: list[PairRecords] = []
    sampled = 0
    deadline_s, has_locked = time.monotonic() + timeout_s, False

    def is_late() -> bool:
        return not has_locked and time.monotonic() > deadline_s

    writer.note(shift_ps=pair.shift_ps, starts_aligned=pair.note is not None)
    try:
        for result in replay(
            synchronizer, a.corrected(pair.blocks("a")), b.corrected(pair.blocks("b")), is_late
        ):
            has_locked |= isinstance(result, Locked)
            if isinstance(result, Pairs):
                writer.write_pairs(records := _records(result, a, b))
                if sampled < SAMPLE_PAIRS:
                    sample.append(records[: SAMPLE_PAIRS - sampled].copy())
                    sampled += sample[-1].size
            else:
                writer.write(result)
            observe(result)
    finally:
        statistics = synchronizer.statistics()
        writer.set_totals(events_a=statistics.events_a, events_b=statistics.events_b)

    if not has_locked:
        refusal = pair.advised(synchronizer.refusal())
        refusal = timed_out(refusal, timeout_s) if is_late() else refusal
        writer.write(refusal)
        return Tracked(statistics=statistics, refusal=refusal, advice={})
    learners = _learn_delays(np.concatenate(sample)) if sample else {}
    writer.note(
        delays_ps={side: learner.delays_ps(delays_ps[side]) for side, learner in learners.items()},
        peak_fwhm_ps=statistics.peak_fwhm_ps,
        window_ps=statistics.window_ps,
    )
    advice = {
        side: line
        for side, learner in learners.items()
        if learner.significant and (line := learner.config_line(delays_ps[side]))
    }
    return Tracked(statistics=statistics, refusal=None, advice=advice)


def _records(pairs: Pairs, a: _Site, b: _Site) -> PairRecords:
    (index_a, detector_a), (index_b, detector_b) = a.identify(pairs.index_a), b.identify(pairs.index_b)
    records = pair_records(
        index_a=index_a,
        index_b=index_b,
        t_a_ps=pairs.t_a_ps,
        t_b_ps=pairs.t_b_ps,
        residual_ps=pairs.residual_ps,
        detector_a=detector_a,
        detector_b=detector_b,
    )
    return records if index_a is pairs.index_a else records[index_a.argsort(kind="stable")]


def _learn_delays(records: PairRecords) -> dict[Side, DelayLearner]:
    """With both detectors of each pair known, each side can learn with the other's delays taken out."""
    learners: dict[Side, DelayLearner] = {}
    explained_ps = np.zeros(records.size)
    for side in SIDES * _DELAY_ROUNDS:
        detectors = records[f"detector_{side}"]
        learners[side] = learner = DelayLearner(side)
        learner.add(detectors, records["residual_ps"] - explained_ps)
        explained_ps = learner.explained_ps(detectors)
    return learners
