"""Other people's captures read as their sources describe them."""

import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import ptufile
import pytest

from pairlock.common.errors import InputError
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import open_recording

SHARED = Path(__file__).parents[3] / "shared"
FORMATS = SHARED / "data" / "formats"
EPOCHS = SHARED / "data" / "epochs"
HYDRAHARP = FORMATS / "200204_HH400_T2_320MHz_HBT.timeres"
VIENNA = FORMATS / "testdata_500k.tsv.zst"


def load(path, says="^$", **options):
    recording = open_recording(path, ReadOptions(**options))
    blocks = list(recording)
    assert [warning for warning in recording.take_warnings() if not re.search(says, warning)] == []
    times = np.concatenate([block.times_ps for block in blocks])
    return recording, times, np.concatenate([block.detectors for block in blocks])


def run(program, *arguments):
    command = [Path(sys.executable).with_name(program), *map(str, arguments)]
    return subprocess.run(command, cwd=EPOCHS, capture_output=True, text=True, timeout=300)


def test_one_s15_capture_in_three_encodings():
    results = [load(FORMATS / f"timestamp7_c14_rollover.{name}.ts") for name in ("Aa0f", "Aa1fX", "Aa2f")]
    assert [recording.format for recording, _, _ in results] == ["a0", "a1-legacy", "a2"]
    for recording, times, detectors in results:
        assert Counter(detectors.tolist()) == {1: 431, 4: 431}
        assert recording.counts.dummies == 138 and recording.counts.backward_steps == 4
        assert times.tolist() == results[0][1].tolist()
        assert np.mean(times[detectors == 4] - times[detectors == 1]) == pytest.approx(139_110, abs=10)


def test_tdc1():
    recording, times, detectors = load(FORMATS / "tdc1.raw")
    assert recording.format == "a1-legacy" and Counter(detectors.tolist()) == {1: 103, 2: 82}
    assert np.ptp(times) == pytest.approx(0.993e12, abs=0.0005e12)


def test_hydraharp_t2_also_as_ptufile_decodes_it():
    recording, times, detectors = load(HYDRAHARP)
    assert recording.format == "ptu" and Counter(detectors.tolist()) == {1: 159298, 2: 224721}
    assert (times[0], times[-1]) == (8584904, 999986166686)
    with ptufile.PtuFile(HYDRAHARP) as file:
        records = file.decode_records()
    assert np.array_equal(np.sort(records["time"][records["channel"] >= 0]), times)


def test_hydraharp_t3_is_refused():
    with pytest.raises(InputError, match="T3 mode, whose times count laser pulses"):
        open_recording(FORMATS / "200213_HH400_T3_80MHz_HBT.timeres")


def test_the_two_hydraharp_channels_give_no_lock():
    done = run(
        "pairlock",
        "find",
        HYDRAHARP,
        HYDRAHARP,
        "--channels-a",
        1,
        "--channels-b",
        2,
        "--json",
        "--timeout",
        30,
    )
    assert done.returncode == 3, done.stdout + done.stderr
    assert json.loads(done.stdout)["locked"] is False


def test_qutag():
    recording, times, _ = load(FORMATS / "19_qutag_80MHz_HBT_sync_filtered.qutag", says="assumed")
    assert "--unit" in recording.assumptions[0]
    assert (recording.format, times.size, recording.counts.backward_steps) == ("qutools", 267801, 173)
    assert times[0] == 260182250071800102


@pytest.mark.parametrize(
    ("name", "format", "counts", "first_ps", "last_ps", "says"),
    [
        ("DotD_run_one60.stream", "ht2", [75022, 80191], 833132871, 119998561945417, "cut short"),
        ("tttrmode.out", "picoharp-t2", [6396, 5163], 11059221144, 9998900929428, "assumed.*PicoHarp"),
    ],
)
def test_older_picoquant_files(name, format, counts, first_ps, last_ps, says):
    recording, times, detectors = load(FORMATS / name, says)
    assert recording.format == format and np.unique(detectors, return_counts=True)[1].tolist() == counts
    assert (times[0], times[-1]) == (first_ps, last_ps)


def test_an_ht2_file_of_version_1_that_is_cut_short():
    _, times, detectors = load(FORMATS / "v10.ht2", says="cut short")
    assert (times.size, np.unique(detectors).size, times[0], times[-1]) == (19, 4, 12588053, 97061834)


def test_an_ht3_file_is_refused():
    with pytest.raises(InputError, match=r"\.ht3 file in T3 mode"):
        open_recording(FORMATS / "v20.ht3")


def test_bare_records_of_real_captures(tmp_path):
    t3 = FORMATS / "200213_HH400_T3_80MHz_HBT.timeres"
    for path in HYDRAHARP, t3:
        with ptufile.PtuFile(path) as file:
            (tmp_path / path.name).write_bytes(path.read_bytes()[file.record_offset :])
    assert np.array_equal(load(tmp_path / HYDRAHARP.name, unit="ps")[1], load(HYDRAHARP)[1])
    with pytest.raises(InputError, match="T3 mode"):
        open_recording(tmp_path / t3.name)


def test_a_qutau_in_hdf5():
    with pytest.raises(InputError, match="--unit"):
        open_recording(FORMATS / "test_data.h5")
    recording, times, detectors = load(FORMATS / "test_data.h5", unit="81ps")
    assert recording.format == "hdf5" and sorted(Counter(detectors.tolist()).values()) == [14553, 98327]
    assert times[0] == 269115811 * 81


def test_a_swabian_in_a_matlab_file():
    recording, times, detectors = load(FORMATS / "example_data.mat", unit="ps", pps_channel=8)
    assert Counter(detectors.tolist()) == {1: 24091, 2: 26450, 3: 23397, 4: 24333}
    assert (recording.format, recording.counts.markers, times[0]) == ("mat", 1729, 26208902623938005)


def test_aligned_text_of_eight_channels():
    _, times, detectors = load(FORMATS / "Alice1_Bob1_with_delays.txt.zst", unit="78.125ps")
    assert set(detectors.tolist()) == set(range(8)) and np.ptp(times) == pytest.approx(0.098e12, rel=0.01)


def test_the_vienna_histogram_equals_its_authors():
    with pytest.raises(InputError, match="--unit"):
        open_recording(VIENNA)
    _, times, detectors = load(VIENNA, unit="156.25ps")
    assert Counter(detectors.tolist()) == {3: 223058, 15: 251662, 16: 25280}
    starts, stops = times[detectors == 3], times[detectors == 15]
    first, last = np.searchsorted(stops, starts - 11_000), np.searchsorted(stops, starts + 11_000)
    delays = np.concatenate([stops[first[i] : last[i]] - starts[i] for i in np.flatnonzero(last > first)])
    ours = Counter(np.rint(delays / 156.25).astype(int).tolist())
    theirs = {
        round(ns / 0.15625): count for ns, count in np.loadtxt(FORMATS / "coincidence_histogram_500k.txt")
    }
    inner = range(-63, 64)
    assert [ours[tick] for tick in inner] == [theirs[tick] for tick in inner]


def test_pairlock_fpfind_agrees_with_fpfind():
    flags = (
        "-q 23 -R 32 -r 4 -s 5 --freq-threshold 10 --convergence-rate 0.1 -P --precomp-stop 1e-06 -V 9 -vvv"
    )
    done = run("pairlock-fpfind", "-d", "receivefiles", "-D", "t1", "-e", "0xc797022f", *flags.split())
    assert done.returncode == 0, done.stderr
    frequency, ticks = map(float, done.stdout.strip().split("\t"))
    assert frequency == pytest.approx(-5.785042438422039e-07, abs=3e-9)
    assert ticks == pytest.approx(13313522, abs=2 * 8)


def test_pairlock_pfind_gives_the_true_offset():
    flags = "-d receivefiles -D t1 -e 0xc797022f -n 4 -V 1 -q 23 -R 32 -r 4"
    ticks, fine, coarse = map(float, run("pairlock-pfind", *flags.split()).stdout.split())
    assert ticks == pytest.approx(1_664_190.5 * 8, abs=2 * 8) and min(fine, coarse) > 6
