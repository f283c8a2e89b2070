"""A fresh handshake inside a running connection: on a timer, and when the pre-shared key is replaced.

dialler -> RekeyOffer
listener -> RekeyAnswer, its last frame under the old keys
dialler -> RekeyDone, likewise
"""

import logging

import trio

from pairlock.crypto.cipher import Cipher, Forged
from pairlock.crypto.handshake import Ciphers, Initiator, respond
from pairlock.crypto.keys import Key, KeyRing
from pairlock.transport.connection import PREAMBLE, Connection
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.messages import RekeyAnswer, RekeyDone, RekeyMessage, RekeyOffer, out_of_turn

# Keeps the data under one AES-GCM key below 2^37 bytes, however long the interval.
_MAX_NONCE = 2**22
_PROLOGUE = PREAMBLE + b"rekey"

_log = logging.getLogger(__name__)


class Rekeying:
    def __init__(self, connection: Connection, keys: KeyRing, interval_s: float, *, dialled: bool) -> None:
        self.outgoing: tuple[RekeyMessage, Cipher | None] | None = None
        """What to send next, and the cipher to send with after it."""
        self._connection = connection
        self._keys = keys
        self._interval_s = interval_s
        self._dialled = dialled
        self._due_s = trio.current_time() + interval_s
        self._offer: Initiator | None = None
        self._was_declined = False
        self._answered: Ciphers | None = None

    def offer_if_due(self) -> None:
        if not self._dialled or self._offer or self.outgoing:
            return
        frames, key = self._connection.frames, self._connection.key
        is_worn = max(frames.sending.nonce, frames.receiving.nonce) >= _MAX_NONCE
        is_due = is_worn or trio.current_time() >= self._due_s
        if is_due or key != self._keys.newest:
            # A new key that the peer still lacks must not hold up the timer.
            self._offer = Initiator(key if is_due and self._was_declined else self._keys.newest, _PROLOGUE)
            self.outgoing = RekeyOffer(self._offer.message), None

    def receive(self, message: RekeyMessage) -> None:
        match message:
            case RekeyOffer() if not (self._dialled or self._answered):
                self._answer(message)
            case RekeyAnswer(handshake=None) if self._offer:
                self._offer, self._was_declined = None, True
            case RekeyAnswer(handshake=bytes(handshake)) if self._offer:
                try:
                    ciphers = self._offer.finish(handshake)
                except Forged:
                    raise PeerProtocolError("its answer to a change of keys is not valid") from None
                self.outgoing = RekeyDone(), ciphers.sending
                self._adopt(ciphers)
            case RekeyDone() if self._answered:
                self._adopt(self._answered)
            case _:
                raise out_of_turn(message)

    def _answer(self, offer: RekeyOffer) -> None:
        try:
            handshake, self._answered = respond(self._keys.usable, _PROLOGUE, offer.handshake)
        except Forged:
            self.outgoing = RekeyAnswer(None), None
        else:
            self.outgoing = RekeyAnswer(handshake), self._answered.sending

    def _adopt(self, ciphers: Ciphers) -> None:
        self._connection.frames.receiving = ciphers.receiving
        self._connection.key = ciphers.key
        self._connection.traffic.rekeys += 1
        self._offer, self._answered, self._was_declined = None, None, False
        self._due_s = trio.current_time() + self._interval_s
        prove_key(self._keys, ciphers.key)


def prove_key(keys: KeyRing, key: Key) -> None:
    if key != keys.proven:
        keys.proven = key
        _log.info("both nodes now use the new key, and the old one is no longer accepted")
