import json
import random
import shlex
import subprocess
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner

from pairlock import read_range
from pairlock.cli.main import pairlock
from pairlock.common.errors import InputError
from pairlock.scenarios import bundled_scenarios, load_scenario
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import open_recording
from tests.scenarios.samples import QUICK_TOML


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "my <link> & co.toml"
    path.write_text(QUICK_TOML)
    return str(path)


def invoke(*arguments):
    return CliRunner().invoke(pairlock, list(map(str, arguments)), standalone_mode=False)


def test_a_sweep_across_cores_reports_its_failure_and_the_replay_repeats_it(file, tmp_path):
    options = ["--seeds", "3-4", "--sweep", "expect.max_clock_error=1ps,1ns", "--set", "bob.jitter=200 ps"]
    command = [sys.executable, "-m", "pairlock", "scenario", file, *options, "--jobs", "2", "--json"]
    done = subprocess.run([*command, "--junit", tmp_path / "junit.xml"], capture_output=True, text=True)
    assert done.returncode == 1, done.stderr
    runs = json.loads(done.stdout)["runs"]
    assert [(run["seed"], run["passed"]) for run in runs] == [(3, False), (4, False), (3, True), (4, True)]

    suite = ElementTree.parse(tmp_path / "junit.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("4", "2")
    assert suite[1].get("classname") == "my <link> & co"
    assert runs[1]["replay"] in suite[1].find("failure").text

    (replayed,) = json.loads(invoke(*shlex.split(runs[1]["replay"])[1:], "--json").stdout)["runs"]
    assert replayed["measurements"] == runs[1]["measurements"] != runs[0]["measurements"]


def test_one_run_shows_its_checks_and_keeps_its_folders(file, tmp_path):
    result = invoke("scenario", file, "--out", tmp_path / "run", "--log")
    assert result.return_value == 0
    assert result.stdout.splitlines()[1].split()[:4] == ["pair_share", "at", "least", "0.98"]
    assert "bob     track: locked" in result.stderr
    assert "order of tasks" not in result.stderr
    assert (tmp_path / "run/alice/clock.csv").exists()
    assert "never overwritten" in str(invoke("scenario", file, "--out", tmp_path / "run").exception)


def test_several_runs_make_a_table_and_a_failure_says_how_to_replay_it(file):
    result = invoke("scenario", file, "--sweep", "expect.min_pairs=10,10_000", "--jobs", "1")
    lines = result.stdout.splitlines()
    assert result.return_value == 1
    assert lines[0].split()[:3] == ["scenario", "expect.min_pairs", "seed"]
    assert f"  replay: pairlock scenario {shlex.quote(file)} --seed 1 --set expect.min_pairs=10000" in lines
    assert lines[-1] == "1 of 2 runs passed"


@pytest.mark.parametrize(
    "module", [None, SimpleNamespace(_r=random.Random()), SimpleNamespace(_ALLOW_DETERMINISTIC_SCHEDULING=0)]
)
def test_a_trio_without_its_private_switches_still_runs_and_warns(file, monkeypatch, module):
    monkeypatch.setitem(sys.modules, "trio._core._run", module)
    result = invoke("scenario", file)
    assert result.return_value == 0
    assert result.stderr.count("the seed no longer fixes the order of tasks") == 1


def test_list_and_show(tmp_path):
    assert [
        line.split()[0] for line in invoke("scenario", "--list").stdout.splitlines()
    ] == bundled_scenarios()
    (tmp_path / "mine.toml").write_text(invoke("scenario", "fading", "--show").stdout)
    assert load_scenario(tmp_path / "mine.toml") == load_scenario("fading")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--seeds", "5-1"], "rising range"),
        (["--seeds", "0-99999999999"], "at most 100000"),
        (["--seeds", "1", "--seed", "1"], "not both"),
        (["--set", "duration"], "not a key and a value"),
        (["--set", "duration=1s", "--sweep", "duration=2s,3s"], "both --set and --sweep"),
        (["--sweep", "duration=1s,2"], "has no unit"),
        (["--seeds", "1-2", "--out", "x"], "single run"),
        (["--junit", "no/such/folder.xml"], "there is no folder"),
    ],
)
def test_bad_usage_is_refused(file, options, message):
    assert message in str(invoke("scenario", file, *options).exception)


def test_junit_does_not_replace_the_scenario(file):
    assert "not replaced" in str(invoke("scenario", file, "--junit", file).exception)


@pytest.mark.parametrize(("file_format", "suffix"), [("a1", "a1"), ("npy", "npy"), ("text", "csv")])
def test_simulate_writes_recordings_that_agree_with_their_truth(file, tmp_path, file_format, suffix):
    out = tmp_path / "light"
    assert invoke("simulate", file, "--out", out, "--format", file_format).exception is None
    a, b = (
        np.concatenate([block.times_ps for block in open_recording(out / f"{name}.{suffix}")])
        for name in ("alice", "bob")
    )
    truth = json.loads((out / "truth.json").read_text())
    index_a, index_b = np.loadtxt(out / "true-pairs.csv", int, delimiter=",", skiprows=1).T
    t_a_ps, offset_ps, _ = np.loadtxt(out / "true-clock.csv", delimiter=",", skiprows=1).T
    assert (truth["events_a"], truth["events_b"], truth["pairs"]) == (a.size, b.size, index_a.size)
    assert (truth["offset_ps"], truth["frequency"]) == (20 * 10**9, pytest.approx(30e-6))
    residuals_ps = b[index_b] - a[index_a] - np.interp(a[index_a], t_a_ps, offset_ps)
    assert np.sqrt(np.mean(residuals_ps**2)) == pytest.approx(424, rel=0.05)
    assert isinstance(invoke("simulate", file, "--out", out).exception, InputError)


def simulated(name, out, *options):
    assert invoke("simulate", name, "--out", out, "--set", "duration=4.5s", *options).exception is None
    pairs = np.genfromtxt(out / "true-pairs.csv", int, delimiter=",", names=True)
    clock = np.genfromtxt(out / "true-clock.csv", delimiter=",", names=True)
    return json.loads((out / "truth.json").read_text()), pairs, clock


def residuals_ps(out, pairs, clock, suffix, options=None):
    t_a_ps, t_b_ps = (
        np.concatenate([block.times_ps for block in open_recording(out / f"{name}.{suffix}", options)])[index]
        for name, index in (("alice", pairs["index_a"]), ("bob", pairs["index_b"]))
    )
    return t_b_ps - t_a_ps - np.interp(t_a_ps, clock["t_a_ps"], clock["offset_ps"])


def test_simulate_tells_each_pairs_peak_and_the_path_between_two_sources(tmp_path):
    truth, pairs, clock = simulated("two-way", tmp_path)
    assert [peak["delay_ps"] for peak in truth["peaks"]] == pytest.approx([-49_003_920, 49_003_920], abs=2)
    assert clock["path_delay_ps"][[0, -1]] - truth["path_delay_ps"] == pytest.approx([0, 900], abs=6)
    assert np.abs(residuals_ps(tmp_path, pairs, clock, "a1") - pairs["peak_ps"]).max() < 2500


def test_simulate_puts_pps_on_a_channel_of_its_own(tmp_path):
    truth, pairs, clock = simulated("pps", tmp_path)
    options = ReadOptions(pps_channel=truth["pps_channel"])
    assert np.abs(residuals_ps(tmp_path, pairs, clock, "npy", options)).max() < 2500
    markers_ps = np.concatenate(
        [block.markers_ps for block in open_recording(tmp_path / "alice.npy", options)]
    )
    assert list(np.rint(markers_ps / 1e12))[-3:] == [1, 3, 4]
    assert "no input left" in str(invoke("simulate", "pps", "--out", tmp_path, "--format", "a1").exception)


def test_simulate_writes_a_range_table_that_explains_the_pass(tmp_path):
    _, _, clock = simulated("predicted-pass", tmp_path)
    table = read_range(tmp_path / "range.csv")
    path_ps = table.range_km[table.time_s.index(2)] / 299_792.458 * 1e12
    assert np.interp(2e12, clock["t_a_ps"], clock["offset_ps"]) - path_ps == pytest.approx(3e6, rel=0.01)
