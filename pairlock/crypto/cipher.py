"""One direction's key and nonce: Noise's CipherState."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

TAG_BYTES = 16
MAX_PLAINTEXT_BYTES = 65535 - TAG_BYTES


class Forged(Exception):
    """The bytes were not sealed with this key for this place in the stream."""


class Cipher:
    def __init__(self, key: bytes) -> None:
        self._aead = AESGCM(key)
        self.nonce = 0

    def seal(self, plaintext: bytes, associated: bytes = b"") -> bytes:
        sealed = self._aead.encrypt(_iv(self.nonce), plaintext, associated)
        self.nonce += 1
        return sealed

    def open(self, sealed: bytes, associated: bytes = b"") -> bytes:
        try:
            plaintext = self._aead.decrypt(_iv(self.nonce), sealed, associated)
        except InvalidTag:
            raise Forged from None
        self.nonce += 1
        return plaintext

    def sealed_with_one_of(self, sealed: bytes, nonces: range) -> bool:
        """Whether the bytes belong elsewhere in this stream. Only for naming a fault."""
        for nonce in nonces:
            try:
                self._aead.decrypt(_iv(nonce), sealed, b"")
            except InvalidTag:
                continue
            return True
        return False


def _iv(nonce: int) -> bytes:
    return bytes(4) + nonce.to_bytes(8, "big")
