"""Where live bytes come from. Each feed yields bytes as they arrive, and `None` where a part ends."""

import contextlib
import fcntl
import os
import signal
import socket
import subprocess
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from pathlib import Path
from typing import BinaryIO

import attrs
import trio

from pairlock.common.address import Address
from pairlock.common.errors import InputError
from pairlock.timetags.folders import epochs_between, list_epochs, warn_of_missing_epochs
from pairlock.timetags.reader import READ_BYTES
from pairlock.timetags.tally import Tally

Feed = AsyncGenerator[bytes | None, None]

POLL_S = 0.02
CONNECT_TIMEOUT_S = 10.0
STOP_TIMEOUT_S = 2.0
FAILED_STARTS = 3

_PIPE_BYTES = 2**20
_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 5.0
_KEEPALIVE = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 3}


class _Retries:
    """Pauses that double while tries keep failing. The same trouble is reported once until one lasts."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._pause_s = _FIRST_PAUSE_S
        self._began_s = trio.current_time()
        self._trouble = ""

    async def pause(self, trouble: str) -> None:
        if trio.current_time() - self._began_s > CONNECT_TIMEOUT_S + _LONGEST_PAUSE_S:
            self._pause_s, self._trouble = _FIRST_PAUSE_S, ""
        if trouble != self._trouble:
            self._tally.warn(f"{trouble}; trying again")
        self._trouble = trouble
        await trio.sleep(self._pause_s)
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
        self._began_s = trio.current_time()


async def read_pipe(descriptor: int) -> Feed:
    # A roomy pipe keeps the tagger's program from stalling while this process is busy.
    with contextlib.suppress(OSError, AttributeError):
        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    while True:
        # Some devices, such as /dev/null, cannot be waited for and never block.
        with contextlib.suppress(PermissionError):
            await trio.lowlevel.wait_readable(descriptor)
        await trio.lowlevel.checkpoint_if_cancelled()
        try:
            data = os.read(descriptor, READ_BYTES)
        except BlockingIOError:
            continue
        if not data:
            return
        yield data


async def read_fifo(path: Path, tally: Tally, *, follow: bool) -> Feed:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        while True:
            async with aclosing(read_pipe(descriptor)) as pipe:
                async for data in pipe:
                    yield data
            if not follow:
                return
            # Opened again before it is closed, so that the next writer always finds a reader.
            previous, descriptor = descriptor, os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            os.close(previous)
            yield None
            tally.counts.restarts += 1
            tally.warn("its writer closed it; waiting for the next")
            await trio.sleep(POLL_S)
    finally:
        os.close(descriptor)


async def read_command(arguments: Sequence[str], tally: Tally, *, follow: bool) -> Feed:
    retries = _Retries(tally)
    while True:
        # In a session of its own, it is spared the terminal's Ctrl-C and can be stopped with its children.
        process = await trio.lowlevel.open_process(
            arguments, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, start_new_session=True
        )
        try:
            assert isinstance(process.stdout, trio.lowlevel.FdStream)
            async with aclosing(read_pipe(process.stdout.fileno())) as pipe:
                async for data in pipe:
                    yield data
            with trio.move_on_after(STOP_TIMEOUT_S):
                await process.wait()
            status = process.returncode
        finally:
            await _stop(process)
        if status == 0 and not follow:
            return
        yield None
        ending = _describe_ending(status)
        if status != 0 and not tally.counts.events and tally.counts.restarts + 1 >= FAILED_STARTS:
            raise InputError(f"{ending} {FAILED_STARTS} times before giving any events")
        await retries.pause(ending)
        tally.counts.restarts += 1


def _describe_ending(status: int | None) -> str:
    if status is None:
        return "it closed its output"
    return f"it was ended by signal {-status}" if status < 0 else f"it exited with status {status}"


async def _stop(process: trio.Process) -> None:
    with trio.CancelScope(shield=True):
        for ending in (signal.SIGTERM, signal.SIGKILL):
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, ending)
            if process.stdout:
                await process.stdout.aclose()
            with trio.move_on_after(STOP_TIMEOUT_S):
                await process.wait()
                return


async def read_tcp(address: str, tally: Tally, *, follow: bool) -> Feed:
    retries = _Retries(tally)
    has_connected = False
    while True:
        try:
            with trio.fail_after(CONNECT_TIMEOUT_S):
                stream = await trio.open_tcp_stream(*attrs.astuple(Address.parse(address)))
        except (OSError, trio.TooSlowError):
            await retries.pause("nothing answers there")
            continue
        tally.counts.restarts += has_connected
        has_connected = True
        with stream.socket:
            # A server that lost power sends nothing to say so.
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name in _KEEPALIVE.keys() & dir(socket):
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
        await retries.pause(trouble)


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
