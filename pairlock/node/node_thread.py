"""A node under trio in a thread of its own, for a host that has another event loop."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from queue import SimpleQueue
from typing import TypeVar

import trio

from pairlock.node.node import Node

_T = TypeVar("_T")


class _HostFailed(Exception):
    """Stands for the host's own exception in the node's thread, so that the run folder names it."""


class NodeThread:
    def __init__(self, opening: Callable[[], AbstractAsyncContextManager[Node]]) -> None:
        self.opened: Future[Node | None] = Future()
        self.ended: Future[None] = Future()
        """The node has, though its block may still be open."""
        self.closed: Future[BaseException | None] = Future()
        self._opening = opening
        self._lock = threading.RLock()
        self._token: trio.lowlevel.TrioToken | None = None
        self._first_jobs: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._has_begun = self._has_finished = False
        self._leaving = trio.Event()
        self._scope = trio.CancelScope()
        self._host_error: Exception | None = None
        self._nursery: trio.Nursery | None = None
        threading.Thread(target=self._run, name="pairlock node", daemon=True).start()

    def soon(self, job: Callable[[], object]) -> None:
        """In the node's thread while there is one."""
        with self._lock:
            if self._has_finished:
                job()
            elif self._has_begun and self._token:
                self._token.run_sync_soon(job)
            else:
                self._first_jobs.put(job)

    def call(self, job: Callable[[], _T]) -> _T:
        """Waits for the node's present step, which never waits for the host."""
        answer: Future[_T] = Future()

        def run() -> None:
            try:
                answer.set_result(job())
            except Exception as error:
                answer.set_exception(error)

        self.soon(run)
        return answer.result()

    def begin(self) -> None:
        with self._lock:
            if not self._has_begun:
                self._has_begun = True
                self._first_jobs.put(None)

    def receive(self, channel: trio.MemoryReceiveChannel[_T]) -> Future[list[_T]]:
        """The next record, or nothing at the end."""
        answer: Future[list[_T]] = Future()

        async def wait() -> None:
            taken = []
            try:
                with suppress(trio.EndOfChannel, trio.ClosedResourceError):
                    taken.append(await channel.receive())
            finally:
                answer.set_result(taken)

        def take() -> None:
            try:
                answer.set_result([channel.receive_nowait()])
            except (trio.EndOfChannel, trio.ClosedResourceError):
                answer.set_result([])
            except trio.WouldBlock:
                if self._nursery:
                    self._nursery.start_soon(wait)
                else:
                    answer.set_result([])

        self.soon(take)
        return answer

    def leave(self, error: BaseException | None) -> None:
        """As the host has left its block. Only a plain exit is a clean stop."""
        self.begin()
        if error is None or isinstance(error, Exception):
            self._host_error = error and _HostFailed(str(error))
            self.soon(self._leaving.set)
        else:
            self.soon(self._scope.cancel)

    def _run(self) -> None:
        error = None
        try:
            trio.run(self._serve)
        except BaseException as failure:
            error = failure
        for future in (self.opened, self.ended):
            if not future.done():
                future.set_result(None)
        self.closed.set_result(None if isinstance(error, _HostFailed) else error)

    async def _serve(self) -> None:
        error = None
        with self._lock:
            self._token = trio.lowlevel.current_trio_token()
            if self._has_begun:
                self._do_first_jobs()
        async with trio.open_nursery() as self._nursery:
            try:
                with self._scope:
                    await self._hold_the_block(self._nursery)
            except Exception as failure:
                error = failure
            self._nursery.cancel_scope.cancel()
            self._nursery = None
        # Jobs that are on their way still run before trio ends, and later ones run where they are asked.
        with self._lock:
            self._has_finished = True
        if error:
            raise error

    async def _hold_the_block(self, nursery: trio.Nursery) -> None:
        async with self._opening() as node:
            self.opened.set_result(node)
            self._do_first_jobs()
            nursery.start_soon(self._await_the_end, node)
            await self._leaving.wait()
            if self._host_error:
                raise self._host_error

    def _do_first_jobs(self) -> None:
        """Nothing runs until the host's first `await`, so the streams that it asks for miss nothing."""
        while job := self._first_jobs.get():
            job()
        self._first_jobs.put(None)

    async def _await_the_end(self, node: Node) -> None:
        await node.wait()
        self.ended.set_result(None)
