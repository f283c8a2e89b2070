"""A whole node, inside a host's trio program."""

import logging
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from types import UnionType
from typing import Any

import attrs
import trio

from pairlock.actors.clock_model_holder import unread_loss
from pairlock.actors.mail import waiting
from pairlock.actors.messages import Fault, PairBlock, Record, SessionBegan
from pairlock.actors.source import Source
from pairlock.actors.synchronizer.actor import RunWork
from pairlock.common.errors import InputError
from pairlock.common.platform.memory import release_freed_memory
from pairlock.crypto.keys import Key, read_key
from pairlock.node.config import NodeConfig
from pairlock.node.errors import lone, ungrouped
from pairlock.node.folder import closing_folder, open_folder, run_inline
from pairlock.node.sources import HostSource, open_node_source
from pairlock.node.status import Status
from pairlock.node.wiring import STALL_S, Surroundings, Wiring
from pairlock.offline.range_file import with_range_read
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.model import ClockModel
from pairlock.sync.results import StateChanged
from pairlock.sync.states import State
from pairlock.sync.work import Work
from pairlock.timetags.model.reports import CounterRestarted, TaggerAbsent, TaggerBack
from pairlock.transport import tcp
from pairlock.transport.tcp import OpenStream

__all__ = [
    "CounterRestarted",
    "Fault",
    "Key",
    "Node",
    "PairBlock",
    "Record",
    "SessionBegan",
    "Source",
    "TaggerAbsent",
    "TaggerBack",
    "open_node",
]

_log = logging.getLogger("pairlock.node")

# A quicker one would only have to fetch the same pages again a second later.
_LARGE_SEARCH_S = 0.25


class Node:
    """A running node. `open_node` makes it.

    Each stream starts at the moment it is asked for, and ends when the node does.
    """

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._ended = trio.Event()
        self._failure: BaseException | None = None
        self._lossless: list[trio.MemoryReceiveChannel[Any]] = []

    @property
    def state(self) -> State:
        return self._wiring.desk.held().state

    @property
    def model(self) -> ClockModel | None:
        """The clock relation for now, while tracking or in holdover."""
        return self._wiring.desk.held().model

    def status(self) -> Status:
        return self._wiring.desk.status()

    def pairs(self) -> trio.MemoryReceiveChannel[PairBlock]:
        """Every pair. A reader that falls behind holds both nodes up, so close the stream if you stop."""
        return self._lossless_stream(PairBlock)

    def states(self) -> trio.MemoryReceiveChannel[StateChanged]:
        """Changes of state. A reader that falls far behind loses the oldest, and holds nothing up."""
        return self._wiring.subscribe(StateChanged, is_lossless=False)

    def records(self) -> trio.MemoryReceiveChannel[Record]:
        """All that goes into the run folder, and each new clock model. It holds the nodes up like `pairs`."""
        return self._lossless_stream(Record)

    def replace_key(self, key: Key | bytes) -> None:
        """The link moves to this key, without a break, once the peer has it too."""
        self._wiring.replace_key(_as_key(key))

    def stop(self) -> None:
        """Stop reading, and finish with the peer so that both end with the same pairs. Returns at once."""
        self._wiring.stop()

    async def wait(self) -> None:
        """Until the node has ended: at the end of its source, after `stop`, or by a failure."""
        await self._ended.wait()

    def _lossless_stream(self, kind: type | UnionType) -> trio.MemoryReceiveChannel[Any]:
        stream = self._wiring.subscribe(kind, is_lossless=True)
        self._lossless = [*(one for one in self._lossless if one.statistics().open_receive_channels), stream]
        return stream

    async def _run(self, outside: Surroundings, block: trio.CancelScope) -> None:
        """After a failure the host keeps its block for as long as it goes on reading."""
        try:
            self._failure = await self._wiring.run(outside)
        except Exception as crash:
            self._failure = lone(crash)
        finally:
            self._ended.set()
        if self._failure:
            unread = None
            while unread != self._count_unread():
                unread = self._count_unread()
                await trio.sleep(STALL_S)
            block.cancel()

    def _count_unread(self) -> int:
        return sum(stream.statistics().current_buffer_used for stream in self._lossless)

    def _count_lost(self, unread: list[Record]) -> None:
        for record in unread:
            self._wiring.reporter.count(*unread_loss(record))
        if pairs := sum(record.index_a.size for record in unread if isinstance(record, PairBlock)):
            _log.warning("the node failed with %d pairs that the host program had not read", pairs)


@asynccontextmanager
async def open_node(
    config: NodeConfig,
    *,
    source: HostSource | None = None,
    key: Key | bytes | None = None,
    connect: OpenStream | None = None,
    accept: OpenStream | None = None,
    writer: RunWriter | None = None,
    threads: bool = True,
    run_work: RunWork | None = None,
) -> AsyncIterator[Node]:
    """Run a node for the length of the block. Leaving the block stops it cleanly.

    `source`, `key` and `writer` stand in for what the config names. So do `connect` and `accept`, of
    which one node has each: they give a new trio stream to the peer whenever one is needed.
    With `threads=False`, searches and writes run on the event loop, as virtual time requires.
    `run_work` decides where a search runs instead.

    A failure comes out of the block as `InputError`, `NoLockError` or `LinkError`. The streams end and
    `wait` returns first, and a block that stays on without reading is cancelled.
    """
    with ungrouped():
        async with AsyncExitStack() as stack:
            first_key, connect = _initial_key(config, key), _way_to_dial(config, connect, accept)
            config = attrs.evolve(config, sync=with_range_read(config.sync))
            writer = writer or open_folder(config)
            run_blocking = await stack.enter_async_context(
                closing_folder(writer, threads=threads, patience_s=STALL_S)
            )
            accepts = [accept] if accept else []
            if not (connect or accept) and (address := config.link.listen):
                accepts = await stack.enter_async_context(tcp.listen(address.host, address.port))
            wiring = Wiring(config, has_folder=writer is not None)
            stack.callback(wiring.desk.catch_up)  # A source may have last words.
            outside = Surroundings(
                source=await stack.enter_async_context(open_node_source(config, source, wiring.reporter)),
                key=first_key,
                watches_key_file=key is None,
                connect=connect,
                accepts=accepts,
                writer=writer,
                first_session=writer.next_session if writer else 0,
                run_work=run_work or (_search_in_a_thread if threads else _search_inline),
                run_blocking=run_blocking,
            )
            node = Node(wiring)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(node._run, outside, nursery.cancel_scope)
                yield node
                wiring.stop(waits_for_host=False)
                await node.wait()
                nursery.cancel_scope.cancel()
            if node._failure:
                node._count_lost([record for stream in node._lossless for record in waiting(stream)])
                raise node._failure


def _as_key(key: Key | bytes) -> Key:
    return key if isinstance(key, Key) else Key(key)


def _initial_key(config: NodeConfig, key: Key | bytes | None) -> Key:
    if key is not None:
        return _as_key(key)
    if config.link.key is None:
        raise InputError("the node has no key: set link.key in the config, or pass key=")
    return read_key(config.link.key)


def _way_to_dial(
    config: NodeConfig, connect: OpenStream | None, accept: OpenStream | None
) -> OpenStream | None:
    if connect and accept:
        raise InputError("pass connect= to one node and accept= to the other, not both to one")
    if connect or accept or config.link.listen:
        return connect
    if config.link.connect is None:
        raise InputError(
            "the node has no way to its peer: set link.listen or link.connect, or pass accept= or connect="
        )
    return tcp.dialler(config.link.connect.host, config.link.connect.port)


async def _search_in_a_thread(work: Work) -> None:
    def search() -> None:
        started_s = time.monotonic()
        work.run()
        if time.monotonic() - started_s > _LARGE_SEARCH_S:
            release_freed_memory()

    await trio.to_thread.run_sync(search, abandon_on_cancel=True)


async def _search_inline(work: Work) -> None:
    await run_inline(work.run)
