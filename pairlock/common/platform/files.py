"""Files that other programs may have open, and folders that other users must not enter."""

import errno
import subprocess
import sys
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
    """Only its owner can enter. One that exists is left as it is."""
    if path.is_dir():
        return
    path.mkdir(mode=0o700)
    if sys.platform == "win32" and sys.version_info < (3, 12, 4):
        # Later Pythons give a folder of this mode to its owner on Windows too. The number names the owner.
        command = ["icacls", str(path), "/inheritance:r", "/grant:r", "*S-1-3-4:(OI)(CI)F"]
        if subprocess.run(command, capture_output=True, check=False).returncode:
            path.rmdir()
            raise PermissionError(
                errno.EACCES, "it cannot be closed to other users; use Python 3.13", str(path)
            )
