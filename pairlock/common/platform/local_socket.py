"""A socket that is named by a path, and that only its owner can use.

Where there are Unix sockets, it is one. Elsewhere the path is a private folder, which names a loopback port
and two passwords: the client says one, and the server the other, since a dead server's port may be anyone's.
"""

import contextlib
import errno
import hmac
import os
import secrets
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pairlock.common.platform.files import make_private_folder

_LOOPBACK = "127.0.0.1"
_ADDRESS_FILE = "address"
_MAX_PATH_BYTES = 100


def _unix_family() -> socket.AddressFamily | None:
    return getattr(socket, "AF_UNIX", None)


class LocalListener:
    def __init__(self, path: Path) -> None:
        """Replaces what an earlier server left at the path."""
        self.password = b""
        """What a client must say before it is told anything."""
        self.greeting = b""
        """What it is told first."""
        self._path = path
        family = _unix_family()
        self.socket = socket.socket(family or socket.AF_INET)
        try:
            _remove(path)
            self._mark = self._bind_to_path() if family else self._bind_to_port()
            self._identity = self._mark.stat()
            self.socket.listen()
        except OSError:
            self.socket.close()
            raise

    def admits(self, said: bytes) -> bool:
        return hmac.compare_digest(said, self.password)

    def is_in_place(self) -> bool:
        try:
            return os.path.samestat(self._identity, self._mark.stat())
        except OSError:
            return False

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self.is_in_place():
                _remove(self._path)
        self.socket.close()

    def _bind_to_path(self) -> Path:
        with _short_address(self._path) as address:
            self.socket.bind(address)
        return self._path

    def _bind_to_port(self) -> Path:
        if (exclusive := getattr(socket, "SO_EXCLUSIVEADDRUSE", None)) is not None:
            self.socket.setsockopt(socket.SOL_SOCKET, exclusive, 1)
        self.socket.bind((_LOOPBACK, 0))
        self.password, self.greeting = secrets.token_hex(16).encode(), secrets.token_hex(16).encode()
        make_private_folder(self._path)
        address = self._path / _ADDRESS_FILE
        address.touch(mode=0o600, exist_ok=False)
        address.write_bytes(b"%d %s %s\n" % (self.socket.getsockname()[1], self.password, self.greeting))
        return address


def read_all(path: Path, timeout_s: float, most_bytes: int) -> bytes:
    """All that the server says. Raises FileNotFoundError or ConnectionError if there is none."""
    password = greeting = b""
    with contextlib.ExitStack() as stack:
        family = None if path.is_dir() else _unix_family()
        address: str | tuple[str, int]
        if family:
            address = stack.enter_context(_short_address(path))
        else:
            address, password, greeting = _read_address(path)
        client = stack.enter_context(socket.socket(family or socket.AF_INET))
        client.settimeout(timeout_s)
        client.connect(address)
        if password:
            client.sendall(password)
        stream = stack.enter_context(client.makefile("rb"))
        if not hmac.compare_digest(stream.read(len(greeting)), greeting):
            raise ConnectionRefusedError(errno.ECONNREFUSED, "another program has the port")
        return stream.read(most_bytes)


def _read_address(path: Path) -> tuple[tuple[str, int], bytes, bytes]:
    try:
        with (path / _ADDRESS_FILE).open("rb") as file:
            port, password, greeting = file.read(_MAX_PATH_BYTES).split()
        if 0 < int(port) < 2**16:
            return (_LOOPBACK, int(port)), password, greeting
    except (ValueError, NotADirectoryError):  # still being written, or a socket of the other kind
        pass
    raise FileNotFoundError(errno.ENOENT, "no address is there", str(path))


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        (path / _ADDRESS_FILE).unlink(missing_ok=True)
        path.rmdir()
    else:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def _short_address(path: Path) -> Iterator[str]:
    """A socket's address holds only about 100 bytes, so a long folder is reached through a short link."""
    if len(os.fsencode(path)) <= _MAX_PATH_BYTES:
        yield str(path)
        return
    is_short = len(os.fsencode(tempfile.gettempdir())) < _MAX_PATH_BYTES // 2
    with tempfile.TemporaryDirectory(dir=None if is_short else "/tmp") as private:
        link = Path(private, "run")
        link.symlink_to(path.parent.absolute())
        yield str(link / path.name)
