"""Files that other programs may have open, and folders that other users must not enter."""

import time
from pathlib import Path

_PAUSES_S = (0.01, 0.03, 0.1, 0.3)


def move(source: Path, target: Path) -> None:
    """Rename a file, over the target if there is one.

    Windows refuses while either is open in another program, which a reader or a virus scanner does briefly.
    """
    for pause_s in _PAUSES_S:
        try:
            source.replace(target)
        except PermissionError:
            time.sleep(pause_s)
        else:
            return
    source.replace(target)


def make_private_folder(path: Path) -> None:
    """Only its owner can enter. Windows honours this one mode, from Python 3.11.10 and 3.12.4 on."""
    path.mkdir(mode=0o700, exist_ok=True)
