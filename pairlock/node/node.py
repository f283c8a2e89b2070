"""A whole node, inside a host's trio program."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from functools import partial

import trio

from pairlock.actors.journal import Journal
from pairlock.actors.messages import Fault, PairBlock, Record, SessionBegan
from pairlock.actors.site import RunWork
from pairlock.actors.source import Source
from pairlock.common.errors import InputError, PairlockError
from pairlock.common.units import PS_PER_S
from pairlock.crypto.keys import Key, KeyRing, read_key
from pairlock.node.config import NodeConfig
from pairlock.node.sources import HostSource, open_node_source
from pairlock.node.status import Status
from pairlock.node.wiring import Surroundings, Wiring
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.model import ClockModel
from pairlock.sync.results import StateChanged
from pairlock.sync.states import State
from pairlock.sync.work import Work
from pairlock.transport import tcp
from pairlock.transport.tcp import OpenStream

__all__ = ["Fault", "Key", "Node", "PairBlock", "Record", "SessionBegan", "Source", "open_node"]


class Node:
    """A running node. `open_node` makes it.

    Each stream starts at the moment it is asked for, and ends when the node does.
    """

    def __init__(self, wiring: Wiring, keys: KeyRing, ended: trio.Event) -> None:
        self._wiring = wiring
        self._keys = keys
        self._ended = ended

    @property
    def state(self) -> State:
        return self._wiring.holder.state

    @property
    def model(self) -> ClockModel | None:
        """The clock relation for now, while tracking or in holdover."""
        return self._wiring.holder.model

    def status(self) -> Status:
        return self._wiring.status()

    def pairs(self) -> trio.MemoryReceiveChannel[PairBlock]:
        """Every pair. A reader that falls behind holds both nodes up, so close the stream if you stop."""
        return self._wiring.holder.subscribe(PairBlock, is_lossless=True)

    def states(self) -> trio.MemoryReceiveChannel[StateChanged]:
        """Changes of state. A reader that falls far behind loses the oldest, and holds nothing up."""
        return self._wiring.holder.subscribe(StateChanged, is_lossless=False)

    def records(self) -> trio.MemoryReceiveChannel[Record]:
        """All that goes into the run folder, and each new clock model. It holds the nodes up like `pairs`."""
        return self._wiring.holder.subscribe(Record, is_lossless=True)

    def replace_key(self, key: Key | bytes) -> None:
        """The link moves to this key, without a break, once the peer has it too."""
        self._keys.newest = _as_key(key)

    def stop(self) -> None:
        """Stop reading, and finish with the peer so that both end with the same pairs. Returns at once."""
        self._wiring.stop()

    async def wait(self) -> None:
        """Until the node has ended, at the end of its source or after `stop`."""
        await self._ended.wait()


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

    A failure comes out of the block as `InputError`, `NoLockError` or `LinkError`.
    """
    with _ungrouped():
        async with AsyncExitStack() as stack:
            journal, keys, ended = Journal(), KeyRing(_initial_key(config, key)), trio.Event()
            connect = _way_to_dial(config, connect, accept)
            if writer := writer or _open_folder(config):
                stack.enter_context(writer)
                stack.enter_context(_ungrouped())  # The summary quotes the error.
            accepts = [accept] if accept else []
            if not (connect or accept) and (address := config.link.listen):
                accepts = await stack.enter_async_context(tcp.listen(address.host, address.port))
            outside = Surroundings(
                source=await stack.enter_async_context(open_node_source(config, source, journal)),
                keys=keys,
                watches_key_file=key is None,
                connect=connect,
                accepts=accepts,
                writer=writer,
                journal=journal,
                run_work=run_work or (_search_in_a_thread if threads else _search_inline),
                run_blocking=trio.to_thread.run_sync if threads else _inline,
            )
            wiring = Wiring(config, outside)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_supervise, wiring, outside, ended)
                yield Node(wiring, keys, ended)
                wiring.stop()
                wiring.holder.stop_waiting_for_readers()


async def _supervise(wiring: Wiring, outside: Surroundings, ended: trio.Event) -> None:
    error = await wiring.run()
    if writer := outside.writer:
        await outside.run_blocking(partial(writer.close, f"failed: {error}" if error else "finished"))
        if writer.fault and (lost := writer.dropped.get("pairs_not_written")):
            error = error or PairlockError(f"{writer.fault}; {lost} pairs were lost")
    if error:
        raise error
    ended.set()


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


def _open_folder(config: NodeConfig) -> RunWriter | None:
    output = config.output
    if output.folder is None:
        return None
    return RunWriter.resume(
        output.folder,
        side=config.side,
        max_bytes=output.max_size_bytes,
        pair_file_s=output.pair_interval_ps / PS_PER_S,
    )


async def _search_in_a_thread(work: Work) -> None:
    await trio.to_thread.run_sync(work.run, abandon_on_cancel=True)


async def _search_inline(work: Work) -> None:
    await _inline(work.run)


async def _inline(job: Callable[[], None]) -> None:
    await trio.lowlevel.checkpoint()
    job()


@contextmanager
def _ungrouped() -> Iterator[None]:
    """The nurseries in here are no business of the host's, so a lone exception comes out as itself."""
    try:
        yield
    except BaseExceptionGroup as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
            error = error.exceptions[0]
        raise error from error.__cause__
