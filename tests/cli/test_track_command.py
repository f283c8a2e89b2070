import re
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

from pairlock import InputError
from pairlock.cli.track import command
from pairlock.runfolder.reader import RunFolder
from pairlock.simulation import OpticalPath, TwoSources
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


def test_the_rates_are_written_without_a_lock(tmp_path):
    run_track(tmp_path, link(4, pairs=0, singles=2000))
    singles = RunFolder(tmp_path / "run").singles(0)
    assert singles["elapsed_s"] == pytest.approx([0, 1, 2, 3])
    assert [*singles["singles_a_per_s"], *singles["singles_b_per_s"]] == pytest.approx([2000] * 8, rel=0.2)


def test_spools_are_taken_out_and_paths_are_labelled_while_times_stay_as_recorded(tmp_path):
    paths = (OpticalPath(delay_ps=0, share=2), OpticalPath(delay_ps=40_000, share=1))
    recording = link(3, pairs=4000, paths=paths, detector_delays_ps=(0, 980_000, 1_311_000, 2_013_000))
    result = run_track(tmp_path, recording)
    folder = RunFolder(tmp_path / "run")
    pairs = folder.pairs()
    assert recall(recording, pairs) > 0.99 and "B's detectors differ" in result.stdout
    assert np.abs(pairs["t_b_ps"] - recording.times_b_ps[pairs["index_b"]]).max() <= 3
    late = pairs["peak_ps"] != 0
    assert (
        late.mean() == pytest.approx(1 / 3, abs=0.03) and np.abs(pairs["peak_ps"][late] - 40_000).max() < 100
    )
    assert [peak["delay_ps"] for peak in folder.peaks(0)] == pytest.approx([0, 40_000], abs=100)
    assert len(folder.delay_table()) >= 12


def test_two_way_adds_its_columns(tmp_path):
    recording = link(2, light={"two_way": TwoSources(path_delay_ps=50_000_000)})
    assert "one way" in run_track(tmp_path, recording, "--two-way").stdout
    clock = RunFolder(tmp_path / "run").clock()
    assert np.abs(clock["clock_offset_ps"] - recording.truth.offset_ps(clock["t_a_ps"])).max() < 200
    assert np.abs(clock["path_delay_ps"] - 50_000_075).max() < 200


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
