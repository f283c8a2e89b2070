"""Noise_NNpsk0_25519_AESGCM_SHA256, with empty payloads.

    -> psk, e
    <- e, ee

The first message can be replayed, so a responder trusts its peer only after a sealed frame.
"""

import hashlib
import hmac
from collections.abc import Iterable

import attrs
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from pairlock.crypto.cipher import TAG_BYTES, Cipher, Forged
from pairlock.crypto.keys import Key

PROTOCOL_NAME = b"Noise_NNpsk0_25519_AESGCM_SHA256"
_PUBLIC_KEY_BYTES = 32
MESSAGE_BYTES = _PUBLIC_KEY_BYTES + TAG_BYTES


@attrs.frozen
class Ciphers:
    """What a handshake leaves each party with."""

    sending: Cipher
    receiving: Cipher
    key: Key
    """The pre-shared key that they rest on."""


class Initiator:
    """Send `message`, then pass the answer to `finish`."""

    def __init__(self, key: Key, prologue: bytes) -> None:
        self._key = key
        self._state = _SymmetricState(key, prologue)
        self._ephemeral = X25519PrivateKey.generate()
        public = self._ephemeral.public_key().public_bytes_raw()
        self._state.mix_ephemeral(public)
        self.message = public + self._state.make_tag()

    def finish(self, answer: bytes) -> Ciphers:
        public, tag = _split(answer)
        self._state.mix_ephemeral(public)
        self._state.mix_key(_agree(self._ephemeral, public))
        self._state.check_tag(tag)
        outward, inward = self._state.split()
        return Ciphers(outward, inward, self._key)


def respond(keys: Iterable[Key], prologue: bytes, message: bytes) -> tuple[bytes, Ciphers]:
    """Answer an initiator that holds any of the keys, or raise `Forged`."""
    theirs, tag = _split(message)
    for key in keys:
        state = _SymmetricState(key, prologue)
        state.mix_ephemeral(theirs)
        try:
            state.check_tag(tag)
        except Forged:
            continue
        ephemeral = X25519PrivateKey.generate()
        public = ephemeral.public_key().public_bytes_raw()
        state.mix_ephemeral(public)
        state.mix_key(_agree(ephemeral, theirs))
        answer = public + state.make_tag()
        inward, outward = state.split()
        return answer, Ciphers(outward, inward, key)
    raise Forged


class _SymmetricState:
    def __init__(self, key: Key, prologue: bytes) -> None:
        # The name is exactly as long as a hash, so Noise takes it as it is.
        self._hash = self._chaining_key = PROTOCOL_NAME
        self._mix_hash(prologue)
        self._chaining_key, to_hash, cipher_key = _hkdf(self._chaining_key, key.secret, 3)
        self._mix_hash(to_hash)
        self._cipher = Cipher(cipher_key)

    def mix_ephemeral(self, public: bytes) -> None:
        self._mix_hash(public)
        self.mix_key(public)

    def mix_key(self, material: bytes) -> None:
        self._chaining_key, cipher_key = _hkdf(self._chaining_key, material, 2)
        self._cipher = Cipher(cipher_key)

    def make_tag(self) -> bytes:
        tag = self._cipher.seal(b"", self._hash)
        self._mix_hash(tag)
        return tag

    def check_tag(self, tag: bytes) -> None:
        self._cipher.open(tag, self._hash)
        self._mix_hash(tag)

    def split(self) -> tuple[Cipher, Cipher]:
        from_initiator, from_responder = _hkdf(self._chaining_key, b"", 2)
        return Cipher(from_initiator), Cipher(from_responder)

    def _mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()


def _hkdf(chaining_key: bytes, material: bytes, count: int) -> list[bytes]:
    secret = hmac.digest(chaining_key, material, "sha256")
    outputs = [b""]
    for number in range(1, count + 1):
        outputs.append(hmac.digest(secret, outputs[-1] + bytes([number]), "sha256"))
    return outputs[1:]


def _split(message: bytes) -> tuple[bytes, bytes]:
    if len(message) != MESSAGE_BYTES:
        raise Forged
    return message[:_PUBLIC_KEY_BYTES], message[_PUBLIC_KEY_BYTES:]


def _agree(ours: X25519PrivateKey, theirs: bytes) -> bytes:
    try:
        return ours.exchange(X25519PublicKey.from_public_bytes(theirs))
    except ValueError:  # a point of low order
        raise Forged from None
