"""The bytes of epochs, raw keys and answers."""

import gzip
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pairlock.common.errors import InputError
from pairlock.qcrypto import epoch_files
from pairlock.qcrypto.epoch_files import read_epoch
from pairlock.qcrypto.key_files import best_index_bits, encode_t3, encode_t4
from pairlock.qcrypto.sifting import PROTOCOLS
from tests.qcrypto.stack import EPOCH_PS, FIRST, LAP, read_t3, read_t4, t1_file, t2_file

quick = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
START_PS = FIRST % LAP * EPOCH_PS
T1 = t1_file(FIRST, START_PS + np.array([1000, 2000, 3000]), [1, 6, 8])
T2 = t2_file(FIRST, [1000, 1300, 201300], [1, 2, 8], 0)


def read(tmp_path, data):
    (tmp_path / "epoch").write_bytes(data)
    return read_epoch(tmp_path / "epoch", FIRST)


@quick
@given(st.sets(st.integers(0, 40) | st.integers(0, 2**25)), st.integers(3, 20), st.sampled_from([0, 4]))
def test_an_answer_reads_back(indices, index_bits, data_bits):
    indices = np.array(sorted(indices), np.int64)
    data = indices % 2**data_bits
    written = encode_t4(FIRST, True, indices, index_bits, data, data_bits)
    assert read_t4(written) == list(zip(indices.tolist(), data.tolist(), strict=True))
    assert len(encode_t4(FIRST, True, indices, best_index_bits(indices), data, data_bits)) <= len(written) + 4


@quick
@given(st.lists(st.integers(0, 255)), st.sampled_from([1, 8]))
def test_a_raw_key_reads_back(entries, bits):
    entries = np.array(entries, np.int64) % 2**bits
    assert read_t3(encode_t3(7, False, entries, bits)) == entries.tolist()


def test_only_single_clicks_in_the_basis_of_a_make_key():
    bases, masks = (each.ravel() for each in np.mgrid[:2, :16])
    kept, key, _ = PROTOCOLS[1].sift(bases, masks)
    assert list(zip(bases[kept], masks[kept], key, strict=True)) == [
        (0, 1, 1),
        (0, 4, 0),
        (1, 2, 1),
        (1, 8, 0),
    ]


def test_a_t1_epoch_is_put_in_order_without_dummies_and_strays(tmp_path):
    times_ps = START_PS + np.array([3000, 1000, 2000, 2500, 5 * EPOCH_PS])
    content = read(tmp_path, t1_file(FIRST, times_ps, [8, 6, 0x18, 0, 1]))
    assert (content.times_ps.tolist(), content.patterns.tolist(), content.strays) == ([1000, 3000], [6, 8], 1)


@pytest.mark.parametrize("data", [T1, T2], ids=["t1", "t2"])
@pytest.mark.parametrize("count_is_stated", [True, False])
def test_an_epoch_is_whole_only_with_its_last_word(tmp_path, data, count_is_stated):
    data = data if count_is_stated else data[:8] + bytes(4) + data[12:]
    assert [size for size in range(len(data) + 1) if read(tmp_path, data[:size]).is_whole] == [len(data)]
    assert read(tmp_path, gzip.compress(data)).times_ps.size == 3


@quick
@given(st.sampled_from([T1, T2]), st.integers(0, 39), st.binary(min_size=1, max_size=6))
def test_a_damaged_epoch_is_refused_or_gives_times_in_order(tmp_path, data, at, damage):
    with suppress(InputError):
        times_ps = read(tmp_path, data[:at] + damage + data[at + len(damage) :]).times_ps
        assert (np.diff(times_ps, prepend=0, append=EPOCH_PS - 1) >= 0).all()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_epoch_past_the_limit_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(epoch_files, "MAX_EPOCH_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(tmp_path, pack(T1 + bytes(2**20)))
