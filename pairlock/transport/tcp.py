"""TCP as the source of a link's streams."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from pairlock.common.errors import LinkError

OpenStream = Callable[[], Awaitable[trio.abc.Stream]]

# The pause bounds the time that a flood of clients can take from the node.
_ACCEPT_PAUSE_S = 0.002
_BACKLOG = 128


@asynccontextmanager
async def listen(host: str, port: int) -> AsyncIterator[list[OpenStream]]:
    """Bind at once, and give a way to accept on each address that the host has."""
    try:
        listeners = await trio.open_tcp_listeners(port, host=host, backlog=_BACKLOG)
    except OSError as error:
        raise LinkError(f"cannot listen on {host}:{port}: {describe(error)}") from None
    try:
        yield [_paced(listener) for listener in listeners]
    finally:
        for listener in listeners:
            await trio.aclose_forcefully(listener)


def _paced(listener: trio.SocketListener) -> OpenStream:
    async def accept() -> trio.abc.Stream:
        await trio.sleep(_ACCEPT_PAUSE_S)
        return await listener.accept()

    return accept


def dialler(host: str, port: int) -> OpenStream:
    async def connect() -> trio.abc.Stream:
        try:
            stream = await trio.open_tcp_stream(host, port)
        except OSError as error:
            raise OSError(f"{host}:{port}: {describe(error)}") from None
        # Dialling a free local port for long enough ends in a socket that is connected to itself.
        if _is_own_echo(stream):
            await trio.aclose_forcefully(stream)
            raise OSError(f"{host}:{port}: nothing is listening")
        return stream

    return connect


def _is_own_echo(stream: trio.SocketStream) -> bool:
    host, port = stream.socket.getsockname()[:2]
    return peer_address(stream) == f"{host}:{port}"


def peer_address(stream: trio.abc.Stream) -> str | None:
    try:
        address = stream.socket.getpeername() if isinstance(stream, trio.SocketStream) else None
    except OSError:
        return None
    return f"{address[0]}:{address[1]}" if isinstance(address, tuple) else None


def describe(error: BaseException) -> str:
    """The system's own words, which trio wraps when it has tried several addresses."""
    while cause := error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__:
        error = cause
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.rpartition("): ")[2]
    return str(error) or type(error).__name__
