import tomllib

import attrs
import numpy as np
import pytest
import trio

from pairlock.common.errors import InputError, NoLockError
from pairlock.common.units import PS_PER_S, parse_duration_ps
from pairlock.node.node import PairBlock, Source, open_node
from pairlock.runfolder.reader import RunFolder
from pairlock.simulation import Simulation
from pairlock.sync.results import ClockRow
from pairlock.sync.states import State
from pairlock.transport.connection import Connection
from pairlock.transport.layouts import belongs_to_session
from tests.support.nodes import (
    KEY,
    Wire,
    assert_complete,
    config,
    light,
    live,
    share_found,
    two_nodes,
    watched,
)


@pytest.mark.parametrize("shipper", ["a", "b"])
async def test_both_nodes_deliver_the_true_pairs_with_their_own_clicks(autojump_clock, shipper, tmp_path):
    simulation = light(4)
    configs = {side: {"config": config(side, shipper=shipper, folder=tmp_path / side)} for side in "ab"}
    async with two_nodes(simulation, **configs) as (alice, bob):
        pass
    assert_complete(simulation, alice, bob)
    assert alice.of(ClockRow) == bob.of(ClockRow)
    for side, site in (("a", alice), ("b", bob)):
        clicks = list(simulation.blocks(side))
        stored = RunFolder(tmp_path / side).pairs()
        own = stored[f"index_{side}"]
        assert stored[["session", "index_a", "index_b"]].tolist() == site.pairs()
        np.testing.assert_array_equal(
            stored[f"t_{side}_ps"], np.concatenate([c.times_ps for c in clicks])[own]
        )
        np.testing.assert_array_equal(
            stored[f"detector_{side}"], np.concatenate([c.detectors for c in clicks])[own]
        )
        assert not site.dropped()
        model = site.node.model
        assert abs(model.offset_ps - simulation.offset_ps(model.t_ref_ps)) < 200


@pytest.mark.parametrize(("shipper", "hours"), [("a", 7), ("b", -7)])
async def test_live_counters_hours_apart_lock_by_themselves(autojump_clock, shipper, hours):
    simulation = light(4, offset_ps=hours * 3600 * PS_PER_S)
    async with two_nodes(simulation, shipper=shipper) as (alice, bob):
        pass
    assert_complete(simulation, alice, bob)


async def test_the_node_answers_during_a_long_search_and_pairs_the_backlog(autojump_clock):
    async def slowly(work):
        await trio.sleep(8)
        work.run()

    simulation = light(12)
    async with two_nodes(simulation, b={"run_work": slowly}) as (alice, bob):
        await trio.sleep(7.5)
        status = bob.node.status()
        assert (status.state, status.link.connected) == (State.COARSE_OFFSET, True)
        assert status.singles_a_per_s == pytest.approx(3000, rel=0.2)
    assert_complete(simulation, alice, bob)
    assert bob.node.status().link.reconnections == 0


async def test_a_stop_leaves_equal_lists_and_the_peer_running(autojump_clock):
    async with two_nodes(light(100)) as (alice, bob):
        states = bob.node.states()
        await trio.sleep(5)
        alice.node.stop()
        await alice.node.wait()
        await trio.sleep(3)
        assert [change.state async for change in _until_waiting(states)][-2:] == [
            State.TRACK,
            State.COARSE_OFFSET,
        ]
        assert bob.node.model is None
        bob.node.stop()
    assert alice.pairs() == bob.pairs()
    assert len(alice.pairs()) > 0.95 * 5 * 1500


async def _until_waiting(states):
    async for change in states:
        yield change
        if "waiting" in change.reason:
            return


def paper_only(side):
    return attrs.evolve(config(side), sync=attrs.evolve(config(side).sync, method="paper"))


async def test_without_pairs_both_nodes_fail_with_the_reason(autojump_clock):
    simulation, wire, errors = light(2, pairs_per_s=0), Wire(), []

    async def run(side, **way):
        with pytest.raises(NoLockError) as caught:
            async with open_node(
                paper_only(side), source=live(simulation, side), key=KEY, threads=False, **way
            ) as node:
                await node.wait()
        errors.append(str(caught.value))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: run("a", connect=wire.connect))
        await run("b", accept=wire.accept)
    assert errors[0] == errors[1]
    assert "pairs" in errors[0]


async def test_a_source_whose_times_run_backwards_is_named(autojump_clock):
    async def backwards():
        block = next(light(1).blocks("a"))
        yield attrs.evolve(block, times_ps=block.times_ps[::-1])

    with pytest.raises(InputError, match="run backwards"):
        async with watched(config("a"), source=Source(backwards(), live=False), accept=Wire().accept):
            pass


def with_delays(simulation, delays_ps, **more):
    experiment = simulation.experiment
    alice = attrs.evolve(experiment.alice, detector_delays_ps=delays_ps, **more)
    return Simulation(attrs.evolve(experiment, alice=alice), 1)


@pytest.fixture
def plaintext(monkeypatch):
    """The session's messages as they are handed to the cipher."""
    sent, send = [], Connection.send

    async def tap(self, data, **options):
        sent.extend([data] if belongs_to_session(data) else [])
        await send(self, data, **options)

    monkeypatch.setattr(Connection, "send", tap)
    return sent


async def test_the_plaintext_does_not_depend_on_which_detectors_clicked(autojump_clock, plaintext):
    simulation, transcripts = light(2), []

    async def recording(side, change):
        yield change(whole[side])

    whole = {side: next(simulation.blocks(side, block_ps=10 * PS_PER_S)) for side in "ab"}
    for change in (
        lambda block: block,
        lambda block: attrs.evolve(block, detectors=np.full_like(block.detectors, 9)),
    ):
        sources = {side: {"source": Source(recording(side, change), live=False)} for side in "ab"}
        async with two_nodes(simulation, **sources) as (alice, _):
            pass
        assert len(alice.pairs()) > 2500
        transcripts.append(sorted(plaintext))
        plaintext.clear()
    assert transcripts[0] == transcripts[1]


async def test_a_delay_off_the_taggers_grid_does_not_mark_its_detector(autojump_clock):
    simulation = with_delays(light(2), (0, 1800, 0, 0), resolution_ps=2000)
    async with two_nodes(simulation, a={"config": config("a", delays_ps={2: 1800})}) as (alice, _):
        pass
    assert set(np.concatenate([block.times_ps for block in alice.of(PairBlock)]) % 2000) == {0}
    assert "rounded to the tagger's step of 2 ns" in alice.faults()


async def test_the_shipper_learns_its_delays_from_the_peers_residuals(autojump_clock):
    async with two_nodes(with_delays(light(4), (0, 900, 0, -400))) as (alice, _):
        pass
    table = tomllib.loads(alice.node.status().learned_delays)["delays"]
    assert [parse_duration_ps(text) for text in table.values()] == pytest.approx([0, 900, 0, -400], abs=120)


@pytest.mark.parametrize("shipper", ["a", "b"])
async def test_clicks_that_a_delay_moved_are_withheld_on_both_sides(autojump_clock, shipper):
    delay_ps = 20 * 10**6
    simulation = with_delays(light(3), (0, delay_ps, 0, 0))
    alices = {"config": config("a", delays_ps={2: delay_ps}, shipper=shipper)}
    async with two_nodes(simulation, a=alices, shipper=shipper) as (alice, bob):
        pass
    withheld = alice.dropped()["pairs_withheld"]
    assert 0 < withheld == bob.dropped()["pairs_withheld"]
    assert alice.pairs() == bob.pairs()
    true = sum(block.index_a.size for block in simulation.true_pairs())
    assert share_found(simulation, alice.pairs()) * true == pytest.approx(len(alice.pairs()), abs=5)
    assert len(alice.pairs()) + withheld > 0.98 * true
