"""Notices when the key file is replaced."""

from pathlib import Path

import trio

from pairlock.actors.link_messages import NewKey, ToLink
from pairlock.actors.mail import Reporter, tell
from pairlock.common.errors import InputError
from pairlock.crypto.keys import Key, exposure_warning, read_key

_INTERVAL_S = 1.0


async def follow_key_file(
    path: Path, known: Key, link: trio.MemorySendChannel[ToLink], reporter: Reporter
) -> None:
    complaint = None
    if warning := exposure_warning(path):
        reporter.fault("key", warning)
    while True:
        await trio.sleep(_INTERVAL_S)
        try:
            key, warning = read_key(path), exposure_warning(path)
        except (InputError, OSError) as error:
            if str(error) != complaint:
                reporter.fault("key", f"keeping the present key: {error}")
            complaint = str(error)
            continue
        complaint = None
        if key != known:
            tell(link, NewKey(known := key))
            reporter.note("key", f"read a new key from {path}; it takes over once the peer has it too")
            if warning:
                reporter.fault("key", warning)
