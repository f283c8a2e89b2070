"""Peers that hold the wrong key, the wrong config, or the right key and bad intentions."""

from contextlib import asynccontextmanager

import attrs
import pytest
import trio

from pairlock.common.errors import LinkError
from pairlock.common.units import PS_PER_S
from pairlock.crypto.keys import write_key
from pairlock.node.node import Key
from pairlock.transport import messages as m
from pairlock.transport.connection import Connection, WrongKey
from pairlock.transport.layouts import decode, encode
from pairlock.transport.ledger import WINDOW_MESSAGES
from pairlock.transport.waiting_room import SEATS
from tests.support.nodes import KEY, Wire, assert_complete, config, light, live, two_nodes, watched
from tests.transport.samples import ROW, ints

NEW_KEY = Key(bytes(range(100, 132)))


@asynccontextmanager
async def listening(side):
    wire = Wire()
    async with watched(config(side), source=live(light(100), side), accept=wire.accept) as listener:
        yield listener, wire
        await trio.sleep(2)
        listener.node.stop()


@pytest.mark.parametrize(
    ("dialler", "key", "cause"),
    [
        (config("a"), NEW_KEY, "wrong key"),
        (config("b"), KEY, 'both configs name the same side, "b"'),
        (config("a", shipper="b"), KEY, "disagree on link.shipper"),
    ],
)
async def test_a_misfit_is_told_why_and_the_listener_waits_on(autojump_clock, dialler, key, cause):
    async with listening("b") as (bob, wire):
        with pytest.raises(LinkError, match=cause):
            async with watched(dialler, source=live(light(100), "a"), key=key, connect=wire.connect):
                pass
        await greet(wire, "a")
        assert bob.node.status().link.connected
    assert cause in bob.faults()


async def greet(wire, side, key=KEY, **changes):
    connection = Connection(await wire.connect(), 5)
    await connection.dial(key)
    hello = m.Hello(side=side, shipper="a", token=bytes(16), peer_token=b"", received=0, session=0)
    await connection.send(encode(attrs.evolve(hello, **changes)))
    return connection, decode(await connection.receive())


async def refusal(connection):
    while not isinstance(message := decode(await connection.receive()), m.Refused):
        pass
    return message.reason


def times(*ticks, first_index=0):
    return m.Times(
        first_index=first_index, complete_ps=ticks[-1], resolution_ps=1, withheld=ints(), ticks=ints(*ticks)
    )


def matches(index_a, index_b):
    return m.Matches(index_a=ints(*index_a), index_b=ints(*index_b), residual_ps=ints(*index_a), withheld=0)


BEGIN = m.Begin(live=False, can_wait=False)


@pytest.mark.parametrize(
    ("victim", "script", "cause"),
    [
        ("b", [BEGIN, times(50, 60), times(40, first_index=2)], "times run backwards"),
        ("b", [BEGIN, times(50, 60), times(70, first_index=1)], "index 1, which is out of range"),
        ("b", [BEGIN, times(2**63 - 1)], "106 days"),
        ("b", [BEGIN, matches([1], [1])], "Matches message came out of turn"),
        ("b", [times(1)], "Times message came out of turn"),
        ("b", [m.Ping(float("nan"))], "NaN"),
        ("b", [m.Pong(float("inf"), 5)], "never sent"),
        ("b", [m.Ack(5)], "acknowledges message 5"),
        ("b", [m.RekeyDone()], "out of turn"),
        ("a", [matches([10**9], [1])], "out of range"),
        ("a", [matches([1], [-1])], "out of range"),
        ("a", [matches([1, 2], [7, 7])], "use an event twice"),
        ("a", [matches([1], [7]), matches([1], [8])], "paired before"),
        ("a", [matches([1, 2], [7])], "unequal length"),
        ("a", [m.Rows((attrs.evolve(ROW, frequency=float("nan")),))], "NaN"),
        ("a", [m.Rows((ROW, attrs.evolve(ROW, t_a_ps=0)))], "run backwards"),
        ("a", [m.Model("[" * 5000)], "model cannot be read"),
        ("a", [m.Model('{"version": 1, "frequency": NaN}')], "model cannot be read"),
    ],
)
async def test_nonsense_from_an_authenticated_peer_is_refused_by_name(autojump_clock, victim, script, cause):
    peer = "a" if victim == "b" else "b"
    async with listening(victim) as (listener, wire):
        connection, _ = await greet(wire, peer)
        await trio.sleep(1)
        for message in script:
            await connection.send(encode(message))
        assert cause in await refusal(connection)
        await trio.sleep(2)
        _, hello = await greet(wire, peer)
        assert hello.session == 1
    assert cause in listener.faults()


async def test_a_huge_length_is_refused(autojump_clock):
    async with listening("b") as (_, wire):
        connection, _ = await greet(wire, "a")
        await connection._write(connection.frames.sending.seal(b"\xff" * 4))
        assert "claims 4294967295 bytes" in await refusal(connection)


async def test_a_peer_that_ignores_the_window_is_refused(autojump_clock):
    async with listening("b") as (_, wire):
        connection, _ = await greet(wire, "a")
        await connection.send(encode(m.Begin(live=True, can_wait=False)))
        for _ in range(WINDOW_MESSAGES + 2):
            await connection.send(encode(times(1)))
        assert "more than the window" in await refusal(connection)


async def test_another_version_is_named_in_the_clear_and_under_seal(autojump_clock):
    async with listening("b") as (bob, wire):
        _, answer = await greet(wire, "a", version=2)
        assert "protocol version 2" in answer.reason
        stream = await wire.connect()
        await stream.send_all(b"pairlock\0\3")
        assert await stream.receive_some() == b"pairlock\0\1\1"
    assert "protocol version 3" in bob.faults()


async def test_a_peer_that_stays_connected_and_silent_is_dropped_within_seconds(autojump_clock):
    async with listening("b") as (bob, wire):
        await greet(wire, "a")
        await trio.sleep(5.1)
        assert bob.node.status().link.reason == "the other end was silent for 5 s"


async def test_a_second_node_with_the_key_does_not_displace_the_first(autojump_clock):
    simulation, wire = light(3), Wire()
    async with two_nodes(simulation, wire) as (alice, bob):
        await trio.sleep(1)
        _, answer = await greet(wire, "a")
        assert answer.kind == "busy"
    assert_complete(simulation, alice, bob)


async def test_idle_clients_neither_keep_the_peer_out_nor_fill_the_log(autojump_clock):
    simulation, wire = light(3), Wire()
    idle = [await wire.connect() for _ in range(5 * SEATS)]
    async with two_nodes(simulation, wire) as (alice, bob):
        await trio.sleep(0.01)
        assert bob.node.status().link.connected
        assert bob.node.status().link.rejected_clients > len(idle) - SEATS
    assert_complete(simulation, alice, bob)
    assert bob.faults().count("refused a client") <= 21


async def test_a_connection_is_rekeyed_on_its_timer_without_a_break(autojump_clock):
    simulation = light(5)
    async with two_nodes(simulation, rekey_ps=PS_PER_S) as (alice, bob):
        pass
    assert_complete(simulation, alice, bob)
    link = alice.node.status().link
    assert link.rekeys == bob.node.status().link.rekeys >= 2
    assert link.reconnections == 0


@pytest.mark.parametrize("first", ["a", "b"])
async def test_the_key_is_replaced_one_site_at_a_time_and_the_old_one_is_then_refused(autojump_clock, first):
    simulation, wire = light(9), Wire()
    async with two_nodes(simulation, wire) as (alice, bob):
        early, late = (alice, bob) if first == "a" else (bob, alice)
        await trio.sleep(1)
        early.node.replace_key(NEW_KEY.secret)
        await trio.sleep(2)
        await wire.cut()
        await trio.sleep(2)
        assert late.node.status().link.connected
        late.node.replace_key(NEW_KEY)
        await trio.sleep(2)
        with pytest.raises(WrongKey):
            await greet(wire, "a", KEY)
    assert_complete(simulation, alice, bob)
    assert alice.node.status().link.reconnections == 1


async def test_a_replaced_key_file_is_noticed_and_a_bad_one_is_not_taken(autojump_clock, tmp_path, caplog):
    path, wire, bobs = tmp_path / "link.key", Wire(), config("b")
    write_key(path, KEY)
    path.chmod(0o644)
    bobs = attrs.evolve(bobs, link=attrs.evolve(bobs.link, key=path))
    caplog.set_level("DEBUG")
    async with watched(bobs, source=live(light(100), "b"), key=None, accept=wire.accept) as bob:
        path.write_text(NEW_KEY.secret.hex()[:40])
        await trio.sleep(3)
        path.write_text(NEW_KEY.secret.hex())
        await trio.sleep(1.5)
        _, answer = await greet(wire, "a", NEW_KEY)
        assert isinstance(answer, m.Hello)
        bob.node.stop()
    assert bob.faults().count("chmod 600") == 2
    assert bob.faults().count("keeping the present key") == 1
    assert NEW_KEY.secret.hex()[:16] not in caplog.text
