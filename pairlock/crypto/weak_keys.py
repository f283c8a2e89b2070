"""Tells keys that are plainly not random. It cannot tell that a key is good."""

import math
from collections import Counter

# A random key meets each of these tests less than once in a billion.
_QCRYPTO_TAGS = {3: "raw", 0x103: "raw", 7: "final", 0x107: "final"}
_QCRYPTO_HEADER_BYTES = 16
_BYTES_LOOKED_AT = 4096
_FEWEST_BITS = 100
_LONGEST_PATTERN_BYTES = 24
_SHORTEST_GOOD_TEXT = 40
_PADDING_BYTES = 8
_FEWEST_BYTES_BESIDE_PADDING = 32

_REPLACE = "replace it at both sites with 32 random bytes, such as the key file that `pairlock init` writes"


def weakness_of(material: bytes) -> str | None:
    """The sentence goes into logs, so it quotes nothing of the key."""
    material = material[:_BYTES_LOOKED_AT]
    if kind := _QCRYPTO_TAGS.get(int.from_bytes(material[:4], "little")):
        if kind == "raw":
            return f"the key is a qcrypto file of raw key, which is not secret yet; {_REPLACE}"
        return (
            f"the key is a qcrypto key file with its header still on, whose {_QCRYPTO_HEADER_BYTES} bytes "
            f"are not secret; at both sites use what follows them: tail -c +{_QCRYPTO_HEADER_BYTES + 1} FILE "
            "| head -c 32"
        )
    fault = _fault(material)
    return fault and f"the key {fault}, so it can be guessed; {_REPLACE}"


def _fault(material: bytes) -> str | None:
    size = len(material)
    if not any(material):
        return "is all zeros"
    if any(material[period:] == material[:-period] for period in range(1, _LONGEST_PATTERN_BYTES + 1)):
        return "repeats a short pattern"
    if bytes(_PADDING_BYTES) in material and size - material.count(0) < _FEWEST_BYTES_BESIDE_PADDING:
        return "is padded with zeros"
    if sum(count * math.log2(size / count) for count in Counter(material).values()) < _FEWEST_BITS:
        return "is made of few different bytes"
    if size < _SHORTEST_GOOD_TEXT and material.isascii() and material.decode().strip().isprintable():
        return "is a short text, like a password"
    return None
