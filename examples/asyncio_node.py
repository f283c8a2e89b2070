"""Two whole nodes inside one asyncio program, on streams and clicks that the program supplies.

At real sites each program runs one node, and its config names `listen` or `connect` instead.
"""

import asyncio
import socket
from collections.abc import AsyncIterator
from typing import Any

from pairlock import Side
from pairlock.node import Key, NodeConfig, open_asyncio_node
from pairlock.simulation import Experiment, Simulation

LIGHT = Simulation(Experiment.simple(2.0, offset_ps=5 * 3600 * 10**12, frequency=10e-6), seed=1)
KEY = Key.generate()

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


async def tagger(side: Side) -> AsyncIterator[Any]:
    """Stands in for a vendor's library: arrays of picoseconds and channels, as they happen."""
    loop = asyncio.get_running_loop()
    start_s = loop.time()
    for block in LIGHT.blocks(side, block_ps=50 * 10**9):
        await asyncio.sleep(start_s + block.due_ps / 1e12 - loop.time())
        yield block.times_ps, block.detectors


async def site(name: str, side: Side, **way_to_peer: Any) -> None:
    count = 0
    async with open_asyncio_node(NodeConfig(side=side), source=tagger(side), key=KEY, **way_to_peer) as node:
        async for pairs in node.pairs():
            count += pairs.index_a.size  # A QKD stack would sift pairs.detectors here.
    print(f"{name}: {count} pairs")


async def main() -> None:
    arrivals: asyncio.Queue[Streams] = asyncio.Queue()

    async def connect() -> Streams:
        near, far = socket.socketpair()
        arrivals.put_nowait(await asyncio.open_connection(sock=far))
        return await asyncio.open_connection(sock=near)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(site("Alice", "a", connect=connect))
        tasks.create_task(site("Bob", "b", accept=arrivals.get))


if __name__ == "__main__":
    asyncio.run(main())
