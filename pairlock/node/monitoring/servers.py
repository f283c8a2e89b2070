"""Serves a node's status: on its local socket, and to Prometheus over HTTP."""

import contextlib
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from pathlib import Path

import trio

from pairlock.common.errors import InputError
from pairlock.common.platform.local_socket import LocalListener
from pairlock.node.config import Address
from pairlock.node.monitoring.status_socket import status_json
from pairlock.node.status import Status
from pairlock.runfolder import layout

MAX_CLIENTS = 32
CLIENT_TIMEOUT_S = 2.0
MAX_REQUEST_BYTES = 8192
LOOK_INTERVAL_S = 1.0

GetStatus = Callable[[], Status]
_Answer = Callable[[trio.SocketStream], Awaitable[None]]

_log = logging.getLogger(__name__)


async def serve_status(
    folder: Path, get_status: GetStatus, *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    """The caller holds the folder's lock, so a socket found there is that of a node that was killed."""
    path = folder / layout.SOCKET
    try:
        listener = LocalListener(path)
    except OSError as error:
        _log.warning("`pairlock status` will not work: cannot make %s: %s", path, error.strerror)
        return
    finally:
        task_status.started()
    while True:
        with contextlib.closing(listener), trio.socket.from_stdlib_socket(listener.socket.dup()) as listening:
            async with trio.open_nursery() as nursery:
                answer = partial(_answer_status, listener, get_status)
                nursery.start_soon(_serve, trio.SocketListener(listening), answer)
                await _until_missing(path, get_status)
                nursery.cancel_scope.cancel()
        listener = await _listen_again(path, get_status)


async def _until_missing(path: Path, get_status: GetStatus) -> None:
    """The socket goes when the folder is deleted. This returns once the folder is this node's again."""
    is_missing = False
    while not is_missing or get_status().disk_fault:
        await trio.sleep(LOOK_INTERVAL_S)
        # In a thread, since a disk that hangs must not stop the node.
        is_missing = await trio.to_thread.run_sync(_is_missing, path, abandon_on_cancel=True)


async def _listen_again(path: Path, get_status: GetStatus) -> LocalListener:
    while True:
        with contextlib.suppress(OSError):
            return LocalListener(path)
        await _until_missing(path, get_status)


def _is_missing(path: Path) -> bool:
    return not os.path.lexists(path) and os.path.lexists(path.with_name(layout.SUMMARY))


async def _answer_status(listener: LocalListener, get_status: GetStatus, stream: trio.SocketStream) -> None:
    said = b""
    while (lacking := len(listener.password) - len(said)) and (more := await stream.receive_some(lacking)):
        said += more
    if listener.admits(said):
        await stream.send_all(listener.greeting + f"{status_json(get_status())}\n".encode())


@contextlib.asynccontextmanager
async def metrics_listeners(address: Address | None) -> AsyncIterator[list[trio.SocketListener]]:
    """Bound before the node starts, so that a port in use stops it before anything is written."""
    try:
        listeners = await trio.open_tcp_listeners(address.port, host=address.host) if address else []
    except OSError as error:
        raise InputError(f"monitor.prometheus: cannot listen on {address}: {error.strerror}") from None
    try:
        yield listeners
    finally:
        for listener in listeners:
            listener.socket.close()


async def serve_metrics(listener: trio.SocketListener, get_status: GetStatus) -> None:
    await _serve(listener, partial(_answer_http, get_status))


async def _answer_http(get_status: GetStatus, stream: trio.SocketStream) -> None:
    from pairlock.node.monitoring.metrics import CONTENT_TYPE, render_metrics

    request = b""
    while b"\n\n" not in request.replace(b"\r", b""):
        received = await stream.receive_some(MAX_REQUEST_BYTES)
        request += received
        if not received or len(request) > MAX_REQUEST_BYTES:
            return
    method, _, rest = request.partition(b" ")
    if method not in (b"GET", b"HEAD"):
        code, body = "405 Method Not Allowed", b"Use GET.\n"
    elif not rest.startswith((b"/metrics ", b"/metrics?")):
        code, body = "404 Not Found", b"Metrics are at /metrics.\n"
    else:
        code, body = "200 OK", render_metrics(get_status())
    head = f"HTTP/1.1 {code}\r\nContent-Type: {CONTENT_TYPE}\r\nContent-Length: {len(body)}\r\n"
    await stream.send_all(f"{head}Connection: close\r\n\r\n".encode() + (b"" if method == b"HEAD" else body))


async def _serve(listener: trio.SocketListener, answer: _Answer) -> None:
    """A few clients at a time, each for a short while, so that none can hold the node's resources."""
    seats = trio.Semaphore(MAX_CLIENTS)

    async def attend(stream: trio.SocketStream) -> None:
        try:
            with trio.move_on_after(CLIENT_TIMEOUT_S), contextlib.suppress(trio.BrokenResourceError):
                await answer(stream)
        except Exception:
            _log.exception("could not answer a monitoring client; the link is not affected")
        finally:
            stream.socket.close()
            seats.release()

    async with trio.open_nursery() as clients:
        while True:
            await seats.acquire()
            try:
                clients.start_soon(attend, await listener.accept())
            except OSError:  # out of file descriptors, for now
                seats.release()
                await trio.sleep(CLIENT_TIMEOUT_S)
