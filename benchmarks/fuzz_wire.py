"""Throws damaged input at everything that reads the wire. Any error but a named refusal ends it.

Two targets are whole nodes: a peer with the right key replays a real session, with one message damaged.
"""

import argparse
import logging
import random
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from unittest import mock

import attrs
import numpy as np
import trio
import trio.testing

from pairlock.common.errors import InputError, LinkError, NoLockError
from pairlock.crypto.cipher import MAX_PLAINTEXT_BYTES
from pairlock.crypto.keys import KeyRing, parse_key
from pairlock.transport import elias_fano
from pairlock.transport import messages as m
from pairlock.transport.connection import PREAMBLE, Connection
from pairlock.transport.features import PROTOCOL_1, PROTOCOL_2, Feature
from pairlock.transport.layouts import decode, encode
from pairlock.transport.meeting import new_token
from tests.support.nodes import KEY, Wire, config, light, live, two_nodes, watched
from tests.transport.samples import NEWER_SAMPLES, SAMPLES

EXTREMES = [0, 1, -1, 2**31, 2**53, 2**62, 2**63 - 1, -(2**62), -(2**63)]
ENCODED = [encode(sample, features) for sample in SAMPLES for features in (PROTOCOL_1, PROTOCOL_2)]
ENCODED += [encode(sample, PROTOCOL_2) for sample in NEWER_SAMPLES]
LIGHT = light(2, pairs_per_s=500, singles_per_s=800)


def damaged(data: bytes, chance: random.Random) -> bytes:
    changed = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 5])):
        place = chance.randrange(min(len(changed), chance.choice([40, 10**6])) + 1)
        new = chance.choice([chance.randbytes(1), chance.randbytes(8), b"", b"\xff" * 9, bytes(4)])
        changed[place : place + chance.choice([0, len(new), len(new), 3])] = new
    return bytes(changed[:MAX_PLAINTEXT_BYTES])


def with_an_extreme_field(value: object, chance: random.Random) -> object:
    """Stays well-formed, so that it gets past the decoder."""
    if attrs.has(type(value)) and (
        names := [field.name for field in attrs.fields(type(value)) if field.init]
    ):
        name = chance.choice(names)
        return attrs.evolve(value, **{name: with_an_extreme_field(getattr(value, name), chance)})
    if isinstance(value, tuple):
        return tuple(with_an_extreme_field(item, chance) for item in value)
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return chance.choice(EXTREMES)
    if isinstance(value, float):
        return chance.choice([0.0, -1.0, 1e308, -1e308, np.inf, -np.inf, 5e-324])
    if isinstance(value, np.ndarray):
        return chance.choice([value[:0], value[:1], value * 0, value + 2**50, value - 2**50])
    return value


def fuzz_messages(chance: random.Random) -> None:
    decode(damaged(chance.choice(ENCODED), chance))


def fuzz_times(chance: random.Random) -> None:
    values = sorted(chance.getrandbits(chance.choice([4, 20, 62])) for _ in range(chance.randrange(20)))
    decoded = elias_fano.decode(damaged(elias_fano.encode(np.array(values, np.int64)), chance)).tolist()
    assert decoded == sorted(decoded)


def fuzz_keys(chance: random.Random) -> None:
    parse_key(
        damaged(f"pairlock-key-1 {KEY.secret.hex()}\n".encode(chance.choice(["ascii", "utf-16"])), chance)
    )


def on_virtual_time(main: Callable[[], object]) -> None:
    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


def fuzz_handshake(chance: random.Random) -> None:
    async def main() -> None:
        near, far = trio.testing.memory_stream_pair()
        await far.send_all(damaged(PREAMBLE + chance.choice([b"", b"\0"]) + chance.randbytes(48), chance))
        connection = Connection(near, 1)
        await (connection.dial(KEY) if chance.random() < 0.5 else connection.answer(KeyRing(KEY)))
        raise AssertionError("junk passed for a handshake")

    on_virtual_time(main)


@cache
def real_session() -> list[m.Message]:
    sent, send = [], Connection.send

    async def tap(connection: Connection, data: bytes, **options: object) -> None:
        sent.append(decode(data))
        await send(connection, data, **options)

    async def main() -> None:
        async with two_nodes(LIGHT):
            pass

    with mock.patch.object(Connection, "send", tap):
        on_virtual_time(main)
    return sent


def fuzz_node(side: str, chance: random.Random) -> None:
    kinds = m.ShipperMessage if side == "b" else m.SolverMessage
    messages = [message for message in real_session() if isinstance(message, kinds | m.TaggerCondition)]
    # This light has neither markers nor earlier sessions.
    messages[2:2] = [
        sample
        for sample in NEWER_SAMPLES
        if isinstance(sample, m.EarlierSessions) or (side == "b" and isinstance(sample, m.MarkerTimes))
    ]
    kind = chance.choice(sorted({type(message) for message in messages}, key=str))
    victim = chance.choice([place for place, message in enumerate(messages) if isinstance(message, kind)])
    script = [encode(message, PROTOCOL_2) for message in messages]
    is_subtle = chance.random() < 0.7
    script[victim] = (
        encode(with_an_extreme_field(messages[victim], chance), PROTOCOL_2)
        if is_subtle
        else damaged(script[victim], chance)
    )
    hello = m.Hello(
        side="a" if side == "b" else "b",
        shipper="a",
        token=new_token(),
        peer_token=b"",
        received=0,
        session=0,
    )
    # Damaged times may leave nothing to find, and the long search for it is not what is tested here.
    node_config = attrs.evolve(config(side), sync=attrs.evolve(config(side).sync, method="paper"))

    async def main() -> None:
        wire = Wire()
        with suppress(LinkError, NoLockError):
            async with watched(node_config, source=live(LIGHT, side), accept=wire.accept) as site:
                with suppress(LinkError):
                    connection = Connection(await wire.connect(), 5)
                    await connection.dial(KEY)
                    await connection.send(encode(hello))
                    await connection.send(encode(m.Understands(tuple(Feature))))
                    await trio.sleep(2.1)
                    for data in script:
                        await connection.send(data)
                        await trio.sleep(0.001)
                        site.node.status()
                site.node.stop()

    on_virtual_time(main)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seconds", type=float, default=100, help="for all targets together")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logging.disable()
    warnings.simplefilter("error")
    targets = {
        "Messages": (fuzz_messages, (LinkError,)),
        "Elias-Fano": (fuzz_times, (LinkError,)),
        "Key file": (fuzz_keys, (InputError,)),
        "Handshake": (fuzz_handshake, (LinkError,)),
        "Solver node": (partial(fuzz_node, "b"), ()),
        "Shipper node": (partial(fuzz_node, "a"), ()),
    }
    print("| Target | Inputs | Slowest, CPU s |\n|---|---|---|")
    for name, (target, refusals) in targets.items():
        deadline_s = time.monotonic() + (6 if options.quick else options.seconds) / len(targets)
        count, slowest_s = 0, 0.0
        while time.monotonic() < deadline_s:
            count, began_s = count + 1, time.process_time()
            try:
                with suppress(*refusals):
                    target(random.Random(f"{options.seed} {count}"))
            except BaseException as error:
                error.add_note(f"{name}: input {count} of seed {options.seed}")
                raise
            slowest_s = max(slowest_s, time.process_time() - began_s)
        print(f"| {name} | {count:,} | {slowest_s:.3f} |", flush=True)


if __name__ == "__main__":
    main()
