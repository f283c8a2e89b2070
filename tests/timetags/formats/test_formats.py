import gzip
import struct

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.common.errors import InputError
from pairlock.timetags.model.tally import Gap
from tests.timetags import samples
from tests.timetags.samples import SECOND, SELF_DESCRIBING, light, ptu_file, read, saved

every_format = pytest.mark.parametrize("name", SELF_DESCRIBING)


@every_format
@pytest.mark.parametrize(("count", "per_s"), [(20, 1e3), (3000, 1e4), (9000, 3e7)])
def test_each_format_is_recognised_and_read(name, count, per_s):
    times, detectors = light(count, per_s=per_s)
    events = read(SELF_DESCRIBING[name](times, detectors))
    assert events.format == name and events.equal(times, detectors)
    assert not events.warnings and bool(events.assumptions) == (name == "qutools")


@every_format
def test_pieces_of_3_5_and_13_bytes_give_the_same_events(name):
    times, detectors = light(200)
    assert read(SELF_DESCRIBING[name](times, detectors), pieces=(3, 5, 13), live=True).equal(times, detectors)


@every_format
def test_a_file_cut_inside_its_last_record_gives_the_rest_and_one_warning(name):
    times, detectors = light(200)
    cut = {"qcrypto-t1": 11, "qcrypto-t2": 7, "text": 6}.get(name, 3)
    events = read(SELF_DESCRIBING[name](times, detectors)[:-cut])
    whole = len(events.times)
    assert whole == 199 or (name == "qcrypto-t2" and whole == 198)
    assert events.equal(times[:whole], detectors[:whole])
    assert len(events.warnings) == 1 and "cut short" in events.warnings[0]


@every_format
def test_channels_can_be_selected(name):
    times, detectors = light(200)
    events = read(SELF_DESCRIBING[name](times, detectors), channels=(2, 4))
    wanted = detectors % 2 == 0
    assert events.equal(times[wanted], detectors[wanted])
    assert events.counts.unselected == np.count_nonzero(~wanted)


@every_format
@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress])
def test_compressed_files_of_several_frames(name, compress):
    times, detectors = light(500)
    data = SELF_DESCRIBING[name](times, detectors)
    events = read(compress(data[:777]) + compress(data[777:]), pieces=(3, 500))
    assert events.equal(times, detectors) and not events.warnings


@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress])
def test_a_cut_compressed_file_gives_what_it_can_and_one_warning(compress):
    times, detectors = light(60_000)
    events = read(compress(samples.a1(times, detectors))[:-1001])
    assert len(events.times) > 40_000 and events.times == times[: len(events.times)].tolist()
    assert len(events.warnings) == 1


def test_damaged_compression_is_named():
    data = bytearray(gzip.compress(samples.a1(*light())))
    data[-6] ^= 1
    with pytest.raises(InputError, match="gzip compression is damaged"):
        read(bytes(data))


@settings(derandomize=True, deadline=None, max_examples=250)
@given(
    name=st.sampled_from(list(SELF_DESCRIBING)),
    damage=st.lists(st.tuples(st.integers(0, 400), st.binary(max_size=6)), min_size=1, max_size=4),
    length=st.integers(0, 1200),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_damage_gives_ordered_events_or_a_plain_error(name, damage, length):
    data = bytearray(SELF_DESCRIBING[name](*light(40)))
    for at, junk in damage:
        data[at : at + len(junk)] = junk
    try:
        events = read(bytes(data[:length]))
    except InputError as error:
        assert len(str(error)) < 400
    else:
        assert events.counts.events == len(events.times)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        (np.random.default_rng(1).bytes(100_000), "no format that pairlock recognises"),
        (bytes(100_000), "no format that pairlock recognises"),
        (np.linspace(1, 2, 1000).tobytes(), "no format that pairlock recognises"),
        (b"Dear colleague,\nthe data is attached.\n", "holds no rows of times"),
        (b"PK\x03\x04" + bytes(100), "zip archive"),
        (bytes.fromhex("03000000 34120000 03000000 04000000 00008012"), "T3 file, which holds no times"),
        (ptu_file([1, 2], mode=3), "T3 mode"),
        (ptu_file([1, 2])[:100], "ends inside its ptu header"),
        (saved(np.array([{}])), "not numbers"),
        (saved(np.zeros((3, 3, 3))), "shape"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_something_else_is_refused_with_the_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


def test_two_possible_readings_name_the_option_that_settles_it():
    data = bytes.fromhex("01040000 02080000")
    with pytest.raises(InputError, match=r"could be a1 or a1-legacy; say which with --format"):
        read(data)
    assert read(data, format="a1").detectors == [1]
    assert read(data, format="a1-legacy").detectors == [2]


def test_hex_lines_saved_on_windows():
    times, detectors = light(50)
    text = "# run 7\n" + samples.a2(times, detectors).decode().upper().replace("\n", "\r\n").rstrip()
    events = read(text.encode("utf-16"))
    assert events.equal(times, detectors) and not events.warnings


def test_a_bad_hex_line_is_named():
    lines = samples.a2(*light(50)).split(b"\n")
    lines[30] = b"oops"
    with pytest.raises(InputError, match="line 31: 'oops' is not 16 hex digits"):
        read(b"\n".join(lines))


@pytest.mark.parametrize(
    ("file", "detectors"),
    [
        (
            "02000000 34120000 03000000 11000000 01000000 01000000 2500f401 00000090 00046a18 00000002",
            [1, 2, 2],
        ),
        (
            "02000000 34120000 03000000 11000000 04000000 00000000 0408f401 000080b0 10a86100 00000100",
            [1, 2, 4],
        ),
    ],
)
def test_t2_files_as_chopper_writes_them(file, detectors):
    times = [(0x1234 * 2**32 + offset) * 125 for offset in (1000, 1300, 201300)]
    assert read(bytes.fromhex(file)).equal(times, detectors)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    steps=st.lists(
        st.integers(1, 23).flatmap(lambda bits: st.sampled_from([2**bits, 2**bits + 1])), min_size=1
    ),
    time_bits=st.integers(4, 32),
    piece=st.integers(1, 64),
)
def test_t2_escapes_at_any_width(steps, time_bits, piece):
    times = np.cumsum(steps) * 125
    detectors = np.arange(times.size) % 4 + 1
    data = samples.t2(times, detectors, 0, time_bits)
    assert read(data, pieces=(piece,), live=True).equal(times, detectors)


@pytest.mark.parametrize("time_bits", [17, 29, 30])
def test_a_large_t2_epoch(time_bits):
    times, detectors = light(40_000, start_ps=0)
    assert read(samples.t2(times, detectors, time_bits=time_bits)).equal(times, detectors)


def test_ptu_overflow_counts_are_carried_into_the_next_read():
    overflow, padding = 0xFE000000, list(range(1, 200))
    data = ptu_file([*padding, overflow, 7, overflow | 5, 8, overflow | 200, 9])
    events = read(data, pieces=(4,), live=True)
    assert events.times[-3:] == [2**25 + 7, 6 * 2**25 + 8, 206 * 2**25 + 9]


@pytest.mark.parametrize(
    ("record_type", "records", "ticks", "detectors"),
    [
        (0x00010203, [5, 0xF0000000, 0xF0000012, 1 << 28 | 60], [5, 210698240 + 60], [0, 1]),
        (0x00010204, [1 << 31 | 5, 0xFE000009, 0x82000003, 6], [5, 33552000 + 6], [0, 1]),
        (0x00010207, [1 << 31 | 5, 0xFE000002, 0x82000003, 7 << 25 | 6], [5, 2**26 + 6], [0, 8]),
    ],
)
def test_ptu_record_types_sync_and_markers(record_type, records, ticks, detectors):
    events = read(ptu_file(records, record_type, tick_s=4e-12))
    assert events.equal([4 * tick for tick in ticks], detectors)
    assert events.counts.dummies == 2


@pytest.mark.parametrize("piece", [16, 2**18])
def test_a_swabian_overflow_is_a_gap(piece):
    times, detectors = light(100)
    types, missed = np.zeros(100), np.zeros(100)
    types[[40, 42, 43, 50]], missed[[42, 43]] = [2, 4, 4, 3], [60000, 7]
    events = read(samples.swabian(times, detectors, types, missed), pieces=(piece,), live=True)
    assert events.times == [*times[:40], *times[51:]]
    assert events.gaps == [Gap(times[40], times[50], "overflow")]
    assert (events.counts.missed, events.counts.in_overflow) == (60007, 7)


def test_falling_edges_and_high_channels_get_detector_numbers():
    data = samples.swabian([10, 20, 30, 40], [1, -1, 301, -1])
    assert read(data).detectors == [1, 200, 201, 200]
    assert read(data, channels=(-1,)).times == [20, 40]


def test_qutools_markers_are_no_photons():
    events = read(samples.qutools([10, 20, 30], [0, 104, 7]))
    assert events.equal([10, 30], [0, 7]) and events.counts.dummies == 1


@pytest.mark.parametrize("name", ["qutools-raw", "qutools-compressed"])
def test_other_qutools_forms_ask_for_their_unit(name):
    ticks, detectors = light(per_s=1e3, start_ps=0, step_ps=1)
    data = getattr(samples, name.replace("-", "_"))(ticks, detectors)
    with pytest.raises(InputError, match="--unit"):
        read(data)
    events = read(data, unit="81ps", pieces=(999,), live=True)
    assert events.format == name and events.equal(ticks * 81, detectors)


@pytest.mark.parametrize("step_ps", [1, 13, 100, 1000])
@pytest.mark.parametrize("per_s", [1e3, 1e7])
def test_idq_times_are_not_taken_for_a1(step_ps, per_s):
    for seed in range(10):
        times, _ = light(300, per_s=per_s, start_ps=seed * SECOND, step_ps=step_ps, seed=seed)
        events = read(times.tobytes())
        assert events.format == "idq" and events.times == times.tolist()


@pytest.mark.parametrize("name", ["idq", "idq-index", "idq-text"])
def test_idq_times_that_restart_need_the_reference_period(name):
    times, _ = light(per_s=1000, start_ps=0, step_ps=1)
    indices, since = np.divmod(times, SECOND // 10)
    data = {
        "idq": since.tobytes(),
        "idq-index": np.column_stack((since, indices)).tobytes(),
        "idq-text": "".join(f"{time};{index}\n" for time, index in zip(since, indices, strict=True)).encode(),
    }[name]
    with pytest.raises(InputError, match=r"--reference-period|text or idq-text"):
        read(data)
    events = read(data, reference_period="100ms")
    assert events.format == name and events.times == times.tolist()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("dtype", ["<i8", ">u8", "<f8"])
def test_npy_tables_in_any_orientation(order, axis, dtype):
    times, detectors = light(500)
    table = np.array(np.stack((detectors, times), axis), dtype, order=order)
    assert read(saved(table), unit="ps", pieces=(1001,)).equal(times, detectors)


def test_npy_times_need_a_unit():
    times, _ = light(100)
    with pytest.raises(InputError, match="--unit"):
        read(saved(times))
    assert read(saved(times / SECOND), unit="s").times == times.tolist()
    assert read(saved(times.astype("m8[ps]"))).times == times.tolist()
    assert "rounded to" in read(saved((times / SECOND).astype(np.float32)), unit="s").warnings[0]


def test_unix_times_are_read_as_a_counter_that_wraps():
    ns = 1_700_999_999_999_999_990 + np.arange(20)
    assert read(saved(ns), unit="ns").times == [999_999_999_999_990_000 + 1000 * step for step in range(20)]


def test_a_t2_file_with_the_wrong_count_is_damaged():
    data = bytearray(samples.t2(*light(100)))
    data[8:12] = struct.pack("<I", 99)
    with pytest.raises(InputError, match="counts 99 events, but it holds 100"):
        read(bytes(data))
