"""Keeps the run folder's blocking calls off the event loop, and closes the folder however the node ends."""

import threading
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

import trio

from pairlock.actors.recorder import GIVE_UP_AFTER_STALLS, RunBlocking
from pairlock.common.units import PS_PER_S
from pairlock.node.config import NodeConfig
from pairlock.node.errors import lone
from pairlock.runfolder.writer import RunWriter


def open_folder(config: NodeConfig) -> RunWriter | None:
    output = config.output
    if output.folder is None:
        return None
    return RunWriter.resume(
        output.folder,
        side=config.side,
        max_bytes=output.max_size_bytes,
        pair_file_s=output.pair_interval_ps / PS_PER_S,
        two_way=config.sync.two_way,
    )


async def run_inline(job: Callable[[], None]) -> None:
    await trio.lowlevel.checkpoint()
    job()


class _DiskThread:
    """One job at a time, even if the one before was left behind."""

    def __init__(self) -> None:
        self.busy_since_s: float | None = None
        self._turn = threading.Lock()

    async def run(self, job: Callable[[], None]) -> None:
        if self.busy_since_s is None:
            self.busy_since_s = trio.current_time()
        await trio.to_thread.run_sync(self._run_in_turn, job, abandon_on_cancel=True)

    def _run_in_turn(self, job: Callable[[], None]) -> None:
        with self._turn:
            try:
                job()
            finally:
                self.busy_since_s = None


@asynccontextmanager
async def closing_folder(
    writer: RunWriter | None, *, threads: bool, patience_s: float
) -> AsyncIterator[RunBlocking]:
    """The recorder closes the folder at a proper end. This does at any other, unless the disk hangs."""
    thread = _DiskThread()
    run_blocking = thread.run if threads else run_inline
    try:
        yield run_blocking
    except BaseException as group:
        if writer:
            error = lone(group)
            outcome = f"failed: {error}" if isinstance(error, Exception) else "interrupted"
            if threads:
                since_s = trio.current_time() if thread.busy_since_s is None else thread.busy_since_s
                with trio.CancelScope(deadline=since_s + GIVE_UP_AFTER_STALLS * patience_s, shield=True):
                    await thread.run(partial(writer.close, outcome))
            else:
                writer.close(outcome)
        raise
