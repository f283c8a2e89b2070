"""A whole node, inside a host's asyncio program.

The node runs under trio in a thread of its own. So a program may hold several, any event loop will do, and
a host that keeps its loop busy does not make the link time out.
"""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Generic, Self, TypeVar

import attrs
import trio

from pairlock.actors.messages import PairBlock, Record
from pairlock.actors.source import Source
from pairlock.crypto.keys import Key
from pairlock.node.asyncio_bridge import HostLoop, OpenAsyncioStreams
from pairlock.node.config import NodeConfig
from pairlock.node.node import Node, open_node
from pairlock.node.node_thread import NodeThread
from pairlock.node.sources import HostSource
from pairlock.node.status import Status
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.model import ClockModel
from pairlock.sync.results import StateChanged
from pairlock.sync.states import State

__all__ = ["AsyncioNode", "AsyncioStream", "open_asyncio_node"]

_T = TypeVar("_T")


class AsyncioStream(Generic[_T]):
    """Use `async for`, in one task at a time. A wait that is cancelled loses nothing."""

    def __init__(self, thread: NodeThread, channel: trio.MemoryReceiveChannel[_T]) -> None:
        self._thread = thread
        self._channel = channel
        self._next: Future[list[_T]] | None = None
        self._is_closed = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> _T:
        self._next = asked = self._next or self._thread.receive(self._channel)
        taken = await _result(asked)
        if self._next is not asked:
            raise RuntimeError("two tasks are reading one stream; ask the node for a stream each")
        self._next = None
        if not taken:
            raise StopAsyncIteration
        return taken[0]

    def close(self) -> None:
        """A stream that is closed no longer holds the nodes up."""
        self._is_closed = True
        self._thread.soon(self._channel.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _take_fetched(self) -> list[_T]:
        asked, self._next = self._next, None
        return asked.result() if asked else []


class AsyncioNode:
    """A running node. `open_asyncio_node` makes it. Each member does what `Node`'s does."""

    def __init__(self, thread: NodeThread, node: Node) -> None:
        self._thread = thread
        self._node = node
        self._lossless: list[AsyncioStream[Any]] = []

    @property
    def state(self) -> State:
        return self._thread.call(lambda: self._node.state)

    @property
    def model(self) -> ClockModel | None:
        return self._thread.call(lambda: self._node.model)

    def status(self) -> Status:
        return self._thread.call(self._node.status)

    def pairs(self) -> AsyncioStream[PairBlock]:
        return self._lossless_stream(self._node.pairs)

    def states(self) -> AsyncioStream[StateChanged]:
        return AsyncioStream(self._thread, self._thread.call(self._node.states))

    def records(self) -> AsyncioStream[Record]:
        return self._lossless_stream(self._node.records)

    def replace_key(self, key: Key | bytes) -> None:
        self._thread.call(partial(self._node.replace_key, key))

    def stop(self) -> None:
        self._thread.soon(self._node.stop)

    async def wait(self) -> None:
        await _result(self._thread.ended)

    def _lossless_stream(self, ask: Callable[[], trio.MemoryReceiveChannel[_T]]) -> AsyncioStream[_T]:
        stream = AsyncioStream(self._thread, self._thread.call(ask))
        self._lossless = [*(one for one in self._lossless if not one._is_closed), stream]
        return stream


@asynccontextmanager
async def open_asyncio_node(
    config: NodeConfig,
    *,
    source: HostSource | None = None,
    key: Key | bytes | None = None,
    connect: OpenAsyncioStreams | None = None,
    accept: OpenAsyncioStreams | None = None,
    writer: RunWriter | None = None,
) -> AsyncIterator[AsyncioNode]:
    """`open_node` for asyncio. An async `source` runs on the caller's loop, as do `connect` and `accept`.

    Those two give a new `(StreamReader, StreamWriter)` to the peer whenever one is needed.
    """
    loop, host = HostLoop(), asyncio.current_task()
    assert host
    if isinstance(source, Source):
        source = attrs.evolve(source, blocks=loop.items(source.blocks))
    elif isinstance(source, AsyncIterable):
        source = loop.items(source)
    ways = loop.opener(connect), loop.opener(accept)
    thread = NodeThread(
        partial(open_node, config, source=source, key=key, connect=ways[0], accept=ways[1], writer=writer)
    )
    is_inside = was_interrupted = False

    def interrupt() -> None:
        nonlocal was_interrupted
        if is_inside:
            was_interrupted = host.cancel()

    node = None
    host_error: BaseException | None = None
    try:
        if opened := await _result(thread.opened):
            node, is_inside = AsyncioNode(thread, opened), True
            thread.closed.add_done_callback(lambda _: loop.soon(interrupt))
            loop.soon(thread.begin)
            yield node
    except BaseException as error:
        host_error = error
    is_inside = False
    if was_interrupted and not host.uncancel() and isinstance(host_error, asyncio.CancelledError):
        host_error = None
    thread.leave(host_error)
    while not thread.closed.done():
        try:
            await _result(thread.closed)
        except asyncio.CancelledError as error:
            host_error = error
            thread.leave(error)
    await loop.settle()
    if (failure := thread.closed.result()) and node:
        node._node._count_lost([record for stream in node._lossless for record in stream._take_fetched()])
    if ending := host_error or failure:
        raise ending


async def _result(future: Future[_T]) -> _T:
    """Cancelling the wait leaves the future as it is."""
    return await asyncio.shield(asyncio.wrap_future(future))
