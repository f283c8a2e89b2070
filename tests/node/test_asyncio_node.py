"""Real time and real threads, on recordings, so that nothing depends on the machine's speed."""

import asyncio
import re
import socket
import subprocess
import sys
import threading
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
import pytest

from pairlock.common.errors import InputError
from pairlock.node import NodeConfig, PairBlock, Source, open_asyncio_node
from pairlock.runfolder.reader import RunFolder
from pairlock.sync.states import State
from tests.support.nodes import KEY, config, light, share_found

SIMULATION = light(3)


def run(main):
    async def checked():
        async with asyncio.timeout(120):
            await main()
        assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(checked())
    for thread in threading.enumerate():
        if thread.name == "pairlock node":
            thread.join(30)
            assert not thread.is_alive()


async def recording(side, then=None):
    for block in SIMULATION.blocks(side, block_ps=10**11):
        await asyncio.sleep(0)
        yield block
    if then:
        await then()


@asynccontextmanager
async def ways():
    arrivals, writers = asyncio.Queue(), []

    async def connect():
        near, far = [await asyncio.open_connection(sock=end) for end in socket.socketpair()]
        writers.extend([near[1], far[1]])
        arrivals.put_nowait(far)
        return near

    yield {"a": {"connect": connect}, "b": {"accept": arrivals.get}}
    for writer in writers:
        writer.close()


def site(side, way, then=None, folder=None):
    source = Source(recording(side, then), live=False)
    return open_asyncio_node(config(side, folder=folder), source=source, key=KEY, **way[side])


def listed(blocks):
    return [(b.session, *pair) for b in blocks for pair in zip(b.index_a, b.index_b, strict=True)]


async def everything(stream):
    return [record async for record in stream]


def test_two_nodes_in_one_program_give_the_same_streams_as_under_trio():
    async def main():
        async with ways() as way, site("a", way) as alice:
            pairs, states = alice.pairs(), alice.states()
            async with site("b", way) as bob:
                records = await everything(bob.records())
            await alice.wait()
            assert alice.status().link.ships_times
        alices = listed(await everything(pairs))
        assert alices == listed(record for record in records if isinstance(record, PairBlock))
        assert share_found(SIMULATION, alices) > 0.98
        assert State.TRACK in [change.state for change in await everything(states)]
        assert (bob.state, bob.status().pairs) == (State.TRACK, len(alices))
        assert abs(bob.model.offset_ps - SIMULATION.offset_ps(bob.model.t_ref_ps)) < 200

    run(main)


def test_waits_that_time_out_lose_no_pairs():
    async def main():
        blocks = []
        async with ways() as way, site("a", way) as alice:
            stream = alice.pairs()
            async with site("b", way):
                while True:
                    try:
                        async with asyncio.timeout(0.001):
                            blocks.append(await anext(stream))
                    except TimeoutError:
                        continue
                    except StopAsyncIteration:
                        break
        assert len(listed(blocks)) == alice.status().pairs > 4000

    run(main)


def test_cancelling_the_host_ends_the_node_its_source_and_its_folder(tmp_path):
    async def main():
        is_waiting, was_cancelled = asyncio.Event(), []

        async def hang():
            is_waiting.set()
            try:
                await asyncio.Event().wait()
            finally:
                was_cancelled.append(True)

        async def host(way):
            async with site("b", way, hang, tmp_path) as node:
                await everything(node.pairs())

        async with ways() as way:
            task = asyncio.create_task(host(way))
            await is_waiting.wait()
            task.cancel()
            await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])
        assert task.cancelled()
        assert was_cancelled

    run(main)
    assert RunFolder(tmp_path).summary.outcome == "interrupted"


def test_a_cancellation_while_the_node_opens_leaves_nothing_behind():
    async def main():
        async def host(way):
            async with site("b", way):
                await asyncio.Event().wait()

        async with ways() as way:
            task = asyncio.create_task(host(way))
            await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])
        assert task.cancelled()

    run(main)


@pytest.mark.parametrize("reads", [True, False])
def test_a_failure_comes_out_of_the_block_and_every_pair_is_read_or_counted(monkeypatch, reads):
    monkeypatch.setattr("pairlock.node.node.STALL_S", 60 if reads else 0.05)

    async def main():
        has_pairs, blocks = asyncio.Event(), []

        async def fail():
            await has_pairs.wait()
            raise OSError("unplugged")

        async with ways() as way, site("b", way):
            with pytest.raises(OSError, match="unplugged"):
                async with site("a", way, fail) as alice:
                    stream = alice.pairs()
                    blocks.append(await anext(stream))
                    has_pairs.set()
                    blocks += await (everything(stream) if reads else asyncio.Event().wait())
        unread = alice.status().dropped.get("pairs_unread_by_host", 0)
        assert len(listed(blocks)) + unread == alice.status().pairs > 4000
        assert bool(unread) != reads
        assert not asyncio.current_task().cancelling()

    run(main)


def test_the_hosts_own_exception_comes_out_as_it_is_and_closes_the_folder(tmp_path):
    async def main():
        async with ways() as way:
            with pytest.raises(ZeroDivisionError):
                async with site("b", way, folder=tmp_path):
                    raise ZeroDivisionError("the host's")

    run(main)
    assert RunFolder(tmp_path).summary.outcome == "failed: the host's"


def test_a_node_that_cannot_open_says_why():
    async def main():
        with pytest.raises(InputError, match="has no key"):
            async with open_asyncio_node(NodeConfig(side="a"), source=[np.arange(5)]):
                pytest.fail("the block was entered")

    run(main)


def test_the_example_pairs_its_light_on_both_sides():
    example = Path(__file__).parents[2] / "examples" / "asyncio_node.py"
    output = subprocess.run(
        [sys.executable, example], capture_output=True, text=True, check=True, timeout=200
    ).stdout
    alices, bobs = map(int, re.findall(r"(?m)^\w+: (\d+) pairs$", output))
    assert alices == bobs == pytest.approx(10_000, rel=0.05)
