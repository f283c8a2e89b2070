import errno

import attrs
import numpy as np
import pytest
import trio

from pairlock.common.errors import LinkError, PairlockError
from pairlock.common.units import PS_PER_S
from pairlock.node.node import PairBlock, SessionBegan, Source
from pairlock.runfolder.reader import RunFolder
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.results import Dropped, Locked
from tests.support.nodes import Wire, assert_complete, config, light, live, share_found, two_nodes, watched


async def test_cuts_and_an_outage_within_the_buffer_lose_nothing(autojump_clock):
    simulation, wire = light(14), Wire()
    async with two_nodes(simulation, wire, buffer_s=8) as (alice, bob):
        for outage_s in (0, 0, 5, 0):
            await trio.sleep(2.01)
            await wire.cut(outage_s)
    assert_complete(simulation, alice, bob)
    assert len(bob.of(Locked)) == 1
    assert alice.node.status().link.reconnections == 4
    assert not alice.dropped() + bob.dropped()


async def test_past_the_buffer_the_oldest_goes_and_both_record_the_gap(autojump_clock):
    simulation, wire = light(20), Wire()
    async with two_nodes(simulation, wire, buffer_s=3) as (alice, bob):
        await trio.sleep(4)
        await wire.cut(10)
    assert alice.pairs() == bob.pairs()
    shed = alice.dropped()["events_a_shed"]
    assert shed == bob.dropped()["events_a_missing_from_the_stream"]
    assert 7 * 3000 <= shed <= 9.5 * 3000
    assert sum(gap.count for gap in alice.of(Dropped) if gap.reason == "shed") == shed
    assert share_found(simulation, alice.pairs()) > 0.45
    assert alice.pairs()[-1][1] > alice.node.status().events - 100


async def test_a_node_that_starts_late_still_locks(autojump_clock):
    simulation, wire = light(30), Wire()
    late = light(30).blocks("a", from_ps=26 * PS_PER_S, block_ps=PS_PER_S // 5)

    async def blocks():
        for block in late:
            await trio.sleep_until(start_s + block.due_ps / PS_PER_S)
            yield block

    start_s = trio.current_time()
    async with watched(config("b", buffer_s=5), source=live(simulation, "b"), accept=wire.accept) as bob:
        await trio.sleep(26)
        assert bob.node.status().queues["source"] > 0.9
        async with watched(config("a"), source=Source(blocks(), live=True), connect=wire.connect) as alice:
            pass
    assert alice.pairs() == bob.pairs()
    assert len(alice.pairs()) > 0.9 * 4 * 1500


async def test_live_data_that_ends_with_the_peer_out_of_reach_is_an_error(autojump_clock):
    wire = Wire()
    wire.is_up = False
    with pytest.raises(LinkError, match=r"out of reach for 3 s.*network is down"):
        async with watched(
            config("a", buffer_s=3), source=live(light(1), "a"), connect=wire.connect
        ) as alice:
            pass
    assert alice.dropped().total() == alice.node.status().events > 0


async def test_a_stalled_source_is_reported_and_its_burst_is_paired(autojump_clock):
    simulation = light(10)

    async def stalling():
        async for block in live(simulation, "a").blocks:
            if block.due_ps == 3 * PS_PER_S:
                await trio.sleep(5)
            yield block

    async with two_nodes(simulation, a={"source": Source(stalling(), live=True)}) as (alice, bob):
        pass
    assert "the source has stalled" in alice.faults()
    assert_complete(simulation, alice, bob)


@pytest.fixture
def small_queues(monkeypatch):
    monkeypatch.setattr("pairlock.transport.ledger.WINDOW_MESSAGES", 40)
    monkeypatch.setattr("pairlock.actors.synchronizer.conversation.UNACCEPTED_MESSAGES", 2)
    monkeypatch.setattr("pairlock.node.wiring.STREAM_RECORDS", 4)
    monkeypatch.setattr("pairlock.node.wiring.CHANNEL_ENTRIES", 4)


@pytest.mark.usefixtures("small_queues")
async def test_a_consumer_that_never_reads_is_noticed_and_live_data_is_shed(autojump_clock):
    async with two_nodes(light(24), buffer_s=3) as (alice, bob):
        with bob.node.pairs():
            await trio.sleep(8)
            assert bob.node.status().faults["consumer"] == 1
            await trio.sleep(12)
            assert alice.node.status().faults["slow-peer"] == 1
    assert alice.pairs() == bob.pairs()
    assert alice.dropped()["events_a_shed"] > 0
    assert bob.dropped()["events_b_shed"] > 0
    assert alice.node.status().link.reconnections == 0


@pytest.mark.usefixtures("small_queues")
async def test_a_slow_consumer_slows_recordings_down_and_loses_nothing(autojump_clock):
    simulation = light(8)

    async def recording(side):
        for block in simulation.blocks(side, block_ps=PS_PER_S // 5):
            yield block

    sources = {side: {"source": Source(recording(side), live=False)} for side in "ab"}
    async with two_nodes(simulation, buffer_s=2, **sources) as (alice, bob):
        count = 0
        async for block in alice.node.pairs():
            count += block.index_a.size
            await trio.sleep(1)
    assert_complete(simulation, alice, bob)
    assert count == len(alice.pairs())
    assert not alice.dropped() + bob.dropped()


@pytest.mark.usefixtures("small_queues")
async def test_a_consumer_that_never_reads_does_not_prevent_a_stop(autojump_clock):
    async with two_nodes(light(100)) as (alice, bob):
        unread = alice.node.pairs()
        await trio.sleep(5)
        alice.node.stop()
        bob.node.stop()
    assert sum([block.index_a.size async for block in unread]) + alice.dropped()[
        "pairs_unread_by_host"
    ] == len(alice.pairs())


class Disk:
    is_full = False

    def before_write(self, *_):
        if self.is_full:
            raise OSError(errno.ENOSPC, "No space left on device")


async def test_a_disk_that_fills_and_is_cleared_loses_nothing(autojump_clock, tmp_path):
    simulation, disk = light(10), Disk()
    writer = RunWriter.resume(tmp_path, side="b", pair_file_s=1, before_write=disk.before_write)
    async with two_nodes(simulation, b={"writer": writer}) as (alice, bob):
        await trio.sleep(3)
        disk.is_full = True
        await trio.sleep(4)
        assert "No space left" in bob.node.status().disk_fault
        disk.is_full = False
    assert RunFolder(tmp_path).pairs()[["session", "index_a", "index_b"]].tolist() == alice.pairs()


async def test_pairs_that_never_reach_the_disk_are_an_error(autojump_clock, tmp_path):
    disk = Disk()
    writer = RunWriter.resume(tmp_path, side="b", before_write=disk.before_write)
    with pytest.raises(PairlockError, match=r"No space left.*pairs were lost"):
        async with two_nodes(light(3), b={"writer": writer}):
            disk.is_full = True


@pytest.mark.parametrize("restarted", ["a", "b"])
async def test_a_restart_begins_a_new_session_with_the_same_number_on_both_sides(
    autojump_clock, restarted, tmp_path
):
    simulation, wire = light(16), Wire()
    survivor_side = "b" if restarted == "a" else "a"
    ways = {"a": {"connect": wire.connect}, "b": {"accept": wire.accept}}
    start_s = trio.current_time()

    async def from_power_on(from_s):
        """The counter and the indices start again from zero."""
        origin_ps = simulation.reading_ps(restarted, from_s * PS_PER_S)
        for block in simulation.blocks(restarted, from_ps=from_s * PS_PER_S, block_ps=PS_PER_S // 5):
            await trio.sleep_until(start_s + block.due_ps / PS_PER_S)
            yield attrs.evolve(
                block, times_ps=block.times_ps - origin_ps, complete_ps=block.complete_ps - origin_ps
            )

    def start(from_s):
        source = Source(from_power_on(from_s), live=True)
        return watched(config(restarted, folder=tmp_path), source=source, **ways[restarted])

    source = live(simulation, survivor_side)
    async with watched(config(survivor_side), source=source, **ways[survivor_side]) as survivor:
        with trio.move_on_after(5):
            async with start(0):
                pass
        await trio.sleep(2)
        async with start(7) as second:
            pass
    assert [began.session for began in survivor.of(SessionBegan)] == [0, 1]
    assert [pair for pair in survivor.pairs() if pair[0] == 1] == second.pairs()
    assert len(second.pairs()) > 0.9 * 9 * 1500
    assert np.unique(RunFolder(tmp_path).pairs()["session"]).tolist() == [0, 1]
    assert survivor.dropped()[f"events_{survivor_side}_session_ended"] > 0


@pytest.mark.parametrize("jumping", ["a", "b"])
async def test_a_live_counter_that_jumps_by_hours_is_found_again(autojump_clock, jumping):
    simulation = light(14)

    def jump(block):
        step_ps = 2 * 3600 * PS_PER_S if block.due_ps > 4 * PS_PER_S else 0
        return attrs.evolve(block, times_ps=block.times_ps + step_ps, complete_ps=block.complete_ps + step_ps)

    async with two_nodes(simulation, **{jumping: {"source": live(simulation, jumping, jump)}}) as (
        alice,
        bob,
    ):
        pass
    assert len(alice.of(Locked)) == 2
    assert alice.pairs() == bob.pairs()
    assert share_found(simulation, alice.pairs()) > 0.8


@pytest.mark.parametrize("restarted", ["a", "b"])
async def test_a_restarted_recording_catches_up_with_its_peer(autojump_clock, restarted):
    simulation, wire = light(12), Wire()
    other = "b" if restarted == "a" else "a"
    ways = {"a": {"connect": wire.connect}, "b": {"accept": wire.accept}}

    def start(side):
        return watched(
            config(side, buffer_s=4), source=Source(live(simulation, side).blocks, live=False), **ways[side]
        )

    async with start(other) as survivor:
        with trio.move_on_after(7):
            async with start(restarted):
                pass
        async with start(restarted) as second:
            pass
    assert [pair for pair in survivor.pairs() if pair[0] == 1] == second.pairs()
    assert share_found(simulation, second.pairs()) > 0.35


async def test_growing_files_with_a_long_past_lock_on_the_present_and_then_wait(autojump_clock, monkeypatch):
    monkeypatch.setattr("pairlock.actors.detector_reader.backlog._READ_AHEAD_EVENTS", 2000)
    simulation, wire, start_s = light(40, offset_ps=3600 * PS_PER_S), Wire(), trio.current_time()

    async def growing(side, from_s):
        for block in simulation.blocks(side, from_ps=from_s * PS_PER_S, block_ps=PS_PER_S // 5):
            await trio.sleep_until(start_s + block.due_ps / PS_PER_S - 25)
            yield block

    a, b = ({"source": Source(growing(*file), live=True, can_wait=True)} for file in (("a", 0), ("b", 10)))
    async with two_nodes(simulation, wire, a=a, b=b, buffer_s=3) as (alice, bob):
        await trio.sleep(4)
        await wire.cut(8)
    assert alice.pairs() == bob.pairs()
    times_s = np.concatenate([block.times_ps for block in alice.of(PairBlock)]) / PS_PER_S
    assert times_s[0] < 26
    assert np.diff([26, *times_s[times_s > 26], 40]).max() < 0.02


async def test_live_data_that_ended_before_the_first_connection_is_still_paired(autojump_clock):
    simulation, wire = light(2, offset_ps=3600 * PS_PER_S), Wire()
    wire.is_up = False
    async with two_nodes(simulation, wire) as (alice, bob):
        await wire.cut(5)
    assert_complete(simulation, alice, bob)
