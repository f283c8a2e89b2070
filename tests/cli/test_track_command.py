import re
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

from pairlock import InputError
from pairlock.cli.track import command
from pairlock.runfolder.reader import RunFolder
from pairlock.timetags.writers import encode_a1
from tests.support.tracked_links import S, link

WRAP_PS = 2**46 * 1000
DELAYS_PS = (0, -6800, 60, -850)


def run_track(folder, recording, *flags, shift_ps=0, out="run"):
    (folder / "a").write_bytes(encode_a1(recording.times_a_ps + shift_ps, recording.detectors_a))
    (folder / "b").write_bytes(encode_a1(recording.times_b_ps + shift_ps, recording.detectors_b))
    arguments = [
        folder / "a",
        folder / "b",
        "--out",
        folder / out,
        "--max-offset=200us",
        "--max-frequency=3ppm",
    ]
    return CliRunner().invoke(command, [*map(str, arguments), *flags], catch_exceptions=False)


def recall(recording, pairs):
    true = set(zip(recording.index_a.tolist(), recording.index_b.tolist(), strict=True))
    return len(true & set(pairs[["index_a", "index_b"]].tolist())) / len(true)


def test_a_run_across_the_counters_wrap(tmp_path):
    recording, shift_ps = link(3), WRAP_PS - 2 * S
    result = run_track(tmp_path, recording, shift_ps=shift_ps)
    folder = RunFolder(tmp_path / "run")
    pairs, clock = folder.pairs(), folder.clock()
    assert result.exit_code == 0 and f"Wrote {pairs.size} pairs" in result.stdout
    assert recall(recording, pairs) > 0.99 and "differ in delay" not in result.stdout
    assert np.array_equal(pairs["detector_a"], recording.detectors_a[pairs["index_a"]])
    assert np.array_equal(pairs["detector_b"], recording.detectors_b[pairs["index_b"]])
    assert clock.size >= 60
    assert np.abs(clock["offset_ps"] - recording.truth.offset_ps(clock["t_a_ps"] - shift_ps)).max() < 150
    assert folder.summary.totals["events_a"] == recording.times_a_ps.size

    with pytest.raises(InputError, match="earlier run"):
        run_track(tmp_path, recording)


def test_printed_delays_can_be_given_back_and_indices_stay_those_recorded(tmp_path):
    recording = link(1, pairs=30e3, singles=1e6, detector_delays_ps=DELAYS_PS)
    first = run_track(tmp_path, recording)
    [line] = re.findall(r"delays = .*", first.stdout)
    assert "B's detectors differ" in first.stdout
    delays_ps = [int(text.removesuffix("ps")) for text in tomllib.loads(line)["delays"].values()]
    assert delays_ps == pytest.approx(DELAYS_PS, abs=60)

    second = run_track(tmp_path, recording, "--delays-b", line, out="again")
    pairs = RunFolder(tmp_path / "again").pairs()
    assert "differ in delay" not in second.stdout and pairs["residual_ps"].std() < 480
    assert recall(recording, pairs) > 0.994
    assert np.array_equal(pairs["detector_b"], recording.detectors_b[pairs["index_b"]])


@pytest.mark.parametrize(("flags", "words"), [([], "No pairs found"), (["--timeout=1e-9"], "timeout")])
def test_no_lock_exits_3_with_the_reason(tmp_path, flags, words):
    result = run_track(tmp_path, link(0.3, pairs=0, singles=2000), *flags)
    assert result.exit_code == 3 and words in result.stdout
    assert RunFolder(tmp_path / "run").summary.outcome == "no lock"


@pytest.mark.parametrize(
    "flag",
    [
        "--window=0ns",
        "--window=2",
        "--lag=1h",
        "--delays-a=1",
        "--delays-a=1=2",
        "--delays-b=1=1ns,1=2ns",
        "--delays-b=1=2s",
    ],
)
def test_a_bad_flag_is_named_before_anything_is_written(tmp_path, flag):
    result = run_track(tmp_path, link(0.01), flag)
    assert result.exit_code == 2 and flag.partition("=")[0] in result.stderr
    assert not (tmp_path / "run").exists()
