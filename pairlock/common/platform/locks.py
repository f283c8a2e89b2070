"""A lock file that one process holds, and that is free again when that process dies."""

import os
import warnings
from pathlib import Path

# The mark of a dead process is cleared at one try, and the lock taken at the next.
_PATIENCE_S = 0.2


class LockFile:
    def __init__(self, path: Path) -> None:
        """Raises BlockingIOError if another process holds it."""
        with warnings.catch_warnings():
            # Where the system has no locks of its own, filelock warns, and marks the file with its process.
            warnings.simplefilter("ignore")
            import filelock

        self._path = path
        self._lock = filelock.FileLock(path, thread_local=False)
        try:
            self._lock.acquire(timeout=_PATIENCE_S)
        except filelock.Timeout:
            raise BlockingIOError(f"{path} is locked") from None
        self._identity = path.stat()

    @property
    def is_in_place(self) -> bool:
        """False once the file has been deleted or moved, after which it keeps nobody out."""
        try:
            return os.path.samestat(self._identity, self._path.stat())
        except OSError:
            return False

    def release(self) -> None:
        self._lock.release()
