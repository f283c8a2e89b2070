"""The pre-shared key, its file, and its replacement while a link runs."""

import base64
import codecs
import hashlib
import os
import re
import secrets
import stat
from pathlib import Path
from typing import Self

import attrs

from pairlock.common.errors import InputError
from pairlock.crypto.weak_keys import weakness_of

KEY_BYTES = 32
MAX_KEY_FILE_BYTES = 4096
KEY_FILE_VERSION = 1

_LABEL = re.compile(r"\s*pairlock-key-(\d{1,9})\s")
_HEX = re.compile(r"[0-9a-fA-F]*")


@attrs.frozen(init=False)
class Key:
    """A secret of at least 32 random bytes that both sites hold. A longer one is hashed down."""

    secret: bytes = attrs.field(repr=False)
    weakness: str | None = attrs.field(init=False, eq=False, repr=False)
    """Why the key is plainly not random, and what to do about it."""

    def __init__(self, secret: bytes) -> None:
        if not isinstance(secret, bytes | bytearray | memoryview):
            raise InputError(f"a key is made from bytes, not from {type(secret).__name__}")
        material = bytes(secret)
        if len(material) < KEY_BYTES:
            raise InputError(
                f"the key holds {len(material)} bytes, and needs at least {KEY_BYTES} random ones"
            )
        condensed = material if len(material) == KEY_BYTES else hashlib.sha256(material).digest()
        object.__setattr__(self, "secret", condensed)
        object.__setattr__(self, "weakness", weakness_of(material))

    @classmethod
    def generate(cls) -> Self:
        return cls(secrets.token_bytes(KEY_BYTES))


class KeyRing:
    """The newest key, and the one before it until the peer has shown that it holds the newest too.

    Two sites cannot change keys at the same instant, so for a while either must do.
    """

    def __init__(self, key: Key) -> None:
        self.newest = key
        self.proven = key

    @property
    def usable(self) -> tuple[Key, ...]:
        return (self.newest,) if self.newest == self.proven else (self.newest, self.proven)


def write_key(path: Path, key: Key) -> None:
    """Create a key file that only its owner can read."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{path}: exists already, and a key is never overwritten") from None
    with os.fdopen(descriptor, "w") as file:
        file.write(f"pairlock-key-{KEY_FILE_VERSION} {key.secret.hex()}\n")


def read_key(path: Path) -> Key:
    """Read a key as `write_key` leaves it, or as bare hex, base64 or raw bytes."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError("a key must be a regular file")
        with path.open("rb") as file:
            return parse_key(file.read(MAX_KEY_FILE_BYTES + 1))
    except OSError as error:
        raise InputError(f"{path}: cannot read the key: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_key(content: bytes) -> Key:
    if len(content) > MAX_KEY_FILE_BYTES:
        raise InputError(f"a key file holds at most {MAX_KEY_FILE_BYTES} bytes")
    text = _as_text(content)
    if text is None:
        return Key(content)
    if label := _LABEL.match(text):
        if int(label[1]) > KEY_FILE_VERSION:
            raise InputError(f"the key file has version {label[1]}, and needs a newer pairlock")
        text = text[label.end() :]
    digits = "".join(text.split())
    try:
        material = (
            bytes.fromhex(digits) if _HEX.fullmatch(digits) else base64.b64decode(digits, validate=True)
        )
    except ValueError:
        raise InputError("the key is neither hex nor base64; a password will not do") from None
    return Key(material)


def _as_text(content: bytes) -> str | None:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        return None
    # Random bytes often make valid UTF-16, but not of the ASCII range.
    return text if "".join(text.split()).isprintable() and (text.isascii() or not wide) else None


def exposure_warning(path: Path) -> str | None:
    """Say so if anyone but its owner may read or change a key file."""
    if os.name != "posix":
        return None  # The mode is made up there, and says nothing of who has access.
    mode = stat.S_IMODE(path.stat().st_mode)
    if mode & 0o066:
        return f"{path}: other users can read or change the key (mode {mode:o}); run chmod 600 on it"
    return None
