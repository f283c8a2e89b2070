import base64
import re
import struct

import numpy as np
import pytest

from pairlock.crypto.keys import Key, parse_key

RANDOM = np.random.default_rng(1).bytes(512)


def qcrypto_file(tag):
    return struct.pack("<iIIi", tag, 0xB0B0C0DE, 4, 8 * len(RANDOM)) + RANDOM


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (bytes(32), "all zeros"),
        (bytes(100), "all zeros"),
        (b"pairlock-key-1 " + b"0" * 64, "all zeros"),
        (b"\xff" * 32, "repeats"),
        (b"deadbeef" * 8, "repeats"),
        (RANDOM[:16] * 2, "repeats"),
        (RANDOM[:16] + bytes(16), "padded"),
        (bytes(1 + (byte & 1) for byte in RANDOM[:32]), "few different"),
        (base64.b64encode(b"The quick brown fox jumps; 42 over"), "password"),
        (qcrypto_file(7), "header still on.*tail -c \\+17"),
        (qcrypto_file(0x107)[:32], "header still on"),
        (qcrypto_file(3), "raw key"),
    ],
)
def test_a_key_that_is_plainly_not_random_still_works_and_says_so(content, cause):
    key = parse_key(content)
    assert len(key.secret) == 32
    assert re.search(cause, key.weakness)
    assert key == Key(key.secret)


def test_good_keys_get_no_warning():
    rng = np.random.default_rng(2)
    good = [rng.bytes(size) for size in (32, 33, 64) for _ in range(1000)]
    good += [qcrypto_file(7)[16:], RANDOM[:32].hex().encode(), bytes(byte & 1 for byte in RANDOM[:256])]
    assert [Key(material).weakness for material in good] == [None] * len(good)
