"""Clients that are not the peer, and a peer that lies."""

import math
from collections import deque
from contextlib import suppress

import attrs
import numpy as np
import trio

from pairlock.common.errors import LinkError
from pairlock.common.units import PS_PER_S
from pairlock.crypto.keys import Key, KeyRing
from pairlock.scenarios.faults import Conduct, Lie
from pairlock.scenarios.network import FaultyNetwork
from pairlock.scenarios.streams import StreamEnd, connection
from pairlock.transport.connection import Connection
from pairlock.transport.features import PROTOCOL_2
from pairlock.transport.layouts import decode, encode
from pairlock.transport.messages import Hello, Matches, Message, Rows, Times

_LONGEST_JUNK_BYTES = 4096
_LARGEST_LENGTH = b"\xff" * 4


async def stray(network: FaultyNetwork, conduct: Conduct, rng: np.random.Generator) -> None:
    """Misbehaves once, then holds the connection open for as long as the listener lets it."""
    with suppress(OSError, LinkError, trio.BrokenResourceError):
        end, _ = await network.open_connection()
        async with end:
            match conduct:
                case "wrong-key":
                    await Connection(end, math.inf).dial(Key(rng.bytes(32)))
                case "junk":
                    await end.send_all(rng.bytes(int(rng.integers(1, _LONGEST_JUNK_BYTES))))
                case "replay":
                    await end.send_all(b"".join(network.opening))
            async for _ in end:
                pass


class Forger:
    """Holds the key, and relays a connection so that one message on it can be replaced by a lie."""

    def __init__(self, network: FaultyNetwork, key: Key, nursery: trio.Nursery) -> None:
        self._network = network
        self._key = key
        self._nursery = nursery
        self._lies: deque[Lie] = deque()

    def tell(self, lie: Lie) -> None:
        self._lies.append(lie)
        # The relay can only join a connection at its handshake.
        self._network.reset_calls()

    async def dial(self) -> StreamEnd:
        to_listener = await self._network.dial()
        if not self._lies:
            return to_listener
        for_dialler, to_dialler = connection(self._network)
        self._nursery.start_soon(self._relay, to_dialler, to_listener)
        return for_dialler

    async def _relay(self, to_dialler: StreamEnd, to_listener: StreamEnd) -> None:
        ends = (to_dialler, to_listener)
        dialler, listener = (Connection(end, math.inf) for end in ends)
        async with to_dialler, to_listener, trio.open_nursery() as nursery:
            with suppress(LinkError):
                await dialler.answer(KeyRing(self._key))
                await listener.dial(self._key)
                nursery.start_soon(self._pass_on, dialler, listener, to_listener, nursery.cancel_scope)
                nursery.start_soon(self._pass_on, listener, dialler, to_dialler, nursery.cancel_scope)

    async def _pass_on(
        self, source: Connection, target: Connection, end: StreamEnd, relay: trio.CancelScope
    ) -> None:
        with suppress(LinkError):
            while True:
                plaintext = await source.receive()
                lie = self._lies[0] if self._lies else None
                if lie == "huge-length" and isinstance(decode(plaintext), Times):
                    self._lies.popleft()
                    end.write(target.frames.sending.seal(_LARGEST_LENGTH))
                elif lie and (forged := _forge(lie, decode(plaintext))):
                    self._lies.popleft()
                    await target.send(encode(forged, PROTOCOL_2))
                else:
                    await target.send(plaintext)
        relay.cancel()


def _forge(lie: Lie, message: Message) -> Message | None:
    match lie, message:
        case "times-backwards", Times() if message.ticks.size:
            return attrs.evolve(message, ticks=message.ticks - PS_PER_S // message.resolution_ps)
        case "nan", Rows(rows=(first, *_)):
            return Rows((attrs.evolve(first, frequency=math.nan),))
        case "index-out-of-range", Matches() if message.index_a.size:
            return attrs.evolve(message, index_a=message.index_a + 2**40, index_b=message.index_b + 2**40)
        case "other-version", Hello():
            return attrs.evolve(message, version=message.version + 1)
    return None
