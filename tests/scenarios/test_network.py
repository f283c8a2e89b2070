import numpy as np
import pytest
import trio
import trio.testing

from pairlock.scenarios import Cut, Flip, Network, Reflect, Reorder, Replay, Stall, Throttle
from pairlock.scenarios.network import FaultyNetwork
from tests.scenarios.samples import MS, S


async def connected(*faults, **settings):
    network = FaultyNetwork(Network(**settings), "bob", np.random.default_rng(0))
    arrivals = network.listen()
    alice, bob = await network.dial(), await arrivals.receive()
    for fault in faults:
        network.apply(fault)
    return network, alice, bob


async def everything(end):
    data = b""
    with trio.move_on_after(100):
        try:
            async for piece in end:
                data += piece
        except trio.BrokenResourceError:
            data += b"<reset>"
    return data


@pytest.mark.parametrize(
    ("fault", "at_bob", "at_alice"),
    [
        (Cut(at_ps=0), b"<reset>", b"<reset>"),
        (Cut(at_ps=0, after_bytes=4), b"abcd<reset>", b"<reset>"),
        (Flip(at_ps=0, after_bytes=3, bit=5), b"abcDefghi", b""),
        (Replay(at_ps=0), b"abcabcdefghi", b""),
        (Reorder(at_ps=0), b"defabcghi", b""),
        (Reflect(at_ps=0), b"abcdefghi", b"abc"),
        (Flip(at_ps=0, sender="bob"), b"abcdefghi", b""),
        (Stall(at_ps=0), b"", b""),
    ],
)
async def test_a_fault_does_just_what_it_says(fault, at_bob, at_alice, autojump_clock):
    _, alice, bob = await connected(fault)
    for frame in (b"abc", b"def", b"ghi"):
        await alice.send_all(frame)
    assert (await everything(bob), await everything(alice)) == (at_bob, at_alice)


@pytest.mark.parametrize(
    ("faults", "arrival_s"),
    [
        ((), 0.3),
        ((Stall(at_ps=0, duration_ps=4 * S),), 4),
        ((Throttle(at_ps=0, duration_ps=S, bytes_per_s=50),), 2.3),
    ],
)
async def test_data_arrives_when_it_should(faults, arrival_s, autojump_clock):
    _, alice, bob = await connected(*faults, delay_ps=300 * MS)
    sent_s = trio.current_time()
    await alice.send_all(bytes(100))
    await bob.receive_some()
    assert trio.current_time() - sent_s == pytest.approx(arrival_s)


async def test_jitter_keeps_the_order_and_a_full_window_holds_the_sender(autojump_clock):
    _, alice, bob = await connected(jitter_ps=50 * MS, window_bytes=100)
    with trio.move_on_after(10):
        for byte in range(200):
            await alice.send_all(bytes([byte]))
    assert await everything(bob) == bytes(range(100))


async def test_an_outage_refuses_connections_and_the_time_to_notice_is_measured(autojump_clock):
    network, alice, bob = await connected(Cut(at_ps=0, down_for_ps=5 * S))
    await alice.send_all(b"x")
    await alice.aclose()
    await trio.sleep(3)
    await bob.aclose()
    with pytest.raises(ConnectionRefusedError):
        await network.dial()
    await trio.sleep(2)
    await network.dial()
    assert network.notice_time_ps() == pytest.approx(3 * S)
