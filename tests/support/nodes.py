"""Two whole nodes on virtual time, joined by streams that a test can cut."""

from collections import Counter
from contextlib import asynccontextmanager

import attrs
import numpy as np
import trio
import trio.testing

from pairlock.common.units import PS_PER_S
from pairlock.node.config import LinkConfig, NodeConfig, OutputConfig, SourceConfig
from pairlock.node.node import Fault, Key, PairBlock, Source, open_node
from pairlock.simulation import Experiment, Simulation
from pairlock.sync.settings import Settings
from pairlock.transport.settings import LinkSettings

KEY = Key(bytes(range(32)))


def light(duration_s, **options):
    options = {"pairs_per_s": 1500, "singles_per_s": 3000, "offset_ps": 10**9, "frequency": 2e-5} | options
    return Simulation(Experiment.simple(duration_s, **options), 1)


def live(simulation, side, change=lambda block: block):
    async def blocks():
        start_s = trio.current_time()
        for block in simulation.blocks(side, block_ps=PS_PER_S // 5):
            await trio.sleep_until(start_s + block.due_ps / PS_PER_S)
            yield change(block)

    return Source(blocks(), live=True)


def config(side, *, folder=None, delays_ps=None, buffer_s=60, **link):
    return NodeConfig(
        side=side,
        source=SourceConfig(delays_ps=delays_ps or {}),
        link=LinkConfig(settings=LinkSettings(**link)),
        sync=Settings(
            buffer_ps=buffer_s * PS_PER_S, threads=1, max_offset_ps=PS_PER_S // 200, max_frequency=3e-5
        ),
        output=OutputConfig(folder=folder),
    )


class Wire:
    def __init__(self):
        self.is_up = True
        self._streams = []
        self._arrivals, arrivals = trio.open_memory_channel(1000)
        self.accept = arrivals.receive

    async def connect(self):
        if not self.is_up:
            raise OSError("the network is down")
        near, far = trio.testing.memory_stream_pair()
        self._streams += [near, far]
        await self._arrivals.send(far)
        return near

    async def cut(self, for_s=0):
        self.is_up = False
        streams, self._streams = self._streams, []
        for stream in streams:
            await trio.aclose_forcefully(stream)
        await trio.sleep(for_s)
        self.is_up = True


@attrs.define
class Watched:
    node: object
    records: list = attrs.Factory(list)

    def of(self, kind):
        return [record for record in self.records if isinstance(record, kind)]

    def pairs(self):
        blocks = self.of(PairBlock)
        return [
            (b.session, *pair)
            for b in blocks
            for pair in zip(b.index_a.tolist(), b.index_b.tolist(), strict=True)
        ]

    def faults(self):
        return "\n".join(f"{fault.kind}: {fault.reason}" for fault in self.of(Fault))

    def dropped(self):
        return Counter(self.node.status().dropped)

    async def collect(self, records):
        async for record in records:
            self.records.append(record)


@asynccontextmanager
async def watched(node_config, **options):
    async with (
        open_node(node_config, **{"key": KEY, "threads": False} | options) as node,
        trio.open_nursery() as nursery,
    ):
        result = Watched(node)
        nursery.start_soon(result.collect, node.records())
        yield result
        await node.wait()


@asynccontextmanager
async def two_nodes(simulation, wire=None, *, a=None, b=None, **settings):
    """Runs both to their end. `a` and `b` are further arguments for each one's `open_node`."""
    wire = wire or Wire()
    a = {"source": live(simulation, "a"), "connect": wire.connect} | (a or {})
    b = {"source": live(simulation, "b"), "accept": wire.accept} | (b or {})
    with trio.fail_after(600):
        async with (
            watched(b.pop("config", config("b", **settings)), **b) as bob,
            watched(a.pop("config", config("a", **settings)), **a) as alice,
        ):
            yield alice, bob


def share_found(simulation, pairs):
    blocks = list(simulation.true_pairs())
    index_a, index_b = (
        np.concatenate([getattr(block, name) for block in blocks]) for name in ("index_a", "index_b")
    )
    true = set(zip(index_a.tolist(), index_b.tolist(), strict=True))
    return len(true & {pair[1:] for pair in pairs}) / len(true)


def assert_complete(simulation, alice, bob):
    pairs = alice.pairs()
    assert pairs == bob.pairs()
    assert len({pair[1] for pair in pairs}) == len({pair[2] for pair in pairs}) == len(pairs)
    assert share_found(simulation, pairs) > 0.98
