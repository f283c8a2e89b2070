"""A simulated tagger that delivers on virtual time, with the faults that the script gives it."""

from collections.abc import Iterator
from typing import Self

import trio

from pairlock.scenarios.faults import SIDES, Name
from pairlock.scenarios.scenario import Scenario
from pairlock.scenarios.virtual_time import now_ps, sleep_until_ps
from pairlock.simulation import Simulation
from pairlock.simulation.stream import SimulatedBlock
from pairlock.timetags.block import EventBlock


class Tagger:
    """It outlives its node: a live one goes on clicking while nobody reads it."""

    def __init__(self, scenario: Scenario, name: Name, simulation: Simulation) -> None:
        faults = scenario.faults
        self.is_live = scenario.nodes.script(name).source == "live"
        self.first_index = 0
        """The click of the simulation that the present reader counts as 0."""
        self._simulation = simulation
        self._side = SIDES[name]
        self._block_ps = scenario.nodes.block_ps
        self._stalls = [stall for stall in faults.source_stall if stall.node == name]
        self._bursts = [bursts for bursts in faults.source_bursts if bursts.node == name]
        ends_ps = (end.at_ps for end in faults.source_end if end.node == name)
        self._end_ps = min(ends_ps, default=scenario.experiment.duration_ps)
        self._blocks = self._from_the_start()
        self._next = next(self._blocks, None)

    def open(self) -> Self:
        if not self.is_live:
            self._blocks = self._from_the_start()
            self._next = next(self._blocks, None)
        while self.is_live and self._next and self._next.due_ps <= now_ps():
            self._next = next(self._blocks, None)
        self.first_index = self._next.first_index if self._next else 0
        return self

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> EventBlock:
        await trio.lowlevel.checkpoint()
        if (block := self._next) is None:
            raise StopAsyncIteration
        await sleep_until_ps(self._handed_over_ps(block.due_ps))
        self._next = next(self._blocks, None)
        return EventBlock(
            block.times_ps, block.detectors, block.first_index - self.first_index, block.complete_ps
        )

    def _from_the_start(self) -> Iterator[SimulatedBlock]:
        for block in self._simulation.blocks(self._side, block_ps=self._block_ps):
            if block.due_ps > self._end_ps:
                return
            if not any(stall.lossy and stall.covers(block.due_ps) for stall in self._stalls):
                yield block

    def _handed_over_ps(self, due_ps: int) -> int:
        held_until_ps = [stall.until_ps for stall in self._stalls if stall.covers(due_ps)]
        for bursts in self._bursts:
            if bursts.covers(due_ps):
                held_until_ps.append(min(due_ps + (bursts.at_ps - due_ps) % bursts.every_ps, bursts.until_ps))
        return max(held_until_ps, default=due_ps if self.is_live else 0)
