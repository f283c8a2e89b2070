"""Two nodes on taggers that are late, absent, restarted or dark, and on sources of a host's own making."""

import attrs
import numpy as np
import pytest
import trio

from pairlock.common.errors import NoLockError
from pairlock.common.units import PS_PER_S
from pairlock.node.node import CounterRestarted, PairBlock, SessionBegan, Source, TaggerAbsent
from pairlock.runfolder.reader import RunFolder
from pairlock.sync.results import StateChanged
from pairlock.sync.states import TRANSITIONS, State
from tests.support.nodes import Wire, assert_complete, config, light, live, share_found, two_nodes, watched

HOURS_APART = {"offset_ps": 55_000 * PS_PER_S}
NARROW = {"offset_ps": 10**6, "frequency": 1e-8}


def narrow(side, **changes):
    """Limits within which a search in the dark costs little."""
    sync = attrs.evolve(config(side).sync, max_offset_ps=10**7, max_frequency=1e-7, **changes)
    return attrs.evolve(config(side), sync=sync)


def late(simulation, side, by_s):
    async def blocks():
        await trio.sleep(by_s)
        async for block in live(simulation, side).blocks:
            yield block

    return {side: {"source": Source(blocks(), live=True)}}


@pytest.mark.parametrize("side", ["a", "b"])
@pytest.mark.parametrize("stopped", ["a", "b"])
async def test_a_stop_is_clean_though_one_tagger_is_ten_seconds_late(autojump_clock, side, stopped, tmp_path):
    simulation = light(100, pairs_per_s=300, singles_per_s=600)
    options = {each: {"config": config(each, folder=tmp_path / each)} for each in "ab"}
    options[side] |= late(simulation, side, 9.5)[side]
    async with two_nodes(simulation, **options) as (alice, bob):
        await trio.sleep(15)
        first, second = (alice, bob) if stopped == "a" else (bob, alice)
        first.node.stop()
        await first.node.wait()
        second.node.stop()
    assert "cut short" not in alice.faults() + bob.faults()
    assert alice.pairs() == bob.pairs()
    assert RunFolder(tmp_path / "a").agreed_pairs().size == len(alice.pairs()) > 0.9 * 5 * 300


@pytest.mark.parametrize(("side", "other_late_s"), [("a", 0), ("b", 2)])
async def test_a_restart_costs_next_to_no_pairs_and_every_change_of_state_is_accounted_for(
    autojump_clock, side, other_late_s
):
    simulation = light(16, **HOURS_APART)

    async def restarting():
        origin_ps = 0
        async for block in live(simulation, side).blocks:
            yield attrs.evolve(
                block, times_ps=block.times_ps - origin_ps, complete_ps=block.complete_ps - origin_ps
            )
            if block.due_ps == 9 * PS_PER_S:
                origin_ps = block.complete_ps
                yield CounterRestarted("the counter was reset")

    sources = {side: {"source": Source(restarting(), live=True)}}
    sources |= late(simulation, "b" if side == "a" else "a", other_late_s)
    async with two_nodes(simulation, **sources) as (alice, bob):
        pass
    assert_complete(simulation, alice, bob)
    for site in (alice, bob):
        assert len(site.of(SessionBegan)) == 2
        assert "the counter was reset" in site.faults()
        state = State.COARSE_OFFSET
        for change in site.of(StateChanged):
            assert change.new_session or change.state in TRANSITIONS[state]
            state = change.state


@pytest.mark.parametrize("side", ["a", "b"])
async def test_a_source_that_ends_does_not_wait_for_ever_for_the_peers_tagger(autojump_clock, side):
    simulation = light(5)

    async def vanishing():
        async for block in live(simulation, side).blocks:
            if block.due_ps > 3 * PS_PER_S:
                yield TaggerAbsent("unplugged")
                await trio.sleep_forever()
            yield block

    async with two_nodes(simulation, **{side: {"source": Source(vanishing(), live=True)}}) as (alice, bob):
        left, waiting = (bob, alice) if side == "a" else (alice, bob)
        await left.node.wait()
        assert "unplugged" in waiting.node.status().headline
        waiting.node.stop()
    assert alice.pairs() == bob.pairs()
    assert share_found(simulation, alice.pairs()) > 0.58


@pytest.mark.parametrize("as_source", [True, False])
async def test_a_host_that_reuses_its_arrays_gets_the_right_detectors(autojump_clock, as_source):
    simulation = light(3)

    async def reusing():
        times_ps, detectors = np.empty(5000, np.int64), np.empty(5000, np.uint8)
        async for block in live(simulation, "a").blocks:
            count = block.times_ps.size
            times_ps[:count], detectors[:count] = block.times_ps, block.detectors
            block = attrs.evolve(block, times_ps=times_ps[:count], detectors=detectors[:count])
            yield block if as_source else (block.times_ps, block.detectors)

    source = Source(reusing(), live=True) if as_source else reusing()
    async with two_nodes(simulation, a={"source": source}) as (alice, bob):
        pass
    assert_complete(simulation, alice, bob)
    true = np.concatenate([block.detectors for block in simulation.blocks("a")])
    for pairs in alice.of(PairBlock):
        np.testing.assert_array_equal(pairs.detectors, true[pairs.index_a])


@pytest.mark.parametrize(("shippers", "solvers"), [(10_000, 10**10), (10**10, 10_000)])
async def test_very_different_buffers_do_not_wedge_the_link(autojump_clock, monkeypatch, shippers, solvers):
    monkeypatch.setattr("pairlock.actors.synchronizer.shipper.EVENTS_IN_FLIGHT", 10_000)
    dark, lit = light(12, pairs_per_s=0, **NARROW), light(18, **NARROW)

    def site(side, events):
        async def blocks():
            start_s, first_index = trio.current_time(), 0
            for part, from_s in ((dark, 0), (lit, 13)):
                for block in part.blocks(side, from_ps=from_s * PS_PER_S, block_ps=PS_PER_S // 5):
                    await trio.sleep_until(start_s + block.due_ps / PS_PER_S)
                    yield attrs.evolve(block, first_index=first_index)
                    first_index += block.times_ps.size

        source = Source(blocks(), live=False, can_wait=False)
        return {"config": narrow(side, buffer_events=events), "source": source}

    async with two_nodes(lit, a=site("a", shippers), b=site("b", solvers)) as (alice, bob):
        pass
    assert alice.pairs() == bob.pairs()
    assert len(alice.pairs()) > 0.9 * 5 * 1500


async def test_dark_data_that_has_ended_is_searched_only_until_it_is_used_up(autojump_clock):
    simulation, wire, works = light(5, pairs_per_s=0, **NARROW), Wire(), []

    async def counted(work):
        works.append(work)
        await trio.lowlevel.checkpoint()
        work.run()

    async def run(side, **way):
        with pytest.raises(NoLockError, match="pairs"):
            source = Source(live(simulation, side).blocks, live=False, can_wait=False)
            async with watched(narrow(side), source=source, run_work=counted, **way):
                pass

    with trio.fail_after(10):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(lambda: run("a", connect=wire.connect))
            await run("b", accept=wire.accept)
    assert 0 < len(works) < 100
