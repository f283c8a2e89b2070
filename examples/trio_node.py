"""Two whole nodes inside one trio program, on streams and clicks that the program supplies.

At real sites each program runs one node, and its config names `listen` or `connect` instead.
"""

from collections.abc import AsyncIterator
from functools import partial
from typing import Any

import trio

from pairlock import Side
from pairlock.node import Key, Node, NodeConfig, open_node
from pairlock.simulation import Experiment, Simulation

LIGHT = Simulation(Experiment.simple(2.0, offset_ps=5 * 3600 * 10**12, frequency=10e-6), seed=1)
KEY = Key.generate()


async def tagger(side: Side) -> AsyncIterator[Any]:
    """Stands in for a vendor's library: arrays of picoseconds and channels, as they happen."""
    start_s = trio.current_time()
    for block in LIGHT.blocks(side, block_ps=50 * 10**9):
        await trio.sleep_until(start_s + block.due_ps / 1e12)
        yield block.times_ps, block.detectors


async def show_states(name: str, node: Node) -> None:
    async for change in node.states():
        print(f"{name}: {change.state}: {change.reason}")


async def site(name: str, side: Side, **way_to_peer: Any) -> None:
    async with (
        open_node(NodeConfig(side=side), source=tagger(side), key=KEY, **way_to_peer) as node,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(show_states, name, node)
        count = 0
        async for pairs in node.pairs():
            count += pairs.index_a.size  # A QKD stack would sift pairs.detectors here.
    print(f"{name}: {count} pairs")


async def main() -> None:
    to_bob, arrivals = trio.open_memory_channel[trio.abc.Stream](1)

    async def connect() -> trio.abc.Stream:
        """Any trio stream will do: a tunnel, a serial line, a channel of your own protocol."""
        near, far = (trio.SocketStream(end) for end in trio.socket.socketpair())
        await to_bob.send(far)
        return near

    async with trio.open_nursery() as nursery:
        nursery.start_soon(partial(site, "Alice", "a", connect=connect))
        nursery.start_soon(partial(site, "Bob", "b", accept=arrivals.receive))


if __name__ == "__main__":
    trio.run(main)
