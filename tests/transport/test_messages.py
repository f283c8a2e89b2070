from contextlib import suppress
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.transport.errors import Mismatch, PeerProtocolError
from pairlock.transport.layouts import LAYOUTS, decode, encode
from pairlock.transport.messages import Ack, Bye, Matches, Ping
from tests.transport.samples import SAMPLES

quick = settings(derandomize=True, deadline=None, database=None, max_examples=150)
int64s = st.integers(-(2**63), 2**63 - 1)


def test_version_1_of_the_wire_is_still_read_and_written():
    recorded = [bytes.fromhex(line) for line in Path(__file__).with_name("version-1.hex").read_text().split()]
    assert [type(sample) for sample in SAMPLES] == [layout.kind for layout in LAYOUTS]
    assert [encode(sample) for sample in SAMPLES] == recorded
    for data, sample in zip(recorded, SAMPLES, strict=True):
        np.testing.assert_equal(attrs.asdict(decode(data)), attrs.asdict(sample))


def test_the_manual_lists_every_message_with_its_tag():
    page = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text()
    assert [kind for tag, kind, *_ in LAYOUTS if f"| {tag} | `{kind.__name__}` |" not in page] == []


@quick
@given(int64s, st.lists(int64s, max_size=5))
def test_every_64_bit_number_survives(number, numbers):
    column = np.array(numbers, np.int64)
    matches = decode(encode(Matches(index_a=column, index_b=column, residual_ps=column, withheld=number)))
    assert (matches.withheld, matches.index_b.tolist()) == (number, numbers)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: type(sample).__name__)
def test_a_message_of_the_wrong_length_is_refused(sample):
    data = encode(sample)
    for wrong in [data + b"\0", *(data[:size] for size in range(len(data)))]:
        with pytest.raises(PeerProtocolError):
            decode(wrong)


@settings(quick, max_examples=500)
@given(st.sampled_from(SAMPLES), st.integers(0, 300), st.integers(0, 3), st.binary(min_size=1, max_size=10))
def test_a_damaged_message_is_refused_or_is_a_valid_one(sample, place, removed, inserted):
    data = bytearray(encode(sample))
    place %= len(data)
    data[place : place + removed] = inserted
    with suppress(PeerProtocolError, Mismatch):
        again = encode(decode(bytes(data)))
        assert encode(decode(again)) == again


@pytest.mark.parametrize(
    ("data", "cause"),
    [(encode(Ping(float("nan"))), "NaN"), (encode(Ack(2**63)), "64 bits"), (b"\xff", "unknown type 255")],
)
def test_nonsense_is_named(data, cause):
    with pytest.raises(PeerProtocolError, match=cause):
        decode(data)


def test_a_hello_of_another_version_is_named_whatever_follows():
    with pytest.raises(Mismatch, match="version 2"):
        decode(b"\0\x04 laid out differently")


def test_the_peers_text_cannot_drive_a_terminal_or_forge_a_log_line():
    assert decode(encode(Bye("a\x1b[2J\nb"))).reason == "a [2J b"
