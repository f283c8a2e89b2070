"""Where live bytes come from.

Each feed yields bytes as they arrive, `None` where a part ends, and `TaggerAbsent` while it tries again.
"""

import contextlib
import os
import socket
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing, closing
from pathlib import Path
from typing import BinaryIO

import attrs
import trio

from pairlock.common.address import Address
from pairlock.common.errors import InputError
from pairlock.common.platform.commands import Command
from pairlock.common.platform.pipes import Pipe, is_windows_pipe
from pairlock.timetags.formats.epochs import epochs_between, warn_of_missing_epochs
from pairlock.timetags.model.reports import TaggerAbsent
from pairlock.timetags.model.tally import Tally
from pairlock.timetags.sources.folders import list_epochs
from pairlock.timetags.sources.reader import READ_BYTES

Feed = AsyncGenerator[bytes | TaggerAbsent | None, None]

POLL_S = 0.02
CONNECT_TIMEOUT_S = 10.0
STOP_TIMEOUT_S = 2.0
FAILED_STARTS = 3
NOT_THERE_YET = TaggerAbsent("it does not exist yet")

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 2.0
_LASTING_S = 15.0
_KEEPALIVE = {"TCP_KEEPIDLE": 5, "TCP_KEEPALIVE": 5, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 3}


class _Retries:
    """Pauses that double while tries keep failing, until one lasts."""

    def __init__(self) -> None:
        self._pause_s = _FIRST_PAUSE_S
        self._began_s = trio.current_time()

    async def pause(self) -> None:
        if trio.current_time() - self._began_s > _LASTING_S:
            self._pause_s = _FIRST_PAUSE_S
        await trio.sleep(self._pause_s)
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
        self._began_s = trio.current_time()


async def _receive(pipe: Pipe) -> bytes:
    if pipe.awaitable is None:
        return await trio.to_thread.run_sync(pipe.read, READ_BYTES, abandon_on_cancel=True)
    while True:
        # Some devices, such as /dev/null, cannot be waited for and never block.
        with contextlib.suppress(PermissionError):
            await trio.lowlevel.wait_readable(pipe.awaitable)
        await trio.lowlevel.checkpoint_if_cancelled()
        with contextlib.suppress(BlockingIOError):
            return pipe.read(READ_BYTES)


async def read_pipe(descriptor: int) -> Feed:
    with closing(Pipe(descriptor)) as pipe:
        while data := await _receive(pipe):
            yield data


async def read_path(path: Path, tally: Tally, *, follow: bool) -> Feed:
    while (feed := _feed_at(path, tally, follow=follow)) is None:
        yield NOT_THERE_YET
        await trio.sleep(POLL_S)
    async with aclosing(feed):
        async for data in feed:
            yield data


def _feed_at(path: Path, tally: Tally, *, follow: bool) -> Feed | None:
    if not is_windows_pipe(path):
        if not path.exists():
            return None
        if path.is_dir():
            return follow_epochs(path, tally)
        if path.is_file():
            return follow_file(path, tally)
    return read_fifo(path, tally, follow=follow)


async def read_fifo(path: Path, tally: Tally, *, follow: bool) -> Feed:
    pipe = Pipe(path)
    try:
        while True:
            try:
                while data := await _receive(pipe):
                    yield data
            except FileNotFoundError:  # On Windows a named pipe exists only while its writer does.
                yield NOT_THERE_YET
                await trio.sleep(_FIRST_PAUSE_S)
                continue
            if not follow:
                return
            # Opened again before it is closed, so that the next writer always finds a reader.
            previous, pipe = pipe, Pipe(path)
            previous.close()
            yield None
            tally.counts.restarts += 1
            yield TaggerAbsent("its writer closed it")
            await trio.sleep(POLL_S)
    finally:
        pipe.close()


async def read_command(arguments: Sequence[str], tally: Tally, *, follow: bool, gives_up: bool) -> Feed:
    retries = _Retries()
    while True:
        try:
            command = await trio.to_thread.run_sync(Command, arguments)
        except OSError as error:
            # A program that has run before may be missing only while it is upgraded.
            if not tally.counts.restarts:
                raise
            yield TaggerAbsent(f"it cannot be started: {(error.strerror or str(error)).lower()}")
            await retries.pause()
            continue
        try:
            while data := await _receive(command.output):
                yield data
            with trio.move_on_after(STOP_TIMEOUT_S):
                while command.status is None:  # noqa: ASYNC110
                    await trio.sleep(POLL_S)
            status = command.status
        finally:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(command.end, STOP_TIMEOUT_S)
        if status == 0 and not follow:
            return
        yield None
        ending = _describe_ending(status)
        if (
            gives_up
            and status != 0
            and not tally.counts.events
            and tally.counts.restarts + 1 >= FAILED_STARTS
        ):
            raise InputError(f"{ending} {FAILED_STARTS} times before giving any events")
        yield TaggerAbsent(ending)
        await retries.pause()
        tally.counts.restarts += 1


def _describe_ending(status: int | None) -> str:
    if status is None:
        return "it closed its output"
    return f"it was ended by signal {-status}" if status < 0 else f"it exited with status {status}"


async def read_tcp(address: str, tally: Tally, *, follow: bool) -> Feed:
    retries = _Retries()
    has_connected = False
    while True:
        try:
            with trio.fail_after(CONNECT_TIMEOUT_S):
                stream = await trio.open_tcp_stream(*attrs.astuple(Address.parse(address)))
        except (OSError, trio.TooSlowError):
            yield TaggerAbsent("nothing answers there")
            await retries.pause()
            continue
        tally.counts.restarts += has_connected
        has_connected = True
        with stream.socket:
            # A server that lost power sends nothing to say so.
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name in _KEEPALIVE.keys() & dir(socket):
                with contextlib.suppress(OSError):
                    stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), _KEEPALIVE[name])
            try:
                while data := await stream.receive_some(READ_BYTES):
                    yield bytes(data)
            except trio.BrokenResourceError:
                trouble = "the connection broke"
            else:
                if not follow:
                    return
                trouble = "the server closed the connection"
        yield None
        yield TaggerAbsent(trouble)
        await retries.pause()


async def _tail(file: BinaryIO, is_over: Callable[[], bool]) -> Feed:
    was_over = False
    while True:
        if data := await trio.to_thread.run_sync(file.read, READ_BYTES):
            yield data
        elif was_over:
            yield None
            return
        # Once it is known to be over, one more read fetches what was written in between.
        elif not (was_over := await trio.to_thread.run_sync(is_over)):
            await trio.sleep(POLL_S)


def _open(path: Path) -> BinaryIO | None:
    try:
        return path.open("rb", buffering=0)
    except FileNotFoundError:
        return None


async def follow_file(path: Path, tally: Tally) -> Feed:
    while True:
        while not (file := _open(path)):  # noqa: ASYNC110
            await trio.sleep(POLL_S)

        def was_replaced(file: BinaryIO = file) -> bool:
            with contextlib.suppress(FileNotFoundError):
                now = path.stat()
                return not os.path.samestat(now, os.fstat(file.fileno())) or now.st_size < file.tell()
            return False

        with file:
            async with aclosing(_tail(file, was_replaced)) as tail:
                async for data in tail:
                    yield data
        tally.counts.restarts += 1
        tally.warn("it was replaced or emptied; reading the new one from its start")


class _EpochWatch:
    """Finds the epoch file after the current one, without listing a large folder at every look."""

    def __init__(self, folder: Path) -> None:
        self.current: int | None = None
        self.upcoming: dict[int, Path] = {}
        self._folder = folder
        self._looks = 0

    def look(self) -> bool:
        if self.current is not None and not self.upcoming:
            expected = self._folder / f"{self.current + 1:08x}"
            if expected.exists():
                self.upcoming, self._looks = {self.current + 1: expected}, 0
        self._looks += 1
        # The next epoch is due about twice a second. A listing is needed only if it is overdue.
        if not self.upcoming and (self.current is None or self._looks % round(1 / POLL_S) == 0):
            self.upcoming = {
                epoch: path
                for epoch, path in list_epochs(self._folder).items()
                if self.current is None or epochs_between(self.current, epoch) > 0
            }
        return bool(self.upcoming)


async def follow_epochs(folder: Path, tally: Tally) -> Feed:
    watch = _EpochWatch(folder)
    previous = None
    while True:
        while not await trio.to_thread.run_sync(watch.look):  # noqa: ASYNC110
            await trio.sleep(POLL_S)
        watch.current = epoch = next(iter(watch.upcoming))
        # qcrypto's own programs may have deleted it since the folder was listed.
        if file := _open(watch.upcoming.pop(epoch)):
            warn_of_missing_epochs(previous, epoch, tally)
            previous = epoch
            with file:
                async with aclosing(_tail(file, watch.look)) as tail:
                    async for data in tail:
                        yield data
