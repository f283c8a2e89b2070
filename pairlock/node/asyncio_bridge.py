"""Lets a node's trio thread use a host's asyncio objects, which are touched only on their own loop."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

import trio

from pairlock.transport.tcp import OpenStream

OpenAsyncioStreams = Callable[[], Awaitable[tuple[asyncio.StreamReader, asyncio.StreamWriter]]]

_T = TypeVar("_T")
_RECEIVE_BYTES = 2**18


class HostLoop:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[Any]] = set()

    def soon(self, job: Callable[[], object]) -> None:
        """From any thread. A loop that has closed has no more use for it."""
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(job)

    async def run(self, job: Callable[[], Awaitable[_T]]) -> _T:
        """Awaited in trio. Cancelling it cancels the job."""
        token, has_ended = trio.lowlevel.current_trio_token(), trio.Event()

        async def tracked() -> _T:
            task = asyncio.current_task()
            assert task
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            return await job()

        def wake(_: Future[_T]) -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(has_ended.set)

        future = asyncio.run_coroutine_threadsafe(tracked(), self._loop)
        future.add_done_callback(wake)
        try:
            await has_ended.wait()
        finally:
            future.cancel()
        if future.cancelled():
            # The host is cancelling all of its tasks, and the node's turn will come.
            await trio.sleep_forever()
        return future.result()

    async def settle(self) -> None:
        """Awaited in asyncio, so that no job's clean-up outlasts the node."""
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def items(self, iterable: AsyncIterable[_T]) -> AsyncIterator[_T]:
        """Each is fetched only once the one before has been used, so a source may reuse its arrays."""
        iterator = aiter(iterable)

        async def next_if_any() -> list[_T]:
            async for item in iterator:
                return [item]
            return []

        while taken := await self.run(next_if_any):
            yield taken[0]

    def opener(self, open_streams: OpenAsyncioStreams | None) -> OpenStream | None:
        if open_streams is None:
            return None

        async def open_stream() -> trio.abc.Stream:
            return _BridgedStream(self, *await self.run(open_streams))

        return open_stream


class _BridgedStream(trio.abc.Stream):
    def __init__(self, loop: HostLoop, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._loop = loop
        self._reader = reader
        self._writer = writer

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        copy = bytes(data)

        async def send() -> None:
            self._writer.write(copy)
            await self._writer.drain()

        await self._run(send)

    async def wait_send_all_might_not_block(self) -> None:
        await self._run(self._writer.drain)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        return await self._run(lambda: self._reader.read(max_bytes or _RECEIVE_BYTES))

    async def aclose(self) -> None:
        self._loop.soon(self._writer.close)
        await trio.lowlevel.checkpoint()

    async def _run(self, job: Callable[[], Awaitable[_T]]) -> _T:
        try:
            return await self._loop.run(job)
        except OSError as error:
            raise trio.BrokenResourceError(str(error)) from error
