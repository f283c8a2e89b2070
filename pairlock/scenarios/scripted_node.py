"""One whole node, started, killed and hindered as the script says, and what was seen of it."""

import errno
import os
import traceback
from pathlib import Path

import attrs
import trio

from pairlock.common.errors import LinkError, NoLockError, PairlockError
from pairlock.common.units import PS_PER_S
from pairlock.node.config import LinkConfig, NodeConfig, SourceConfig
from pairlock.node.node import Key, Node, PairBlock, Record, SessionBegan, Source, open_node
from pairlock.node.status import Status
from pairlock.runfolder.writer import RunWriter
from pairlock.scenarios.faults import SIDES, Name
from pairlock.scenarios.measurements import Ending
from pairlock.scenarios.network import FaultyNetwork
from pairlock.scenarios.scenario import Scenario
from pairlock.scenarios.tagger import Numbering, Tagger
from pairlock.scenarios.transcript import Transcript, speaker
from pairlock.scenarios.virtual_time import now_ps, sleep_until_ps
from pairlock.sync.results import Locked, StateChanged
from pairlock.sync.search.outcome import Lock
from pairlock.sync.states import State
from pairlock.sync.work import Work
from pairlock.transport.tcp import OpenStream

# A node may wait one buffer's length for a lost peer, and needs a little more to close.
_CLOSING_PS = 30 * PS_PER_S


@attrs.define
class Sightings:
    ending: Ending = "waiting"
    crash: str | None = None
    numberings: dict[int, Numbering] = attrs.Factory(dict)
    """By session."""
    set_backs_ps: set[int] = attrs.Factory(set)
    """By how much the tagger's counter has been behind the simulation's clock."""
    locks: list[Lock] = attrs.Factory(list)
    first_tracked_ps: int | None = None
    holdovers: int = 0
    longest_untracked_ps: int = 0
    reconnects: int = 0
    status: Status | None = None
    _untracked_since_ps: int | None = None
    _is_tracking: bool = False

    def see_state(self, state: State) -> None:
        if state is State.TRACK:
            self.first_tracked_ps = now_ps() if self.first_tracked_ps is None else self.first_tracked_ps
            if self._untracked_since_ps is not None:
                self.longest_untracked_ps = max(
                    self.longest_untracked_ps, now_ps() - self._untracked_since_ps
                )
            self._untracked_since_ps = None
        elif self._is_tracking:
            self._untracked_since_ps = now_ps()
            self.holdovers += state is State.HOLDOVER
        self._is_tracking = state is State.TRACK


@attrs.define
class ScriptedNode:
    name: Name
    scenario: Scenario
    tagger: Tagger
    network: FaultyNetwork
    dial: OpenStream
    key: Key
    folder: Path
    transcript: Transcript
    seen: Sightings = attrs.Factory(Sightings)
    _is_dead: bool = False

    async def run(self) -> None:
        speaker.set(self.name)
        self.seen.set_backs_ps = self.tagger.set_backs_ps
        scenario = self.scenario
        start_ps = scenario.nodes.script(self.name).start_at_ps
        kills = sorted(
            (kill for kill in scenario.faults.kill if kill.node == self.name), key=lambda k: k.at_ps
        )
        for kill in kills:
            if kill.at_ps > start_ps:
                await self._live(start_ps, kill.at_ps)
                if self.seen.ending != "waiting":
                    return
                self.seen.ending = "killed"
            start_ps = max(start_ps, kill.at_ps + kill.down_for_ps)
        if start_ps < scenario.experiment.duration_ps:
            await self._live(start_ps, scenario.last_event_ps + scenario.sync.buffer_ps + _CLOSING_PS)

    async def _live(self, start_ps: int, death_ps: int) -> None:
        await sleep_until_ps(start_ps)
        self._is_dead, self.seen.ending = False, "waiting"
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._die_at, death_ps, nursery.cancel_scope)
            try:
                await self._serve()
                self.seen.ending = "finished"
            except PairlockError as error:
                self.transcript.note(f"exits with status {error.exit_status}: {error}", self.name)
                self.seen.ending = _ending_of(error)
            except Exception:
                # A bug in the node fails the scenario, so that a sweep goes on and says how to replay it.
                self.seen.ending, self.seen.crash = "crashed", traceback.format_exc()
            nursery.cancel_scope.cancel()
        self.network.hang_up(self.name)
        self.seen.see_state(State.COARSE_OFFSET)

    async def _die_at(self, death_ps: int, life: trio.CancelScope) -> None:
        await sleep_until_ps(death_ps)
        self._is_dead = True
        # What a dying process would still say or write must go nowhere.
        self.transcript.muted.add(self.name)
        self.network.hang_up(self.name)
        life.cancel()

    async def _serve(self) -> None:
        scenario, listens = self.scenario, self.name == self.scenario.nodes.listener
        self.transcript.muted.discard(self.name)
        config = NodeConfig(
            side="a" if scenario.nodes.same_side else SIDES[self.name],
            source=SourceConfig(delays_ps=scenario.nodes.script(self.name).delays_ps),
            link=LinkConfig(settings=scenario.link),
            sync=scenario.sync,
        )
        async with open_node(
            config,
            source=Source(self.tagger.open(), live=self.tagger.is_live),
            key=self.key,
            connect=None if listens else self.dial,
            accept=self.network.listen().receive if listens else None,
            writer=RunWriter.resume(self.folder, side=config.side, before_write=self._check_disk),
            threads=False,
            run_work=self._work,
        ) as node:
            await self._attend(node)

    async def _attend(self, node: Node) -> None:
        records, pairs = node.records(), node.pairs()
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._watch, records)
                nursery.start_soon(self._consume, pairs)
            await node.wait()
        finally:
            self.seen.status = node.status()
            self.seen.reconnects += self.seen.status.link.reconnections

    async def _watch(self, records: trio.MemoryReceiveChannel[Record]) -> None:
        async for record in records:
            match record:
                case SessionBegan():
                    self.seen.numberings[record.session] = self.tagger.numbering
                case StateChanged():
                    self.seen.see_state(record.state)
                case Locked():
                    self.seen.locks.append(record.lock)

    async def _consume(self, pairs: trio.MemoryReceiveChannel[PairBlock]) -> None:
        pauses = [pause for pause in self.scenario.faults.slow_consumer if pause.node == self.name]
        async for _ in pairs:
            await sleep_until_ps(max((each.until_ps for each in pauses if each.covers(now_ps())), default=0))

    async def _work(self, work: Work) -> None:
        await trio.sleep(self.scenario.nodes.work_takes_ps / PS_PER_S)
        work.run()

    def _check_disk(self) -> None:
        spells = self.scenario.faults.full_disk
        if self._is_dead or any(spell.node == self.name and spell.covers(now_ps()) for spell in spells):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _ending_of(error: PairlockError) -> Ending:
    if isinstance(error, NoLockError):
        return "no-lock"
    return "link-error" if isinstance(error, LinkError) else "input-error"
