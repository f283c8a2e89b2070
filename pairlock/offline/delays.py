"""Replays two recordings with their detectors' delays taken out, learning those on the way.

The first pairs are held back. If they show delays that matter, the replay starts again with those applied.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import Any

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.errors import PairlockError
from pairlock.sync.delays.link import LinkDelays, learn_link
from pairlock.sync.delays.side import Detectors, by_detector
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Dropped, Locked, Pairs, Result, Searched, StateChanged
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import SIDES, Side
from pairlock.sync.synchronizer import Synchronizer
from pairlock.timetags.block import EventBlock
from pairlock.timetags.correction.corrector import CorrectedBlock, correct_delays, recorded_indices
from pairlock.timetags.correction.double_clicks import DoubleClickWatch
from pairlock.timetags.correction.steps import EVENTS_FOR_ANY_STEP, TaggerSteps

Delays = Mapping[Side, Mapping[int, int]]
Replay = Callable[[Synchronizer, Iterable[CorrectedBlock], Iterable[CorrectedBlock]], Iterator[Result]]

_NO_DELAYS: Delays = {"a": {}, "b": {}}
_SAMPLE_PAIRS = 20_000
_MOST_HELD_RESULTS = 100_000
_MOST_HELD_EVENTS = 30_000_000  # Of each side that cannot be read twice.
# The first may not have seen every detector, if there are more peaks than can be followed.
_MOST_CORRECTIONS = 2
_FINE_STEP_PS = 8


@attrs.frozen(eq=False)
class DetectedPairs:
    """Indices are as recorded, and times have only the configured delays taken off."""

    pairs: Pairs
    detector_a: Detectors
    detector_b: Detectors


Replayed = StateChanged | Searched | Locked | ClockRow | Dropped | DetectedPairs


class _Rereadable:
    """One side's blocks, from the start as often as needed."""

    def __init__(self, read: Callable[[], Iterable[EventBlock]], *, can_reread: bool) -> None:
        self.can_restart = True
        self._read = read
        self._pipe = None if can_reread else iter(read())
        self._held: list[EventBlock] = []

    def blocks(self) -> Iterator[EventBlock]:
        if self._pipe is None:
            yield from self._read()
            return
        yield from self._held
        for block in self._pipe:
            if block.first_index > _MOST_HELD_EVENTS:
                self.let_go()
            if self.can_restart:
                self._held.append(block)
            yield block

    def let_go(self) -> None:
        self.can_restart, self._held = False, []


class _Identities:
    """What the synchronizer is not told about one side's events: their detectors, and where they stood."""

    def __init__(self, settled_index: Callable[[], int]) -> None:
        self._settled_index = settled_index
        self._blocks: deque[CorrectedBlock] = deque()

    def noting(self, blocks: Iterable[CorrectedBlock]) -> Iterator[CorrectedBlock]:
        for block in blocks:
            while len(self._blocks) > 1 and self._blocks[1].first_index <= self._settled_index():
                self._blocks.popleft()
            self._blocks.append(attrs.evolve(block, times_ps=np.empty(0, np.int64)))
            yield block

    def of(self, positions: Ints) -> tuple[Ints, Detectors]:
        """The recorded indices and the detectors of events that the synchronizer has paired."""
        lowest, highest = int(positions.min()), int(positions.max())
        blocks = [b for b in self._blocks if lowest - b.detectors.size < b.first_index <= highest]
        detectors = np.concatenate([block.detectors for block in blocks])
        displaced = np.concatenate([block.displaced for block in blocks])
        recorded = np.concatenate([block.recorded for block in blocks])
        return recorded_indices(positions, displaced, recorded), detectors[positions - blocks[0].first_index]


class CorrectedReplay:
    synchronizer: Synchronizer
    """The one that is running, or that ran last."""

    def __init__(
        self,
        blocks: Callable[[Side], Iterable[EventBlock]],
        configured: Delays,
        *,
        can_reread: Callable[[Side], bool],
    ) -> None:
        self.warnings: list[str] = []
        self.learned = LinkDelays()
        """Beyond the configured delays."""
        self._sources = {
            side: _Rereadable(partial(blocks, side), can_reread=can_reread(side)) for side in SIDES
        }
        self._watches = {side: DoubleClickWatch(side) for side in SIDES}
        self._configured = configured
        self._applied: Delays = _NO_DELAYS
        self._lock: Lock | None = None
        self._first_ps = {side: np.empty(0, np.int64) for side in SIDES}

    def results(self, start: Callable[[ClockModel | None], Synchronizer], run: Replay) -> Iterator[Replayed]:
        """`start` makes a synchronizer from a warm start, and `run` replays A's and B's blocks through it."""
        before, corrections_left = self._applied, _MOST_CORRECTIONS
        while True:
            is_again = self._lock is not None
            warm_start = ClockModel.from_lock(self._lock) if self._lock else None
            with closing(self._one_pass(start(warm_start), run)) as results:
                held: list[Replayed] = []
                try:
                    yield from self._hold(results, held, is_again=is_again)
                except (PairlockError, KeyboardInterrupt):
                    yield from held
                    raise
                sample = [result for result in held if isinstance(result, DetectedPairs)]
                can_restart = all(source.can_restart for source in self._sources.values())
                if can_restart and not sample and self._applied != before:
                    self._applied, corrections_left = before, 0
                    continue
                self.learned = _learn(sample, None)
                wanted = self._in_whole_steps(_sum(self._applied, self.learned.to_apply() or _NO_DELAYS))
                if can_restart and corrections_left and sample and wanted != self._applied:
                    before, self._applied = self._applied, wanted
                    corrections_left -= 1
                    continue
                if any(self._applied.values()):
                    self.learned = _learn(sample, self._applied)
                for source in self._sources.values():
                    source.let_go()
                yield from held
                yield from results
            self.warnings += [warning for watch in self._watches.values() for warning in watch.finish()]
            return

    @property
    def advice(self) -> dict[Side, str]:
        """A config line for each side whose detectors differ by more than was configured."""
        lines = {
            side: delays.config_line(self._configured[side]) for side, delays in self.learned.sides.items()
        }
        return {side: line for side, line in lines.items() if line and self.learned.sides[side].differ()}

    def summary_lines(self) -> list[str]:
        lines = []
        done = "corrected" if any(self._applied.values()) else "not corrected"
        for side, line in self.advice.items():
            uncertainty = self.learned.sides[side].uncertainty
            lines += [
                f"{side.upper()}'s detectors differ in delay. These were learned, {uncertainty}, and {done}.",
                f"For its config, or for --delays-{side}:",
                f"  {line}",
            ]
        return lines

    def details(self) -> dict[str, Any]:
        """For the run folder's summary."""
        sides = self.learned.sides
        return {
            "delays_ps": {side: sides[side].added_to(self._configured[side]) for side in SIDES},
            "sigma_delays_ps": {side: dict(sides[side].sigma_ps) for side in SIDES},
            "applied_delays_ps": _sum(self._configured, self._applied),
            "delay_table": [attrs.asdict(cell) for cell in self.learned.table],
        }

    def _hold(
        self, results: Iterator[Replayed], held: list[Replayed], *, is_again: bool
    ) -> Iterator[Replayed]:
        """Yields the first lock, of the times as recorded, and holds a sample of what follows."""
        pairs = 0
        for result in results:
            if held or isinstance(result, ClockRow | DetectedPairs):
                held.append(result)
                pairs += result.detector_a.size if isinstance(result, DetectedPairs) else 0
                if pairs >= _SAMPLE_PAIRS or len(held) >= _MOST_HELD_RESULTS:
                    return
            elif not is_again:
                if isinstance(result, Locked):
                    self._lock = result.lock
                yield result

    def _one_pass(self, synchronizer: Synchronizer, run: Replay) -> Generator[Replayed, None, None]:
        self.synchronizer, delays_ps = synchronizer, _sum(self._configured, self._applied)
        a, b = (_Identities(partial(synchronizer.settled_index, side)) for side in SIDES)
        blocks_a, blocks_b = (correct_delays(self._watched(side), delays_ps[side]) for side in SIDES)
        for result in run(synchronizer, a.noting(blocks_a), b.noting(blocks_b)):
            if not isinstance(result, Pairs):
                yield result
            elif result.index_a.size:
                yield self._detected(result, a, b)

    def _watched(self, side: Side) -> Iterator[EventBlock]:
        for block in self._sources[side].blocks():
            self.warnings += self._watches[side].add(block)
            if self._first_ps[side].size < EVENTS_FOR_ANY_STEP:
                self._first_ps[side] = np.append(self._first_ps[side], block.times_ps[:EVENTS_FOR_ANY_STEP])
            yield block

    def _in_whole_steps(self, applied: Delays) -> Delays:
        """Taggers on one reference make a peak a row of lines, and interleaved rows pass for peaks."""
        lock, rounded = self._lock, dict(applied)
        for side, total_ps in _sum(self._configured, applied).items():
            if lock and any(total_ps.values()):
                step_ps = TaggerSteps.find(self._first_ps[side]).step_ps
                if step_ps > _FINE_STEP_PS and abs(lock.frequency) * (lock.stop_ps - lock.start_ps) < step_ps:
                    configured_ps = self._configured[side]
                    moves_ps = {
                        n: round(round(ps / step_ps) * step_ps) - configured_ps.get(n, 0)
                        for n, ps in total_ps.items()
                    }
                    rounded[side] = moves_ps if any(moves_ps.values()) else {}
        return rounded

    def _detected(self, pairs: Pairs, a: _Identities, b: _Identities) -> DetectedPairs:
        (index_a, detector_a), (index_b, detector_b) = a.of(pairs.index_a), b.of(pairs.index_b)
        order = slice(None) if index_a is pairs.index_a else index_a.argsort(kind="stable")
        recorded = Pairs(
            index_a=index_a[order],
            index_b=index_b[order],
            t_a_ps=(pairs.t_a_ps + _of(self._applied["a"], detector_a))[order],
            t_b_ps=(pairs.t_b_ps + _of(self._applied["b"], detector_b))[order],
            residual_ps=pairs.residual_ps[order],
            peak_ps=pairs.peak_ps[order],
        )
        return DetectedPairs(recorded, detector_a[order], detector_b[order])


def _learn(sample: list[DetectedPairs], put_back: Delays | None) -> LinkDelays:
    if not sample:
        return LinkDelays()
    columns = (
        (each.detector_a, each.detector_b, each.pairs.residual_ps, each.pairs.peak_ps) for each in sample
    )
    detector_a, detector_b, residual_ps, peak_ps = map(np.concatenate, zip(*columns, strict=True))
    if put_back:
        peak_ps += _of(put_back["b"], detector_b) - _of(put_back["a"], detector_a)
    return learn_link(detector_a, detector_b, residual_ps, peak_ps)


def _of(delays_ps: Mapping[int, int], detectors: Detectors) -> Ints:
    return by_detector(delays_ps, detectors).astype(np.int64)


def _sum(some: Delays, more: Delays) -> Delays:
    return {
        side: {n: some[side].get(n, 0) + more[side].get(n, 0) for n in sorted({*some[side], *more[side]})}
        for side in SIDES
    }
