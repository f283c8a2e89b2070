"""Where a node answers for its status, and how to ask it.

The node writes one JSON object to whoever connects.
"""

import json
import math
from pathlib import Path

from pairlock.common.errors import InputError, LinkError
from pairlock.common.platform.local_socket import read_all
from pairlock.node.status import STATUS_VERSION, Status
from pairlock.runfolder import layout
from pairlock.runfolder.summary import json_ready

ANSWER_TIMEOUT_S = 5.0
MAX_ANSWER_BYTES = 1 << 20


class NotRunningError(LinkError):
    """No node answers in that folder."""


def status_json(status: Status) -> str:
    return json.dumps(json_ready(status))


def ask_status(folder: Path) -> Status:
    import cattrs

    try:
        answer = read_all(folder / layout.SOCKET, ANSWER_TIMEOUT_S, MAX_ANSWER_BYTES)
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
            # An earlier release has no headline, and JSON has no number for what is not finite.
            converter = cattrs.Converter()
            converter.register_structure_hook(
                float, lambda value, _: math.inf if value is None else float(value)
            )
            return converter.structure({"headline": data["reason"]} | data, Status)
    except (ValueError, LookupError, TypeError, cattrs.BaseValidationError):
        raise LinkError(f"{folder / layout.SOCKET}: the answer is not the status of a node") from None
    raise InputError(f"the node in {folder} is newer than this pairlock; upgrade pairlock")
