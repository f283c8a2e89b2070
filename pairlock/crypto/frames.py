"""Sealed frames: a sealed length, then a sealed body. Bytes in, bytes out.

The length is sealed on its own so that a flipped bit in it shows at once, and does not leave the
reader waiting for a body that will never come.
"""

from pairlock.crypto.cipher import MAX_PLAINTEXT_BYTES, TAG_BYTES, Cipher, Forged
from pairlock.crypto.handshake import Ciphers

_LENGTH_BYTES = 4
HEADER_BYTES = _LENGTH_BYTES + TAG_BYTES
_NEARBY_NONCES = 256


class BadFrame(Exception):
    """The stream cannot be read any further. The message says why."""


class OversizeFrame(BadFrame):
    """The peer itself, and not the network, sent a length past the limit."""


class Frames:
    """Both directions of one connection. A cipher may be exchanged between two frames."""

    def __init__(self, ciphers: Ciphers) -> None:
        self.sending = ciphers.sending
        self.receiving = ciphers.receiving
        self._unread = bytearray()
        self._body_bytes: int | None = None

    def seal(self, plaintext: bytes) -> bytes:
        if len(plaintext) > MAX_PLAINTEXT_BYTES:
            raise ValueError(f"{len(plaintext)} bytes do not fit in a frame")
        return self.sending.seal(len(plaintext).to_bytes(_LENGTH_BYTES, "big")) + self.sending.seal(plaintext)

    def feed(self, data: bytes) -> None:
        self._unread += data

    def open_next(self) -> bytes | None:
        """The next frame's plaintext, or None until all of it has been fed."""
        if self._body_bytes is None:
            if (header := self._open(HEADER_BYTES)) is None:
                return None
            length = int.from_bytes(header, "big")
            if length > MAX_PLAINTEXT_BYTES:
                raise OversizeFrame(f"a frame claims {length} bytes, and the limit is {MAX_PLAINTEXT_BYTES}")
            self._body_bytes = length + TAG_BYTES
        if (plaintext := self._open(self._body_bytes)) is not None:
            self._body_bytes = None
        return plaintext

    def _open(self, size: int) -> bytes | None:
        if len(self._unread) < size:
            return None
        sealed = bytes(self._unread[:size])
        del self._unread[:size]
        try:
            return self.receiving.open(sealed)
        except Forged:
            raise BadFrame(self._diagnose(sealed)) from None

    def _diagnose(self, sealed: bytes) -> str:
        if len(sealed) == HEADER_BYTES:
            expected = self.receiving.nonce
            if self.receiving.sealed_with_one_of(sealed, _used_lately(self.receiving)):
                return "a frame was replayed"
            if self.receiving.sealed_with_one_of(sealed, range(expected, expected + _NEARBY_NONCES)):
                return "frames were reordered, or one was removed"
            if self.sending.sealed_with_one_of(sealed, _used_lately(self.sending)):
                return "one of this node's own frames was reflected back to it"
        return "a frame failed authentication: it was corrupted or forged on the way"


def _used_lately(cipher: Cipher) -> range:
    return range(max(cipher.nonce - _NEARBY_NONCES, 0), cipher.nonce)
