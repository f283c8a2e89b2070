"""A Synchronizer in an asyncio program with a transport of its own.

Alice sends her times over a socket. Bob's synchronizer pairs them with his, and he answers with the
indices of her paired clicks. This transport is bare: a real one must be authenticated.
"""

import asyncio
import socket

import numpy as np

from pairlock import Pairs, StateChanged, Synchronizer, Work
from pairlock.common.arrays import Ints
from pairlock.simulation import Experiment, Simulation

LIGHT = Simulation(Experiment.simple(2.0, offset_ps=210 * 10**9, frequency=-60e-6, wander=1e-9), seed=1)
BLOCK_PS = 50 * 10**9


async def send(writer: asyncio.StreamWriter, numbers: Ints) -> None:
    writer.write(numbers.size.to_bytes(4) + numbers.astype("<i8").tobytes())
    await writer.drain()


async def receive(reader: asyncio.StreamReader) -> Ints | None:
    try:
        count = int.from_bytes(await reader.readexactly(4))
    except asyncio.IncompleteReadError:
        return None
    return np.frombuffer(await reader.readexactly(8 * count), "<i8")


async def alice(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    async def ship() -> None:
        for block in LIGHT.blocks("a", block_ps=BLOCK_PS):
            await asyncio.sleep(BLOCK_PS / 1e12)
            await send(writer, block.times_ps)
        writer.write_eof()

    shipping, pairs = asyncio.create_task(ship()), 0
    while (indices := await receive(reader)) is not None:
        pairs += indices.size
    await shipping
    writer.close()
    print(f"Alice: {pairs} pairs")


async def bob(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    synchronizer, news, pairs = Synchronizer(), asyncio.Event(), 0

    async def feed_hers() -> None:
        while (times_ps := await receive(reader)) is not None:
            synchronizer.feed("a", times_ps)
            news.set()
        synchronizer.finish("a")
        news.set()

    async def feed_his() -> None:
        for block in LIGHT.blocks("b", block_ps=BLOCK_PS):
            await asyncio.sleep(BLOCK_PS / 1e12)
            synchronizer.feed("b", block.times_ps)
            news.set()
        synchronizer.finish("b")
        news.set()

    async def run(work: Work) -> None:
        try:
            await asyncio.to_thread(work.run)
        finally:
            work.cancel()  # if this task was cancelled, the thread ends too
        news.set()

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(feed_hers())
        tasks.create_task(feed_his())
        while not synchronizer.done:
            await news.wait()
            news.clear()
            while results := synchronizer.poll():
                for result in results:
                    match result:
                        case Work():
                            tasks.create_task(run(result))
                        case StateChanged():
                            print(f"Bob: {result.state}: {result.reason}")
                        case Pairs():
                            pairs += result.index_b.size
                            await send(writer, result.index_a)
                await asyncio.sleep(0)
    writer.close()
    print(f"Bob: {pairs} pairs")


async def main() -> None:
    hers, his = [await asyncio.open_connection(sock=end) for end in socket.socketpair()]
    await asyncio.gather(alice(*hers), bob(*his))


if __name__ == "__main__":
    asyncio.run(main())
