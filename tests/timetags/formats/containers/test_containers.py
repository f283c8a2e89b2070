"""npz, HDF5 and MATLAB files, as labs' scripts write them."""

import gzip
import io
import struct
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.common.errors import InputError
from pairlock.timetags.formats.containers import decoder, matlab
from pairlock.timetags.recording import open_recording
from tests.timetags.samples import Events, light, read, saved

TIMES, DETECTORS = light(600, step_ps=1)
BY_CHANNEL = {number: TIMES[number == DETECTORS] for number in range(1, 5)}
BESIDE = {"histogram": np.arange(50) % 7, "time_axis": np.linspace(0, 1, 50), "exposure": np.array([1.5])}


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def npz(arrays):
    return written(lambda file: np.savez_compressed(file, **arrays))


def hdf5(arrays, amend=lambda root: None, **options):
    def write(file):
        with h5py.File(file, "w", **options) as root:
            for name, array in arrays.items():
                root.create_dataset(name, data=array, compression="gzip" if array.size > 100 else None)
            amend(root)

    return written(write)


def mat(arrays, **options):
    return written(lambda file: scipy.io.savemat(file, arrays, **options))


def mat_compressed(arrays):
    return mat(arrays, do_compression=True, oned_as="column")


def mat_4(arrays):
    return mat({name: array.astype(float) for name, array in arrays.items()}, format="4")


def mat_73(arrays, amend=lambda root: None):
    content = hdf5(
        {name: np.atleast_2d(array).T for name, array in arrays.items()}, amend, userblock_size=512
    )
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + content[128:]


SAVERS = [npz, hdf5, mat, mat_compressed, mat_4, mat_73]
every_container = pytest.mark.parametrize("save", SAVERS)
SHAPES = {
    "two arrays": {"timestamps": TIMES, "channels": DETECTORS.astype("i2")},
    "table": {"data": np.c_[TIMES, DETECTORS]},
    "table on its side": {"data": np.array([DETECTORS, TIMES], float)},
    "table in Fortran order": {"data": np.asfortranarray(np.c_[DETECTORS, TIMES])},
    "an array for each channel": {f"tags_ch{number}": own for number, own in BY_CHANNEL.items()},
}


@every_container
@pytest.mark.parametrize("shape", SHAPES)
def test_the_events_are_found_beside_other_arrays(save, shape):
    events = read(save(BESIDE | SHAPES[shape]), unit="ps")
    assert events.equal(TIMES, DETECTORS) and not events.warnings and not events.assumptions


@every_container
def test_two_sites_in_one_file_are_listed_and_can_be_named(save):
    data = save({"alice_ps": TIMES, "alice_ch": DETECTORS, "bob_ps": TIMES + 9, "bob_ch": 5 - DETECTORS})
    with pytest.raises(InputError, match=r"'alice_ps' \(600 x .*'bob_ps'.*--time-column"):
        read(data)
    with pytest.raises(InputError, match=r"'alice_ch'.*'bob_ch'.*--channel-column"):
        read(data, time_column="bob_ps")
    assert read(data, time_column="bob_ps", channel_column="bob_ch").equal(TIMES + 9, 5 - DETECTORS)
    with pytest.raises(InputError, match=r"no array of numbers 'carol'; it holds 'alice_"):
        read(data, time_column="carol")


@every_container
def test_unnamed_arrays_and_a_unit_are_said_or_asked_for(save):
    data = save({"arr_0": DETECTORS, "arr_1": TIMES})
    with pytest.raises(InputError, match="--unit"):
        read(data)
    events = read(data, unit="ps")
    assert events.equal(TIMES, DETECTORS) and "--channel-column" in events.assumptions[0]


@every_container
def test_a_channel_with_a_single_click_is_not_lost(save):
    events = read(save({"ch1": TIMES[:-3], "ch2": TIMES[-3:-1]} | ({"ch3": TIMES[-1:]})), unit="ps")
    assert events.equal(TIMES, [1] * 597 + [2, 2, 3])


@pytest.mark.parametrize("save", [npz, hdf5])
def test_records_with_letters(save):
    rows = np.rec.fromarrays([TIMES, np.array(list("abcd"), "S1")[DETECTORS - 1]], names="time_ps,det")
    assert read(save({"events": rows})).equal(TIMES, DETECTORS)


def test_channels_that_have_lost_their_end_are_not_passed_over():
    data = npz({"time_ps": TIMES, "channel": DETECTORS[:-5]})
    with pytest.raises(InputError, match="differ in length"):
        read(data)
    assert read(data, channel_column="none").times == TIMES.tolist()


def test_hdf5_groups_attributes_and_strings():
    def amend(root):
        root["bob/t"].attrs["units"] = "ps"
        root["bob/pol"] = np.array(list("abcd"), h5py.string_dtype())[DETECTORS - 1]

    data = hdf5({"alice/t": TIMES + 9, "alice/channel": 5 - DETECTORS, "bob/t": TIMES}, amend)
    assert read(data, time_column="/alice", unit="ps").equal(TIMES + 9, 5 - DETECTORS)
    assert read(data, time_column="bob/t", channel_column="pol").equal(TIMES, DETECTORS)


def test_photon_hdf5():
    arrays = {"photon_data/timestamps": TIMES, "photon_data/detectors": DETECTORS}
    arrays["photon_data/timestamps_specs/timestamps_unit"] = np.array(4e-12)
    assert read(hdf5(arrays)).equal(4 * TIMES, DETECTORS)
    with pytest.raises(InputError, match="count laser pulses"):
        read(hdf5(arrays | {"photon_data/nanotimes": TIMES % 4096}))


def test_matlab_structs_and_cells():
    struct_file = mat({"run": {"note": "hello", "raw": {"time_ps": TIMES, "channel": DETECTORS}}})
    assert read(struct_file, time_column="run.raw.time_ps").equal(TIMES, DETECTORS)

    def amend(root):
        cells = [root.create_dataset(f"#refs#/{n}", data=own[None]).ref for n, own in BY_CHANNEL.items()]
        root["tags"] = np.array([cells], h5py.ref_dtype)

    for data in mat({"tags": np.array(list(BY_CHANNEL.values()), object)}), mat_73({}, amend):
        with pytest.raises(InputError, match=r"'tags\{1\}'.*'tags\{4\}'.*or all"):
            read(data, unit="ps")
        assert read(data, unit="ps", time_column="all").equal(TIMES, DETECTORS)


@pytest.mark.parametrize("save", [npz, hdf5])
def test_a_large_file_is_streamed(tmp_path, save):
    count = 3_000_000
    times = np.arange(count) * 10**6 + np.arange(count) % 7
    times[:99] -= np.arange(99) % 5 * 10**4
    path = tmp_path / "run"
    if save is npz:
        with path.open("wb") as file:
            np.savez(file, time_ps=times)
    else:
        with h5py.File(path, "w") as root:
            root.create_dataset("time_ps", data=times, chunks=(50_000,))
    tracemalloc.start()
    recording = open_recording(path)
    assert recording.share_read < 0.1
    assert sum(block.times_ps.size for block in recording) == count and recording.share_read == 1
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < times.nbytes / 4


def test_a_compressed_container_is_read_twice(tmp_path):
    (tmp_path / "run").write_bytes(gzip.compress(hdf5({"time_ps": TIMES, "channel": DETECTORS})))
    recording = open_recording(tmp_path / "run")
    assert Events(recording).equal(TIMES, DETECTORS) and Events(recording).equal(TIMES, DETECTORS)


def test_an_hdf5_array_declared_far_longer_than_it_was_written(monkeypatch):
    def amend(root):
        root.create_dataset("time_ps", (10**15,), "i8", chunks=(1000,))[:600] = TIMES

    monkeypatch.setattr(decoder, "MAX_UNFILLED_ROWS", 10**5)
    events = read(hdf5({}, amend))
    assert events.times == TIMES.tolist() and "rows were empty" in events.warnings[-1]


def test_a_channel_goes_on_after_many_empty_rows():
    times = light(100_000)[0] * 1.0
    is_rare = np.isin(np.arange(times.size), [0, 1, 99_000])
    data = npz({"ch1": np.where(is_rare, np.nan, times), "ch2": np.where(is_rare, times, np.nan)})
    assert read(data, unit="ps").equal(times, is_rare + 1)


def zipped(name, content):
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(name, content)

    return written(write)


def patched(data, old, new):
    assert old in data
    return data.replace(old, new, 1)


PLAIN_MAT = mat({"time_ps": TIMES})
BOMB = zlib.compress(bytes(10**6))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (
            zipped("t.npy", patched(saved(TIMES), b"(600,), }       ", b"(6000000000,), }")),
            "declares 48000000000",
        ),
        (zipped("run.csv", b"1,2"), "no numpy arrays in it; unpack it"),
        (zipped("[Content_Types].xml", b""), "spreadsheet"),
        (npz({"tags": np.array([TIMES, TIMES[1:]], object)}), "pickled objects"),
        (npz(SHAPES["table"])[:-50], "damaged or cut short"),
        (hdf5(SHAPES["table"])[:-50], "HDF5 file that cannot be read"),
        (hdf5({"counts": DETECTORS}), "none of its arrays holds rising times; it holds 'counts'"),
        (patched(PLAIN_MAT, struct.pack("<2i", 1, 600), struct.pack("<2i", 2**30, 600)), "declares the size"),
        (
            patched(PLAIN_MAT, struct.pack("<2i", 12, 4800), struct.pack("<2i", 12, 2**30)),
            "which are not there",
        ),
        (
            patched(PLAIN_MAT, struct.pack("<2i", 12, 4800), struct.pack("<2i", 99, 4800)),
            "lacks one of its parts",
        ),
        (mat_4({"time_ps": TIMES})[:-8], "declares more than there is"),
        (PLAIN_MAT[:128] + struct.pack("<2i", 15, len(BOMB)) + BOMB, "save it with -v7.3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_container_is_refused_with_the_cause(monkeypatch, data, cause):
    monkeypatch.setattr(matlab, "MAX_BYTES", 10**5)
    with pytest.raises(InputError, match=cause):
        read(data, unit="ps")


def test_without_h5py_the_message_says_how_to_get_it(monkeypatch):
    data = hdf5(SHAPES["table"])
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        read(data)


SMALL = {"time_ps": TIMES[:20], "channel": DETECTORS[:20]}
INTACT = [*(save(SMALL) for save in SAVERS), mat({"run": SMALL | {"note": "hi", "more": [[1.5], "x"]}})]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    which=st.integers(0, len(INTACT) - 1),
    damage=st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=4)), min_size=1, max_size=3),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_damage_gives_ordered_events_or_a_plain_error(which, damage):
    data = bytearray(INTACT[which])
    for share, junk in damage:
        at = int(share * len(data))
        data[at : at + len(junk)] = junk
    try:
        events = read(bytes(data))
    except InputError as error:
        assert len(str(error)) < 1000
    else:
        assert events.counts.events == len(events.times)
