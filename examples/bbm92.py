"""A small BBM92 stack on two nodes whose clocks are 150 ppm apart.

pairlock says which clicks belong together. Each site then announces its bases, keeps the pairs in which the
bases agree, and gives up a sample of those bits to estimate the error rate. A real stack would authenticate
these announcements, and go on to error correction and privacy amplification.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import trio
import trio.testing

from pairlock.node.config import NodeConfig
from pairlock.node.node import Key, Source, open_node
from pairlock.simulation import Clock, Experiment, Light, Simulation, Site

SECONDS = 4
VISIBILITY = 0.94
SAMPLE_EVERY = 4

EXPERIMENT = Experiment(
    duration_ps=SECONDS * 10**12,
    light=Light(pairs_per_s=8000, visibility=VISIBILITY),
    alice=Site(singles_per_s=80_000, dark_per_s=1000, clock=Clock(frequency=-60e-6, wander=1e-9)),
    bob=Site(singles_per_s=50_000, dark_per_s=1000, clock=Clock(offset_ps=230 * 10**9, frequency=90e-6)),
)


@dataclass
class PublicChannel:
    """The stack's own line to the other site. Anyone may read it."""

    outgoing: trio.MemorySendChannel
    incoming: trio.MemoryReceiveChannel

    async def swap(self, bits):
        await self.outgoing.send(bits)
        return await self.incoming.receive()


async def tagger(side):
    for block in Simulation(EXPERIMENT, seed=1).blocks(side):
        yield block


async def site(name, side, key, channel, **way_to_peer):
    raw_key = []
    sifted = sampled = errors = 0
    source = Source(tagger(side), live=False)
    async with open_node(NodeConfig(side=side), source=source, key=key, **way_to_peer) as node:
        # Both nodes deliver the same pairs in the same blocks, so position alone identifies a pair.
        async for pairs in node.pairs():
            bases, bits = np.divmod(pairs.detectors - 1, 2)  # Detectors 1 to 4 are H, V, D and A.
            bits = bits[bases == await channel.swap(bases)]
            in_sample = np.arange(bits.size) % SAMPLE_EVERY == 0
            errors += np.count_nonzero(bits[in_sample] != await channel.swap(bits[in_sample]))
            sampled += np.count_nonzero(in_sample)
            sifted += bits.size
            raw_key.append(bits[~in_sample])
    error_rate = errors / sampled
    print(
        f"{name}: {sifted / SECONDS:.0f} sifted bits/s, "
        f"error rate {100 * error_rate:.2f} +- {100 * math.sqrt(errors) / sampled:.2f} %, "
        f"{sum(map(len, raw_key))} bits of raw key"
    )


async def main():
    key = Key.generate()
    to_bob, from_alice = trio.open_memory_channel(1)
    to_alice, from_bob = trio.open_memory_channel(1)
    calls, arrivals = trio.open_memory_channel(1)

    async def connect():
        """At real sites, the two configs name a TCP address instead."""
        near, far = trio.testing.memory_stream_pair()
        await calls.send(far)
        return near

    async with trio.open_nursery() as nursery:
        nursery.start_soon(partial(site, "Alice", "a", key, PublicChannel(to_bob, from_bob), connect=connect))
        nursery.start_soon(
            partial(site, "Bob", "b", key, PublicChannel(to_alice, from_alice), accept=arrivals.receive)
        )
    print(f"The source's visibility alone would give an error rate of {50 * (1 - VISIBILITY):.2f} %.")


if __name__ == "__main__":
    trio.run(main)
