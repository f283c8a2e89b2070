from contextlib import suppress
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.crypto.cipher import MAX_PLAINTEXT_BYTES
from pairlock.sync.model import ClockModel
from pairlock.transport.errors import Mismatch, PeerProtocolError
from pairlock.transport.features import PROTOCOL_1, PROTOCOL_2
from pairlock.transport.layouts import LAYOUTS, can_encode, decode, encode
from pairlock.transport.messages import MAX_MARKERS, Ack, Bye, Findings, MarkerTimes, Matches, Model, Ping
from tests.transport.samples import NEWER_SAMPLES, PEAKS, SAMPLES, ints

quick = settings(derandomize=True, deadline=None, database=None, max_examples=150)
ENCODED = [*map(encode, SAMPLES), *(encode(sample, PROTOCOL_2) for sample in NEWER_SAMPLES)]
int64s = st.integers(-(2**63), 2**63 - 1)


@pytest.mark.parametrize(
    ("version", "samples", "features"), [(1, SAMPLES, PROTOCOL_1), (2, NEWER_SAMPLES, PROTOCOL_2)]
)
def test_the_recorded_bytes_of_each_protocol_are_still_read_and_written(version, samples, features):
    lines = Path(__file__).with_name(f"version-{version}.hex").read_text().split()
    assert [encode(sample, features).hex() for sample in samples] == lines
    for line, sample in zip(lines, samples, strict=True):
        np.testing.assert_equal(attrs.asdict(decode(bytes.fromhex(line))), attrs.asdict(sample))


def test_every_layout_has_a_tag_and_a_sample_of_its_own():
    assert [data[0] for data in ENCODED] == [layout.tag for layout in LAYOUTS]
    assert len({layout.tag for layout in LAYOUTS}) == len(LAYOUTS)


def test_a_peer_of_protocol_1_gets_only_the_tags_that_it_knows():
    known = {encode(sample)[0] for sample in SAMPLES}
    sent = [sample for sample in NEWER_SAMPLES[1:] if can_encode(sample, PROTOCOL_1)]
    assert len(sent) == 7
    assert {encode(sample, PROTOCOL_1)[0] for sample in sent} <= known


def test_a_clock_model_crosses_in_the_first_format():
    model = ClockModel(t_ref_ps=2**60, offset_ps=-3, frequency=1e-5, drift_per_s=2e-9, noise=(1.0, 2.0, 3.0))
    assert Model.of(model).json == (
        '{"format_version": 1, "t_ref_ps": 1152921504606846976, "offset_ps": -3, "frequency": 1e-05, '
        '"drift_per_s": 2e-09, "covariance": [[0.0, 0.0, 0.0], [0.0, 0.0, 0.0], [0.0, 0.0, 0.0]], '
        '"noise": [1.0, 2.0, 3.0]}'
    )
    assert Model.of(model).clock_model() == model


def test_pairs_of_one_peak_pay_nothing_for_their_labels():
    column = np.arange(1000)
    matches = Matches(index_a=column, index_b=column, residual_ps=column, withheld=0)
    assert len(encode(matches, PROTOCOL_2)) < len(encode(matches)) + 4
    assert decode(encode(matches, PROTOCOL_2)).peak_ps.tolist() == [0] * 1000


def test_the_longest_messages_fit_in_a_frame():
    longest = [
        Bye("long" * 20_000),
        Findings(PEAKS * 128, ("\N{GRINNING FACE}" * 9000,) * 100),
        MarkerTimes(np.linspace(-(2**61), 2**61, MAX_MARKERS).astype(np.int64)),
    ]
    assert max(len(encode(message, PROTOCOL_2)) for message in longest) <= MAX_PLAINTEXT_BYTES


def test_the_manual_lists_every_message_with_its_tag():
    page = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text()
    assert [kind for tag, kind, *_ in LAYOUTS if f"| {tag} | `{kind.__name__}` |" not in page] == []


@quick
@given(int64s, st.lists(int64s, max_size=5))
def test_every_64_bit_number_survives(number, numbers):
    column = np.array(numbers, np.int64)
    matches = decode(encode(Matches(index_a=column, index_b=column, residual_ps=column, withheld=number)))
    assert (matches.withheld, matches.index_b.tolist()) == (number, numbers)


@pytest.mark.parametrize("data", ENCODED, ids=lambda data: f"tag {data[0]}")
def test_a_message_of_the_wrong_length_is_refused(data):
    for wrong in [data + b"\0", *(data[:size] for size in range(len(data)))]:
        with pytest.raises(PeerProtocolError):
            decode(wrong)


@settings(quick, max_examples=500)
@given(st.sampled_from(ENCODED), st.integers(0, 300), st.integers(0, 3), st.binary(min_size=1, max_size=10))
def test_a_damaged_message_is_refused_or_is_a_valid_one(sample, place, removed, inserted):
    data = bytearray(sample)
    place %= len(data)
    data[place : place + removed] = inserted
    with suppress(PeerProtocolError, Mismatch):
        again = encode(decode(bytes(data)), PROTOCOL_2)
        assert encode(decode(again), PROTOCOL_2) == again


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (encode(Ping(float("nan"))), "NaN"),
        (encode(Ack(2**63)), "64 bits"),
        (b"\xff", "unknown type 255"),
        (encode(attrs.evolve(NEWER_SAMPLES[1], singles_per_s=-1.0), PROTOCOL_2), "negative"),
        (encode(attrs.evolve(NEWER_SAMPLES[8], peak_ps=ints(5)), PROTOCOL_2), "unequal length"),
    ],
)
def test_nonsense_is_named(data, cause):
    with pytest.raises(PeerProtocolError, match=cause):
        decode(data)


def test_a_hello_of_another_version_is_named_whatever_follows():
    with pytest.raises(Mismatch, match="version 2"):
        decode(b"\0\x04 laid out differently")


def test_the_peers_text_cannot_drive_a_terminal_or_forge_a_log_line():
    assert decode(encode(Bye("a\x1b[2J\nb"))).reason == "a [2J b"
