import gzip
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from pairlock.common.errors import InputError
from pairlock.timetags.block import EventBlock
from pairlock.timetags.options import ReadOptions, SourceSpec
from pairlock.timetags.recording import open_recording
from pairlock.timetags.writers import write_a1, write_npy, write_text
from tests.timetags import samples
from tests.timetags.samples import EPOCH_PS, SECOND, WRAP_PS, Events, light, write_epochs


def test_a_recording_can_be_read_again(tmp_path):
    times, detectors = light(50_000)
    (tmp_path / "run").write_bytes(samples.a1(times, detectors))
    recording = open_recording(tmp_path / "run")
    assert (recording.format, recording.first_ps, recording.wrap_period_ps) == ("a1", times[0], WRAP_PS)
    assert recording.share_read < 1
    for _ in range(2):
        assert Events(recording).equal(times, detectors)
        assert (recording.counts.events, recording.share_read) == (50_000, 1)


def test_a_pipe_can_be_read_once():
    times, detectors = light(100)
    reading, writing = os.pipe()
    os.write(writing, samples.a1(times, detectors))
    os.close(writing)
    recording = open_recording(f"/dev/fd/{reading}")
    assert Events(recording).equal(times, detectors)
    with pytest.raises(InputError, match="only once"):
        iter(recording)
    os.close(reading)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (None, {}, "no such file"),
        (b"", {}, "it is empty"),
        (b"\x7fELF" + np.random.default_rng(1).bytes(999), {}, "no format that pairlock recognises"),
        (samples.a1(*light(100)), {"channels": (7,)}, "none of its 100 events is on channel 7"),
        (samples.words(light(100)[0], flags=0x18).tobytes(), {}, "no photon events, only 100 dummies"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_names_the_file_and_the_cause(tmp_path, content, options, cause):
    if content is not None:
        (tmp_path / "alice").write_bytes(content)
    with pytest.raises(InputError, match=f"^{tmp_path / 'alice'}: .*{cause}"):
        open_recording(tmp_path / "alice", ReadOptions(**options))


@pytest.mark.parametrize("compress", [bytes, lambda data: gzip.compress(data, 1)])
def test_memory_does_not_grow_with_the_file(tmp_path, compress):
    (tmp_path / "run").write_bytes(compress(samples.a1(np.arange(2_000_000) * 10**6)))
    tracemalloc.start()
    count = sum(block.times_ps.size for block in open_recording(tmp_path / "run"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 2_000_000 and peak < 6_000_000


def test_reading_a1_imports_nothing_heavy(tmp_path):
    (tmp_path / "run").write_bytes(samples.a1(*light(100)))
    script = (
        "import sys; from pairlock.timetags.recording import open_recording;"
        "list(open_recording(sys.argv[1]));"
        "print(*{'trio', 'scipy', 'ptufile', 'zstandard', 'rich'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "run"]).strip() == b""


@pytest.mark.parametrize("encode", [samples.t1, samples.t2])
@pytest.mark.parametrize("upper_bits", [0, 0xC7960000])
def test_an_epoch_folder_across_the_wrap_with_one_file_missing(tmp_path, encode, upper_bits):
    times, detectors = light(per_s=1000, start_ps=WRAP_PS - SECOND)
    present = times // EPOCH_PS != 2**17 + 1
    write_epochs(tmp_path, times[present], detectors[present], encode, upper_bits)
    (tmp_path / "notes.txt").write_text("not an epoch")
    recording = open_recording(tmp_path)
    assert Events(recording).equal(times[present], detectors[present])
    assert recording.take_warnings() == [
        f"{tmp_path}: 1 epoch is missing before {upper_bits + 2**17 * bool(upper_bits) + 2:08x}"
    ]


def test_a_folder_of_one_file_a_channel_is_merged(tmp_path):
    times, detectors = light(150_000, step_ps=1)
    for channel in range(1, 5):
        (tmp_path / f"timestamps_C{channel}.bin").write_bytes(times[detectors == channel].tobytes())
    (tmp_path / "timestamps_C5.bin").touch()
    assert Events(open_recording(tmp_path)).equal(times, detectors)
    assert (
        Events(open_recording(tmp_path, ReadOptions(channels=(3,)))).times == times[detectors == 3].tolist()
    )
    assert set(Events(open_recording(tmp_path / "timestamps_C2.bin")).detectors) == {2}


def test_a_folder_of_something_else_points_inside(tmp_path):
    (tmp_path / "t1").mkdir()
    with pytest.raises(InputError, match="name something inside it, such as t1"):
        open_recording(tmp_path)


@pytest.mark.parametrize("write", [write_a1, write_npy, write_text])
def test_what_is_written_reads_back(tmp_path, write):
    times, detectors = light(start_ps=WRAP_PS - SECOND // 100)
    blocks = [EventBlock.whole(times[part], detectors[part]) for part in (slice(0), slice(9), slice(9, None))]
    assert write(tmp_path / "out", blocks) == times.size
    assert Events(open_recording(tmp_path / "out")).equal(times, detectors)


def test_numpy_loads_the_npy(tmp_path):
    write_npy(tmp_path / "out.npy", [EventBlock.whole([5, 6], [1, 15])])
    assert np.load(tmp_path / "out.npy").tolist() == [(5, 1), (6, 15)]


def test_a1_rounds_to_the_nearest_tick(tmp_path):
    times = 10**15 + np.arange(1000) * 1001
    write_a1(tmp_path / "out", [EventBlock.whole(times)])
    assert np.abs(Events(open_recording(tmp_path / "out")).times - times).max() == 2


def test_a_failed_write_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match="only inputs 1 to 4"):
        write_a1(tmp_path / "out", [EventBlock.whole([1]), EventBlock.whole([2], [15])])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "exactly one of path, command and tcp"),
        ({"path": "a", "tcp": "b:1"}, "it has path and tcp"),
        ({"command": "readevents7 -a1"}, "list of arguments"),
        ({"tcp": "tagger"}, "write it like"),
        ({"path": "a", "unit": "fortnight"}, "such as ns"),
        ({"path": "a", "format": "a3"}, "not one of"),
        ({"command": ("no-such-readevents",)}, "no such program"),
        ({"path": "no-such-recording"}, "no such file"),
    ],
)
def test_a_source_that_cannot_work_is_refused_beforehand(keys, cause):
    with pytest.raises(InputError, match=cause):
        SourceSpec(**keys).check()
