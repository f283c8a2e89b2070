"""Puts two nodes, their network and the script together, and lets them run."""

from collections.abc import Callable
from pathlib import Path

import attrs
import numpy as np
import trio

from pairlock.common.schema import key_of
from pairlock.common.units import PS_PER_S
from pairlock.crypto.keys import Key
from pairlock.scenarios.expectations import show
from pairlock.scenarios.faults import NAMES, Forge, Name, ScriptedFault, Stall, Strays, Tampering, Throttle
from pairlock.scenarios.intruders import Forger, stray
from pairlock.scenarios.network import FaultyNetwork
from pairlock.scenarios.scenario import Nodes, Scenario
from pairlock.scenarios.scripted_node import ScriptedNode, Sightings
from pairlock.scenarios.tagger import Tagger
from pairlock.scenarios.timeline import draw_timeline
from pairlock.scenarios.transcript import Transcript
from pairlock.scenarios.virtual_time import sleep_until_ps
from pairlock.simulation import Simulation
from pairlock.sync.range_table import RangeTable


@attrs.frozen
class Performance:
    seen: dict[Name, Sightings]
    notice_time_ps: int | None
    transcript: Transcript
    nodes: Nodes


async def perform(
    scenario: Scenario, simulation: Simulation, folder: Path, on_progress: Callable[[float], None] | None
) -> Performance:
    network_rng, fault_rng, stray_rng, key_rng = np.random.default_rng(simulation.seed).spawn(4)
    network = FaultyNetwork(scenario.network, scenario.nodes.listener, network_rng)
    keys = {name: Key(key_rng.bytes(32)) for name in NAMES}
    if not scenario.nodes.different_keys:
        keys["bob"] = keys["alice"]
    scenario, timeline = _with_range_table(scenario, simulation), draw_timeline(scenario.faults, fault_rng)
    transcript = Transcript()
    with transcript.collecting():
        async with trio.open_nursery() as script:
            forger = Forger(network, keys["alice"], script)
            director = _Director(network, forger, transcript, stray_rng, script)
            script.start_soon(director.run, timeline)
            script.start_soon(_report_progress, scenario.experiment.duration_ps, on_progress)
            nodes = [
                ScriptedNode(
                    name=name,
                    scenario=scenario,
                    tagger=Tagger(scenario, name, simulation, timeline),
                    network=network,
                    dial=forger.dial,
                    key=keys[name],
                    folder=folder / name,
                    transcript=transcript,
                )
                for name in NAMES
            ]
            async with trio.open_nursery() as cast:
                for node in nodes:
                    cast.start_soon(node.run)
            script.cancel_scope.cancel()
    return Performance(
        {node.name: node.seen for node in nodes}, network.notice_time_ps(), transcript, scenario.nodes
    )


async def _report_progress(duration_ps: int, on_progress: Callable[[float], None] | None) -> None:
    """Always runs, since one task more or less would change the order in which trio runs the others."""
    for percent in range(100):
        await sleep_until_ps(duration_ps * percent // 100)
        if on_progress:
            on_progress(percent / 100)


def _with_range_table(scenario: Scenario, simulation: Simulation) -> Scenario:
    if not scenario.nodes.range_table:
        return scenario
    time_s, range_km = simulation.range_table()
    sync = attrs.evolve(scenario.sync, range=RangeTable(time_s=time_s, range_km=range_km))
    return attrs.evolve(scenario, sync=sync, nodes=attrs.evolve(scenario.nodes, range_table=False))


@attrs.frozen
class _Director:
    """Announces every fault, and sets off those of the network. Nodes and taggers see to their own."""

    network: FaultyNetwork
    forger: Forger
    transcript: Transcript
    rng: np.random.Generator
    nursery: trio.Nursery

    async def run(self, timeline: list[ScriptedFault]) -> None:
        for fault in timeline:
            await sleep_until_ps(fault.at_ps)
            self.transcript.note(_describe(fault))
            match fault:
                case Tampering() | Stall() | Throttle():
                    self.network.apply(fault)
                case Forge():
                    self.forger.tell(fault.lie)
                case Strays():
                    self.nursery.start_soon(self._send_strays, fault)

    async def _send_strays(self, strays: Strays) -> None:
        for _ in range(strays.count):
            self.nursery.start_soon(stray, self.network, strays.conduct, self.rng)
            await trio.sleep(strays.every_ps / PS_PER_S)


def _describe(fault: ScriptedFault) -> str:
    fields = attrs.asdict(fault, filter=lambda field, _: field.name != "at_ps")
    details = ", ".join(f"{key_of(name)} {show(name, value)}" for name, value in fields.items())
    return f"{type(fault).__name__}: {details}"
