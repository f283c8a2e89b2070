"""`inspect` and `convert`."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from pairlock.cli.main import pairlock
from pairlock.common.errors import InputError
from pairlock.runfolder.layout import CLOCK_COLUMNS
from pairlock.runfolder.writer import RunWriter
from pairlock.simulation import Experiment, simulate
from pairlock.timetags.block import EventBlock
from pairlock.timetags.recording import open_recording
from pairlock.timetags.retime import Retimer
from pairlock.timetags.writers import encode_a1
from tests.timetags import samples
from tests.timetags.samples import SECOND, WRAP_PS, Events, light


def run(*arguments):
    result = CliRunner().invoke(pairlock, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def test_inspect(tmp_path):
    times, detectors = light(4000, per_s=1000)
    times[3000:] += 2 * SECOND
    words = samples.words(times, detectors)
    words[[10, 11]] = words[[11, 10]]
    (tmp_path / "run").write_bytes(
        np.insert(words, [500, 600], words[[500, 600]] | np.uint64(0x10)).tobytes()
    )

    facts = json.loads(run("inspect", tmp_path / "run", "--json").stdout)
    assert (facts["format"], facts["events"], facts["first_ps"], facts["last_ps"]) == (
        "a1",
        4000,
        times[0],
        times[-1],
    )
    assert facts["channels"]["3"]["events"] == np.count_nonzero(detectors == 3)
    assert facts["channels"]["3"]["per_s"] == pytest.approx(1000 / 6, rel=0.1)
    assert facts["gaps"] == [{"start_ps": times[2999], "stop_ps": times[3000], "cause": "no events"}]
    assert (facts["backward_steps"], facts["dummies"]) == (1, 2)
    shown = run("inspect", tmp_path / "run").stdout
    assert "events        4,000" in shown and "2 s from" in shown


@pytest.mark.parametrize("count", [1, 2, 5, 3000])
def test_inspect_finds_no_gap_in_steady_light(tmp_path, count):
    (tmp_path / "run").write_bytes(samples.text(*light(count, per_s=10)))
    assert "gaps          none" in run("inspect", tmp_path / "run").stdout


def test_inspect_shows_an_overflow_once_and_channels_by_their_own_numbers(tmp_path):
    times, _ = light(1000)
    times[501:] += SECOND
    types = np.zeros(1000)
    types[[500, 501]] = 2, 3
    (tmp_path / "dump").write_bytes(samples.swabian(times, -2, types))
    facts = json.loads(run("inspect", tmp_path / "dump", "--json").stdout)
    assert [gap["cause"] for gap in facts["gaps"]] == ["overflow"] and list(facts["channels"]) == ["-2"]


@pytest.mark.parametrize(
    ("name", "flags", "format"),
    [
        ("out.a1", [], "a1"),
        ("out.npy", [], "npy"),
        ("out.csv", [], "text"),
        ("out", ["--to", "a1-legacy"], "a1-legacy"),
    ],
)
def test_convert(tmp_path, name, flags, format):
    times, detectors = light()
    (tmp_path / "in").write_bytes(samples.ptu(times, detectors + 10))
    run("convert", tmp_path / "in", tmp_path / name, "--channels", "14,12", "--renumber", *flags)
    recording, wanted = open_recording(tmp_path / name), detectors % 2 == 0
    assert recording.format == format
    assert Events(recording).equal(times[wanted], np.where(detectors[wanted] == 4, 1, 2))


@pytest.mark.parametrize("output", ["in.a1", "link.a1", "folder"])
def test_convert_overwrites_nothing(tmp_path, output):
    data = samples.a2(*light(50))
    (tmp_path / "in.a1").write_bytes(data)
    (tmp_path / "link.a1").symlink_to("in.a1")
    (tmp_path / "folder").mkdir()
    with pytest.raises(InputError, match="exists already"):
        run("convert", tmp_path / "in.a1", tmp_path / output, "--to", "a1")
    assert (tmp_path / "in.a1").read_bytes() == data and len(list(tmp_path.rglob("*"))) == 3


def test_retiming_follows_a_fast_drift_across_chunks_and_past_the_ends():
    def offset_ps(t_a_ps):
        seconds = np.clip(t_a_ps / SECOND, 1, 5)
        return np.rint(5e9 + 2e-4 * t_a_ps + 1e6 * seconds * (t_a_ps / SECOND - seconds / 2)).astype(np.int64)

    rows = np.zeros(101, CLOCK_COLUMNS)
    rows["t_a_ps"], rows["state"] = SECOND + np.arange(101) * SECOND // 25, "track"
    rows["offset_ps"], rows["frequency"] = offset_ps(rows["t_a_ps"]), 2e-4 + 1e-6 * rows["t_a_ps"] / SECOND
    t_a_ps = np.arange(1, 7000) * SECOND // 1000
    retimer = Retimer(np.array_split(rows, 9))
    blocks = [EventBlock.whole(part) for part in np.array_split(t_a_ps + offset_ps(t_a_ps), 4)]
    mapped = np.concatenate([block.times_ps for block in retimer.onto_a(blocks)])
    assert np.abs(mapped - t_a_ps).max() <= 2
    assert retimer.extrapolated == 1000


@pytest.mark.parametrize("start_ps", [SECOND, WRAP_PS - SECOND // 20])
def test_convert_puts_b_on_the_clock_of_a(tmp_path, start_ps):
    """In the second case, A begins before the counter's wrap and B after it."""
    light = simulate(
        Experiment.simple(2.0, pairs_per_s=8e3, singles_per_s=2e4, offset_ps=10**11, frequency=1e-5), seed=1
    )
    (tmp_path / "a").write_bytes(encode_a1(start_ps + light.times_a_ps, light.detectors_a))
    (tmp_path / "b").write_bytes(encode_a1(start_ps + light.times_b_ps, light.detectors_b))
    run("track", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "run")
    run("convert", tmp_path / "b", tmp_path / "b.npy", "--onto-a", tmp_path / "run")
    errors_ps = (
        np.load(tmp_path / "b.npy")["time_ps"][light.index_b] - start_ps - light.times_a_ps[light.index_a]
    )
    assert abs(errors_ps.mean()) < 20 and errors_ps.std() < 500

    (tmp_path / "other").write_bytes(encode_a1(start_ps + 100 * SECOND + light.times_b_ps, light.detectors_b))
    with pytest.raises(InputError, match="none of it lies where the run tracked"):
        run("convert", tmp_path / "other", tmp_path / "other.npy", "--onto-a", tmp_path / "run")
    assert not (tmp_path / "other.npy").exists()


@pytest.mark.parametrize("out", ["a", "run"])
def test_track_overwrites_neither_an_input_nor_an_earlier_run(tmp_path, out):
    for side in "ab":
        (tmp_path / side).write_bytes(samples.a1(*light()))
    RunWriter.create(tmp_path / "run", inputs=[]).close(outcome="finished")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=str(tmp_path / out)):
        run("track", tmp_path / "a", tmp_path / "b", "--out", tmp_path / out)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_channels_are_shown_and_selected_by_their_letters(tmp_path):
    times, detectors = light(100)
    rows = (f"{time},{'-HVDA'[detector]}\n" for time, detector in zip(times, detectors, strict=True))
    (tmp_path / "run").write_text("time_ps,detector\n" + "".join(rows))
    facts = json.loads(
        run("inspect", tmp_path / "run", "--json", "--channels", "H,V", "--pps-channel", "A").stdout
    )
    counts = np.bincount(detectors)
    assert {facts["channel_names"][key]: own["events"] for key, own in facts["channels"].items()} == {
        "H": counts[1],
        "V": counts[2],
    }
    assert facts["pps_pulses"] == counts[4]
    assert "called 'V'" in run("inspect", tmp_path / "run").stdout


def test_convert_by_a_layout_and_inspect_says_what_it_assumes(tmp_path):
    times, detectors = light(100)
    (tmp_path / "run").write_bytes(np.c_[detectors, times // 125].astype(">u8").tobytes())
    layout = ("--layout", "channel:>u8,time:>u8", "--unit", "125ps")
    run("convert", tmp_path / "run", tmp_path / "run.npy", *layout)
    assert Events(open_recording(tmp_path / "run.npy")).equal(times, detectors)
    (tmp_path / "ticks").write_bytes((times // 125).tobytes())
    assert "assumed" in run("inspect", tmp_path / "ticks").stderr
