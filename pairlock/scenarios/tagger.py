"""A simulated tagger that delivers on virtual time, with the faults that the script gives it."""

import math
from collections.abc import AsyncIterator, Iterator, Sequence

import attrs
import numpy as np
import trio

from pairlock.common.arrays import Ints
from pairlock.scenarios.faults import (
    SIDES,
    Name,
    ScriptedFault,
    SourceAbsent,
    SourceBursts,
    SourceEnd,
    SourceLate,
    SourceReset,
    SourceStall,
)
from pairlock.scenarios.scenario import Scenario
from pairlock.scenarios.virtual_time import now_ps, sleep_until_ps
from pairlock.simulation import Simulation
from pairlock.simulation.stream import SimulatedBlock
from pairlock.timetags.block import EventBlock
from pairlock.timetags.model.reports import CounterRestarted, SourceItem, TaggerAbsent, TaggerBack


@attrs.define
class Numbering:
    """How one start of a node counts clicks, against how the simulation does."""

    _firsts: list[int] = attrs.Factory(list)
    _behind: list[int] = attrs.Factory(list)

    def go_on_at(self, own_index: int, true_index: int) -> None:
        self._firsts.append(own_index)
        self._behind.append(true_index - own_index)

    def own_index(self, true_index: int) -> int:
        return true_index - self._behind[-1]

    def true_indices(self, own_indices: Ints) -> Ints:
        stretches = np.searchsorted(self._firsts, own_indices, "right")
        return own_indices + np.array([0, *self._behind], np.int64)[stretches]


@attrs.frozen
class _Recorded:
    block: SimulatedBlock
    is_absent: bool
    set_back_ps: int
    handed_over_ps: int


class Tagger:
    """It outlives its node: a live one goes on clicking while nobody reads it."""

    def __init__(
        self, scenario: Scenario, name: Name, simulation: Simulation, timeline: Sequence[ScriptedFault]
    ) -> None:
        self.is_live = scenario.nodes.script(name).source == "live"
        self.numbering = Numbering()
        """Of the present reader."""
        self.set_backs_ps = {0}
        """By how much the counter has been behind the simulation's clock, before and after each reset."""
        self._simulation = simulation
        self._name: Name = name
        self._block_ps = scenario.nodes.block_ps
        self._faults = [fault for fault in timeline if getattr(fault, "node", None) == name]
        ends_ps = (fault.at_ps for fault in self._faults if isinstance(fault, SourceEnd))
        self._end_ps = min(ends_ps, default=scenario.experiment.duration_ps)
        self._next: _Recorded | None
        self._rewind()

    def open(self) -> AsyncIterator[SourceItem]:
        if not self.is_live:
            self._rewind()
        while self.is_live and self._next and self._next.handed_over_ps <= now_ps():
            self._next = next(self._recorded, None)
        self.numbering = Numbering()
        return _Handover(self, self.numbering)

    async def take(self) -> _Recorded | None:
        await trio.lowlevel.checkpoint()
        if recorded := self._next:
            await sleep_until_ps(recorded.handed_over_ps)
            self._next = next(self._recorded, None)
        return recorded

    def _rewind(self) -> None:
        self._recorded = self._record()
        self._next = next(self._recorded, None)

    def _record(self) -> Iterator[_Recorded]:
        side = SIDES[self._name]
        resets = [fault for fault in self._faults if isinstance(fault, SourceReset)]
        set_back_ps = handed_over_ps = 0
        start_ps = self._simulation.reading_ps(side, 0)
        for block in self._simulation.blocks(side, block_ps=self._block_ps):
            if block.due_ps > self._end_ps:
                return
            while resets and resets[0].at_ps < block.due_ps:
                set_back_ps = int(block.times_ps.min(initial=start_ps)) - resets.pop(0).to_ps
                self.set_backs_ps.add(set_back_ps)
            start_ps = block.complete_ps
            active = [fault for fault in self._faults if fault.covers(block.due_ps)]
            if not any(isinstance(fault, SourceStall) and fault.lossy for fault in active):
                # Nothing overtakes, so a delay that varies makes lumps and pauses.
                held_ps = [_held_until_ps(fault, block.due_ps) for fault in active]
                handed_over_ps = max(handed_over_ps, block.due_ps * self.is_live, *held_ps)
                is_absent = any(isinstance(fault, SourceAbsent) for fault in active)
                yield _Recorded(block, is_absent, set_back_ps, handed_over_ps)


class _Handover:
    """What one start of a node gets from the tagger. A cancelled wait loses nothing."""

    def __init__(self, tagger: Tagger, numbering: Numbering) -> None:
        self._tagger = tagger
        self._numbering = numbering
        self._ready: list[SourceItem] = []
        self._is_absent = False
        self._set_back_ps: int | None = None
        self._next_index = 0

    def __aiter__(self) -> "_Handover":
        return self

    async def __anext__(self) -> SourceItem:
        while not self._ready:
            if (recorded := await self._tagger.take()) is None:
                raise StopAsyncIteration
            self._ready += self._items(recorded)
        return self._ready.pop(0)

    def _items(self, recorded: _Recorded) -> Iterator[SourceItem]:
        was_absent, self._is_absent = self._is_absent, recorded.is_absent
        if self._is_absent != was_absent:
            yield TaggerAbsent("the script has unplugged it") if self._is_absent else TaggerBack()
        if self._is_absent:
            return
        block, set_back_ps = recorded.block, recorded.set_back_ps
        if was_absent or self._set_back_ps is None:
            self._numbering.go_on_at(self._next_index, block.first_index)
        if self._set_back_ps not in (None, set_back_ps):
            yield CounterRestarted("the tagger's counter has restarted")
        self._set_back_ps = set_back_ps
        first_index = self._numbering.own_index(block.first_index)
        self._next_index = first_index + block.times_ps.size
        yield EventBlock(
            block.times_ps - set_back_ps,
            block.detectors,
            first_index,
            block.complete_ps - set_back_ps,
            markers_ps=block.markers_ps - set_back_ps,
        )


def _held_until_ps(fault: ScriptedFault, due_ps: int) -> int:
    match fault:
        case SourceStall():
            return fault.until_ps
        case SourceBursts():
            return min(due_ps + (fault.at_ps - due_ps) % fault.every_ps, fault.until_ps)
        case SourceLate():
            swing = 1 - math.cos(2 * math.pi * (due_ps - fault.at_ps) / fault.every_ps)
            return due_ps + fault.by_ps + round(fault.varies_by_ps * swing / 2)
    return 0
