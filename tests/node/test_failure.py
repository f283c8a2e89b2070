"""How a node that fails leaves its host."""

import threading

import attrs
import numpy as np
import pytest
import trio

from pairlock.common.errors import InputError, PairlockError
from pairlock.common.units import PS_PER_S
from pairlock.node import Source, open_node
from pairlock.node.node import SessionBegan
from pairlock.runfolder.reader import RunFolder
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.synchronizer import Synchronizer
from tests.support.nodes import KEY, Wire, config, light, live, watched


async def unplugged(simulation, side, error):
    async for block in live(simulation, side).blocks:
        if block.due_ps > 4 * PS_PER_S:
            raise error
        yield block


async def beside_a_peer(host, blocks, expected, folder=None):
    """Runs `host` in the block of Bob's node, which fails. Returns that node, and Alice."""
    wire, source = Wire(), Source(blocks, live=True)
    async with watched(config("a"), source=live(light(6), "a"), connect=wire.connect) as alice:
        options = {"key": KEY, "threads": False, "accept": wire.accept}
        with pytest.raises(expected), trio.fail_after(300):
            async with open_node(config("b", folder=folder), source=source, **options) as node:
                await host(node)
        alice.node.stop()
    return node, alice


@pytest.mark.parametrize("error", [InputError("unplugged"), RuntimeError("the vendor's own")])
async def test_a_slow_host_gets_every_pair_and_then_the_error(autojump_clock, error, tmp_path):
    read = []

    async def host(node):
        async for pairs in node.pairs():
            await trio.sleep(2)
            read.extend(pairs.index_a.tolist())

    node, alice = await beside_a_peer(host, unplugged(light(6), "b", error), type(error), tmp_path)
    assert read == [index_a for _, index_a, _ in alice.pairs()]
    assert len(read) > 5500
    assert "pairs_unread_by_host" not in node.status().dropped
    assert RunFolder(tmp_path).summary.outcome == f"failed: {error}"


@pytest.mark.parametrize("waits", [True, False])
async def test_wait_returns_and_pairs_that_were_never_read_are_counted(autojump_clock, waits):
    steps = []

    async def host(node):
        node.pairs()
        await (node.wait if waits else trio.sleep_forever)()
        steps.append("went on")

    node, alice = await beside_a_peer(host, unplugged(light(6), "b", InputError("unplugged")), InputError)
    assert steps == ["went on"] * waits
    assert node.status().dropped["pairs_unread_by_host"] == len(alice.pairs()) > 5500
    await node.wait()


async def test_a_bug_in_an_actor_ends_the_streams_and_comes_out_as_itself(autojump_clock, monkeypatch):
    feed, read = Synchronizer.feed, []

    def failing(self, side, times_ps, **options):
        if options["complete_ps"] > 4 * PS_PER_S:
            raise ZeroDivisionError
        feed(self, side, times_ps, **options)

    async def host(node):
        read.extend([pairs.index_a.size async for pairs in node.pairs()])

    monkeypatch.setattr(Synchronizer, "feed", failing)
    await beside_a_peer(host, live(light(6), "b").blocks, ZeroDivisionError)
    assert sum(read) > 3000


@pytest.mark.parametrize("shipper", ["a", "b"])
async def test_times_that_pass_the_limit_are_one_error_and_no_loop_of_sessions(autojump_clock, shipper):
    shift_ps = 2**63 - (2 * 3600 + 3) * PS_PER_S
    simulation, wire = light(6), Wire()

    def shifted(block):
        return attrs.evolve(
            block, times_ps=block.times_ps + shift_ps, complete_ps=block.complete_ps + shift_ps
        )

    async with watched(config("b", shipper=shipper), source=live(simulation, "b"), accept=wire.accept) as bob:
        source = live(simulation, "a", shifted)
        with pytest.raises(InputError, match="past the limit"):
            async with watched(config("a", shipper=shipper), source=source, connect=wire.connect):
                pass
        await trio.sleep(2)
        bob.node.stop()
    assert len(bob.of(SessionBegan)) == 1
    assert "nonsense" not in bob.faults()


@pytest.mark.parametrize("is_cancelled", [False, True])
async def test_a_disk_that_hangs_in_its_thread_is_named_and_left_behind(tmp_path, monkeypatch, is_cancelled):
    monkeypatch.setattr("pairlock.node.wiring.STALL_S", 0.05)
    monkeypatch.setattr("pairlock.node.node.STALL_S", 0.05)
    answers = threading.Event()
    answers.set()
    writer = RunWriter.resume(tmp_path, side="a", before_write=answers.wait)
    answers.clear()

    async def dark():
        await trio.sleep_forever()
        yield np.empty(0)

    async def run():
        options = {"key": KEY, "accept": Wire().accept, "writer": writer}
        with trio.CancelScope() as scope:
            async with open_node(config("a"), source=dark(), **options) as node:
                while not node.status().disk_fault:  # noqa: ASYNC110
                    await trio.sleep(0.05)
                assert "does not answer" in node.status().headline + node.status().disk_fault
                if is_cancelled:
                    scope.cancel()

    try:
        with trio.fail_after(60):
            if is_cancelled:
                await run()
            else:
                with pytest.raises(PairlockError, match="the disk does not answer"):
                    await run()
    finally:
        answers.set()
