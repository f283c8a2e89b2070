"""Where a node answers for its status, and how to ask it.

The node writes one JSON object to whoever connects, and never reads.
"""

import contextlib
import json
import os
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pairlock.common.errors import InputError, LinkError
from pairlock.node.status import STATUS_VERSION, Status
from pairlock.runfolder import layout
from pairlock.runfolder.summary import json_ready

ANSWER_TIMEOUT_S = 5.0
MAX_ANSWER_BYTES = 1 << 20
MAX_ADDRESS_BYTES = 100


class NotRunningError(LinkError):
    """No node answers in that folder."""


@contextlib.contextmanager
def socket_address(folder: Path) -> Iterator[str]:
    """A socket's address holds only about 100 bytes, so a long folder is reached through a short link."""
    if len(os.fsencode(folder / layout.SOCKET)) <= MAX_ADDRESS_BYTES:
        yield str(folder / layout.SOCKET)
        return
    is_short = len(os.fsencode(tempfile.gettempdir())) < MAX_ADDRESS_BYTES // 2
    with tempfile.TemporaryDirectory(dir=None if is_short else "/tmp") as private:
        link = Path(private, "run")
        link.symlink_to(folder.absolute())
        yield str(link / layout.SOCKET)


def status_json(status: Status) -> str:
    return json.dumps(json_ready(status))


def ask_status(folder: Path) -> Status:
    import cattrs

    try:
        with socket_address(folder) as address, socket.socket(socket.AF_UNIX) as client:
            client.settimeout(ANSWER_TIMEOUT_S)
            client.connect(address)
            with client.makefile("rb") as stream:
                answer = stream.read(MAX_ANSWER_BYTES)
    except (FileNotFoundError, ConnectionError):
        answer = b""
    except (TimeoutError, BlockingIOError):
        raise NotRunningError(f"the node in {folder} does not answer; it is stopped or overloaded") from None
    except PermissionError:
        raise InputError(f"{folder / layout.SOCKET}: permission denied; ask as the node's own user") from None
    if not answer:
        raise NotRunningError(f"no node is running in {folder}")
    try:
        data = json.loads(answer)
        if data["version"] <= STATUS_VERSION:
            return cattrs.structure(data, Status)
    except (ValueError, LookupError, TypeError, cattrs.BaseValidationError):
        raise LinkError(f"{folder / layout.SOCKET}: the answer is not the status of a node") from None
    raise InputError(f"the node in {folder} is newer than this pairlock; upgrade pairlock")
