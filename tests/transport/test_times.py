import math
from contextlib import suppress
from itertools import pairwise

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.actors.synchronizer.shipper import GATHER_EVENTS, GATHER_S
from pairlock.crypto.cipher import MAX_PLAINTEXT_BYTES, TAG_BYTES
from pairlock.crypto.frames import HEADER_BYTES
from pairlock.transport import elias_fano
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.layouts import decode, encode
from pairlock.transport.messages import Times
from pairlock.transport.times import TimesPacker, TimesUnpacker
from tests.transport.samples import ints

quick = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def shipped(times_ps, cuts, resolution_ps, withheld=()):
    packer, wire, withheld = TimesPacker(resolution_ps), [], ints(*withheld)
    for start, stop in pairwise([0, *cuts, times_ps.size]):
        complete_ps = int(times_ps[min(stop, times_ps.size - 1)])
        here = withheld[(withheld >= start) & (withheld < stop)]
        wire += map(encode, packer.pack(times_ps[start:stop], start, complete_ps, here))
    return wire + [encode(message) for message in packer.flush()]


def received(wire):
    unpacker = TimesUnpacker()
    return np.concatenate([unpacker.unpack(decode(data)) for data in wire])


@quick
@given(st.integers(0, 62).flatmap(lambda bits: st.lists(st.integers(-(2**bits), 2**bits - 1), max_size=40)))
def test_any_sorted_list_survives(values):
    assert elias_fano.decode(elias_fano.encode(ints(*sorted(values)))).tolist() == sorted(values)


@quick
@given(st.integers(0, 12), st.binary(min_size=8, max_size=8), st.integers(0, 70), st.binary(max_size=24))
def test_junk_decodes_to_a_sorted_list_or_is_refused(count, first, low_bits, body):
    with suppress(PeerProtocolError):
        values = elias_fano.decode(bytes([count, 0]) + first + bytes([low_bits]) + body).tolist()
        assert values == sorted(values)
        assert len(values) == count


@quick
@given(
    st.lists(st.integers(0, 10**10), min_size=1, max_size=30),
    st.lists(st.integers(0, 30), max_size=6),
    st.sampled_from([1, 4, 125, 10**6]),
    st.sampled_from([-(10**12), 0, 2**62]),
)
def test_times_arrive_within_half_the_resolution_however_they_are_cut(values, cuts, resolution_ps, start_ps):
    times_ps = ints(*sorted(values)) + start_ps
    wire = shipped(times_ps, sorted(min(cut, times_ps.size) for cut in cuts), resolution_ps)
    assert np.abs(received(wire) - times_ps).max() <= resolution_ps / 2


@pytest.mark.parametrize(
    ("rate_per_s", "resolution_ps"), [(1e4, 125), (1e5, 125), (1e5, 4), (2e6, 125), (1e6, 4)]
)
def test_the_wire_is_within_five_percent_of_the_entropy(rate_per_s, resolution_ps):
    times_ps = np.cumsum(np.random.default_rng(1).exponential(1e12 / rate_per_s, 200_000)).astype(np.int64)
    per_block = min(round(rate_per_s * GATHER_S), GATHER_EVENTS)
    wire = shipped(times_ps, range(per_block, times_ps.size, per_block), resolution_ps)
    bits = 8 * sum(HEADER_BYTES + len(data) + TAG_BYTES for data in wire) / times_ps.size
    entropy = math.log2(math.e * 1e12 / (rate_per_s * resolution_ps))
    assert entropy < bits < 1.05 * entropy


@pytest.mark.parametrize("gap_ps", [1, 10**6, 10**9, 10**14])
def test_every_message_fits_in_a_frame(gap_ps):
    times_ps = np.arange(40_000) * gap_ps
    wire = shipped(times_ps, [], 1, withheld=range(40_000))
    assert max(map(len, wire)) <= MAX_PLAINTEXT_BYTES
    np.testing.assert_array_equal(received(wire), times_ps)
    assert sum(decode(data).withheld.size for data in wire) == 40_000


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ticks": ints(5, 300)}, "backwards"),
        ({"complete_ps": 250}, "backwards"),
        ({"ticks": ints(2**62), "resolution_ps": 4}, "backwards"),
        ({"first_index": 1}, "out of range"),
        ({"withheld": ints(9)}, "out of range"),
        ({"resolution_ps": 0}, "resolution"),
    ],
)
def test_times_that_cannot_be_are_refused(change, cause):
    unpacker = TimesUnpacker()
    first = Times(first_index=0, complete_ps=100, resolution_ps=1, withheld=ints(), ticks=ints(10, 20))
    unpacker.unpack(first)
    with pytest.raises(PeerProtocolError, match=cause):
        unpacker.unpack(
            attrs.evolve(first, **{"first_index": 2, "complete_ps": 400, "ticks": ints(200, 300)} | change)
        )
