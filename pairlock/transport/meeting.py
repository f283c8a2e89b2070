"""The first sealed frames of a connection: who the two nodes are, and what both understand.

A node of protocol 1 refuses any tag or field that it does not know. So a newer one shows itself by a mark in
its token, which to the older is as random as any. The mark travels sealed, where nobody can take it off.

dialler -> Hello
listener -> Understands, if that token is marked
dialler -> Understands, in answer
listener -> Hello
"""

import hashlib
import secrets
from typing import NamedTuple

from pairlock.transport.connection import Connection
from pairlock.transport.errors import Broken, Mismatch, PeerProtocolError
from pairlock.transport.features import PROTOCOL_1, Feature, Features, shared_with
from pairlock.transport.layouts import decode, encode
from pairlock.transport.messages import Hello, Message, Refused, Understands, out_of_turn

_TOKEN_BYTES = 16
_RANDOM_BYTES = 10
_MAX_SESSION = 2**31
_UNDERSTOOD = encode(Understands(tuple(feature.value for feature in Feature)))


class Meeting(NamedTuple):
    hello: Hello
    features: Features


def new_token() -> bytes:
    return marked(secrets.token_bytes(_RANDOM_BYTES))


def marked(start: bytes) -> bytes:
    return (start + hashlib.sha256(b"pairlock understands" + start).digest())[:_TOKEN_BYTES]


async def meet_listener(connection: Connection, own: Hello) -> Meeting:
    await connection.send(encode(own))
    message, features = await _receive(connection), PROTOCOL_1
    if isinstance(message, Understands):
        features = shared_with(message.features)
        await connection.send(_UNDERSTOOD)
        message = await _receive(connection)
    return Meeting(_fitting(message, own), features)


async def meet_dialler(connection: Connection, own: Hello) -> Meeting:
    """Leaves it to the caller to send a `Hello`, once it knows the session."""
    hello = _fitting(await _receive(connection), own)
    if hello.token != marked(hello.token[:_RANDOM_BYTES]):
        return Meeting(hello, PROTOCOL_1)
    await connection.send(_UNDERSTOOD)
    if not isinstance(answer := await _receive(connection), Understands):
        raise out_of_turn(answer)
    return Meeting(hello, shared_with(answer.features))


async def _receive(connection: Connection) -> Message:
    if isinstance(message := decode(await connection.receive()), Refused):
        raise Mismatch(message.reason) if message.kind == "mismatch" else Broken(message.reason)
    return message


def _fitting(hello: Message, own: Hello) -> Hello:
    if not isinstance(hello, Hello):
        raise out_of_turn(hello)
    if not 0 <= hello.session < _MAX_SESSION or len(hello.token) != _TOKEN_BYTES:
        raise PeerProtocolError("its session number or its token is out of range")
    if hello.side == own.side:
        raise Mismatch(f'both configs name the same side, "{own.side}"; one must be "a" and the other "b"')
    if hello.shipper != own.shipper:
        raise Mismatch("the configs disagree on link.shipper; both must name the same side there")
    return hello
