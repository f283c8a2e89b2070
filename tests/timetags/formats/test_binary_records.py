"""Records with no header: read by a layout, or else never in silence."""

import gzip
import io
import re

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.common.errors import InputError
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import open_recording
from tests.timetags import samples
from tests.timetags.samples import EPOCH_PS, SECOND, light, read, saved

TIMES, DETECTORS = light(400, start_ps=SECOND // 1000, step_ps=1000)


def packed(layout, times=TIMES // 1000, detectors=DETECTORS):
    rows = np.zeros(times.size, [tuple(field.split(":")) for field in layout.split(",")])
    rows["time"] = times
    if "channel" in layout:
        rows["channel"] = detectors
    return rows.tobytes()


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    order=st.sampled_from(["", ">"]),
    time=st.sampled_from(["i8", "u8", "f8", "u4", "i4"]),
    others=st.lists(st.sampled_from(["channel:{}u2", "flags:V3", "rate:{}f4"]), unique=True),
    place=st.integers(0, 3),
    header=st.sampled_from([0, 4, 40]),
    piece=st.integers(100, 999),
)
def test_any_layout_is_read(order, time, others, place, header, piece):
    fields = [field.format(order) for field in others]
    layout = ",".join([*fields[:place], f"time:{order}{time}", *fields[place:]])
    given_layout = f"header:{header},{layout}" if header else layout
    events = read(
        b"\x07" * header + packed(layout), layout=given_layout, unit="ns", pieces=(piece,), live=True
    )
    assert events.equal(TIMES, DETECTORS if "channel" in layout else [1] * 400)
    assert not events.warnings and not events.assumptions


@pytest.mark.parametrize(
    "layout",
    [
        *["channel:i8,time:i8", "time:i8,channel:i8", "channel:i4,time:u4", "time:u4,channel:i4"],
        *["channel:u1,time:i8", "time:i8,channel:u1", "time:i8,channel:i4", "channel:>i8,time:>i8"],
        *["time:>f8", "time:f8", "time:>i8", "time:u4", "time:f8,channel:f8", "channel:>f8,time:>f8"],
    ],
)
@pytest.mark.parametrize("first_channel", [0, 1])
def test_without_it_the_layout_is_asked_for_by_name(layout, first_channel):
    with pytest.raises(InputError, match=f"fit the layout ([^;]* )?{re.escape(layout)}[ ;].*--layout"):
        read(packed(layout, detectors=DETECTORS - 1 + first_channel), unit="ns")


@pytest.mark.parametrize(
    ("shift", "channels"),
    [(shift, DETECTORS) for shift in (3, 4, 8, 16)] + [(shift, 1 << DETECTORS % 3) for shift in (3, 4, 8)],
)
def test_a_channel_packed_below_the_time_is_not_read_in_silence(shift, channels):
    ticks = light(400, step_ps=1)[0]
    try:
        events = read((ticks << shift | channels).tobytes())
    except InputError as error:
        assert "--layout" in str(error)
    else:
        assert len(events.times) == 400 and "--layout" in "".join(events.assumptions)


@pytest.mark.parametrize(("options", "flags"), [({}, ["--unit", "--layout"]), ({"unit": "ps"}, ["--layout"])])
def test_plain_integers_are_read_with_what_was_assumed(options, flags):
    events = read(TIMES.tobytes(), **options)
    assert events.times == TIMES.tolist() and re.findall(r"--\w+", events.assumptions[0]) == flags
    assert not read(TIMES.tobytes(), format="idq").assumptions


def test_a_32_bit_counter_is_unwrapped():
    times, _ = light(3000, start_ps=0)
    events = read((times % 2**32).astype("<u4").tobytes(), layout="time_ps:u4", pieces=(999,))
    assert events.times == times.tolist() and events.counts.wraps == times[-1] >> 32 > 3


def test_a_wrong_layout_is_refused_with_one_that_fits():
    with pytest.raises(InputError, match="times do not rise; they would with channel:i8,time:i8"):
        read(packed("channel:i8,time:i8"), layout="time:u8,channel:u8", unit="ns")
    with pytest.raises(InputError, match="it is npy, which has a header"):
        read(saved(TIMES), layout="time:i8", unit="ps")


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ("channel:u1", "no field named time"),
        ("time:u64", "should count bytes"),
        ("time:u1", "not a number of 4 or 8 bytes"),
        ("time:O", "where a name, a colon and a numpy type belong"),
        ("time:i8,time:i8", "two fields for the time"),
        ("time:i8,pad:V2000", "limit of 1024 bytes"),
        ("header:999999,time:i8", "header over the limit"),
    ],
)
def test_a_bad_layout_is_named(layout, cause):
    with pytest.raises(InputError, match=cause):
        ReadOptions(layout=layout)


@pytest.mark.parametrize("form", ["forced", "hex", "epoch"])
def test_phase_bits_are_no_flags_in_any_encoding(form):
    data = samples.readevents3(TIMES, DETECTORS)
    if form == "hex":
        data = "".join(
            f"{word:016x}\n" for word in samples.swapped(np.frombuffer(data, "<u8")).tolist()
        ).encode()
    elif form == "epoch":
        data = samples.t1(TIMES, DETECTORS)[:20] + data + bytes(8)
    assert read(data, format="a1-legacy" if form == "forced" else None).equal(TIMES, DETECTORS)


@pytest.mark.parametrize("encode", [samples.t1, samples.t2])
@settings(derandomize=True, deadline=None, max_examples=25)
@given(counts=st.lists(st.integers(0, 40), min_size=2, max_size=6).filter(any), piece=st.integers(1, 300))
def test_several_epochs_in_one_stream(encode, counts, piece):
    epochs = [light(count, start_ps=number * EPOCH_PS, seed=number) for number, count in enumerate(counts)]
    data = b"".join(encode(*events, number) for number, events in enumerate(epochs))
    events = read(data, pieces=(piece,), live=True)
    assert events.equal(*map(np.concatenate, zip(*epochs, strict=True))) and not events.warnings


@pytest.mark.parametrize("encode", [samples.t1, samples.t2])
def test_a_missing_epoch_and_junk_in_a_stream_are_named(encode):
    first, third = (encode(*light(50, start_ps=number * EPOCH_PS)) for number in (1, 3))
    assert "1 epoch is missing before 00000003" in read(first + third).warnings[0]
    with pytest.raises(InputError, match="epoch 00000001 is not followed by the header"):
        read(first + b"junk" * 10)


def test_older_picoquant_files():
    old = samples.single_overflows(2 * TIMES, DETECTORS - 1, 25, 33552000, 0xFE000000)
    assert read(samples.ht2_file(old, b"1.0", imaging_words=3), pieces=(7,), live=True).equal(
        TIMES, DETECTORS
    )
    events = read(samples.pt2_file(samples.picoharp_records(TIMES, DETECTORS), imaging_words=3))
    assert events.format == "pt2" and events.equal(TIMES, DETECTORS) and not events.warnings


def test_bare_t2_records():
    events = read(samples.picoharp_records(TIMES, DETECTORS).tobytes())
    assert events.equal(TIMES, DETECTORS) and "PicoHarp" in events.assumptions[0]
    data = samples.hydraharp_records(TIMES // 5, DETECTORS).tobytes()
    with pytest.raises(InputError, match=r"--unit.*MultiHarp"):
        read(data)
    assert read(data, unit="5ps").equal(TIMES, DETECTORS)
    old = samples.single_overflows(2 * TIMES, DETECTORS - 1, 25, 33552000, 0xFE000000)
    assert read(old.tobytes(), unit="0.5ps").equal(TIMES, DETECTORS)


RECORDS = samples.hydraharp_records(TIMES, DETECTORS)
PULSES, FINE = TIMES // 50_000, np.random.default_rng(1).integers(0, 4096, 400)
T3 = samples.single_overflows(PULSES, FINE, 10, 1024, 0xFE000001)
SPC = samples.single_overflows(PULSES, FINE, 16, 4096, 0xC0000001)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (samples.ht2_file(RECORDS, mode=3), r"\.ht3 file in T3 mode.*record in T2 mode"),
        (samples.pt2_file(RECORDS, mode=3), r"\.pt3 file in T3 mode"),
        (samples.ht2_file(RECORDS, mode=0), "histograms"),
        (samples.ht2_file(RECORDS, inputs=2**30), "1073741824 inputs"),
        (samples.ht2_file(RECORDS, imaging_words=2**30), "words of imaging header"),
        (samples.pt2_file(RECORDS, imaging_words=2**30), "words of imaging header"),
        (T3.tobytes(), "bare PicoQuant records in T3 mode"),
        (b"\xf4\x01\x00\x80" + SPC.tobytes(), r"Becker & Hickl \.spc.*export"),
        (b"SITT" + bytes(99), r"\.ttbin.*FileReader"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_holds_no_usable_times_is_refused_by_name(data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


@pytest.mark.parametrize(
    ("suffix", "cause"), [("spc", "Becker"), ("1.ttbin", "FileReader"), ("pt3", "T3 mode")]
)
def test_a_name_explains_only_what_the_content_does_not(tmp_path, suffix, cause):
    path = tmp_path / f"run.{suffix}"
    path.write_bytes(np.random.default_rng(1).bytes(999))
    with pytest.raises(InputError, match=cause):
        open_recording(path)
    path.write_bytes(samples.a1(TIMES, DETECTORS))
    assert open_recording(path).format == "a1"


INTACT = [
    (packed("channel:u1,time:f8"), {"layout": "channel:u1,time:f8", "unit": "ns"}),
    (packed("time:u4,channel:f4"), {"layout": "time:u4,channel:f4", "unit": "ns"}),
    (packed("channel:i8,time:i8"), {}),
    (samples.pt2_file(samples.picoharp_records(TIMES, DETECTORS)), {}),
    (samples.ht2(TIMES, DETECTORS), {}),
    (samples.picoharp_records(TIMES, DETECTORS).tobytes(), {}),
    (RECORDS.tobytes(), {"unit": "ps"}),
    (samples.t2(TIMES[:30], DETECTORS[:30], 0) + samples.t2(TIMES[:30], DETECTORS[:30], 1), {}),
    (samples.t1(TIMES[:30], DETECTORS[:30]) + samples.t1(TIMES[30:60], DETECTORS[30:60], 1), {}),
    (b"ch1_ps,ch2_ps,ch3_ps\n" + b"".join(b"%d,%d,NaN\n" % (t, t + 5) for t in TIMES[:40]), {}),
    (b"".join(b"%d,%c\n" % (t, b"HVDA"[t % 7 % 4]) for t in TIMES[:60]), {"unit": "ps"}),
    (saved(np.rec.fromarrays([TIMES[:40], list("HV" * 20)], names="time_ps,det")), {}),
    (saved(np.c_[TIMES[:30], TIMES[30:60], TIMES[60:90]] * 1.0), {"unit": "ps"}),
]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    which=st.integers(0, len(INTACT) - 1),
    damage=st.lists(st.tuples(st.integers(0, 900), st.binary(max_size=6)), min_size=1, max_size=4),
    length=st.integers(0, 2500),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_damage_gives_ordered_events_or_a_plain_error(which, damage, length):
    data, options = bytearray(INTACT[which][0]), INTACT[which][1]
    for at, junk in damage:
        data[at : at + len(junk)] = junk
    try:
        events = read(bytes(data[:length]), **options)
    except InputError as error:
        assert len(str(error)) < 600
    else:
        assert events.counts.events == len(events.times)


def test_zstd_with_a_long_window():
    packer = zstandard.ZstdCompressor(level=1).compressobj()
    data = bytearray(packer.compress(samples.a1(TIMES, DETECTORS)) + packer.flush())
    data[5] = 21 << 3  # The frame asks for a window of 2 GiB, as with --long=31.
    assert zstandard.get_frame_parameters(data).window_size == 2**31
    assert read(bytes(data)).equal(TIMES, DETECTORS)


def test_npy_version_3_and_femtoseconds():
    file = io.BytesIO()
    rows = np.rec.fromarrays([TIMES, DETECTORS], names="時間_ps,チャンネル")
    np.lib.format.write_array(file, rows, (3, 0))
    assert read(gzip.compress(file.getvalue())).equal(TIMES, DETECTORS)
    assert read(saved((1000 * TIMES).astype("m8[fs]"))).times == TIMES.tolist()


def test_the_unused_end_of_a_buffer_is_no_event():
    events = read(saved(np.append(TIMES, np.zeros(5000, int))), unit="ps", pieces=(2**12,), live=True)
    assert events.times == TIMES.tolist() and len(events.warnings) == 1


@pytest.mark.parametrize("channel", [1000, 1001, -4000, 100_000])
def test_high_swabian_channels(channel):
    events = read(samples.swabian(TIMES, np.where(DETECTORS == 4, channel, DETECTORS)))
    assert events.format == "swabian" and events.equal(TIMES, np.where(DETECTORS == 4, 200, DETECTORS))
