"""What the first release wrote, from one small scenario of simulated light, opens whole today."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pairlock import ClockModel
from pairlock.crypto.keys import read_key
from pairlock.runfolder.reader import RunFolder
from pairlock.scenarios import load_scenario, run_scenario
from pairlock.transport.layouts import decode, encode
from tests.support.processes import NodeProcess, free_port

SAMPLES = Path(__file__).parent / "efa2ee9"
FOLDERS = ["tracked", "link/alice", "link/bob"]


@pytest.fixture
def stored(tmp_path):
    copy = shutil.copytree(SAMPLES, tmp_path / "stored")
    (copy / "link" / "link.key").chmod(0o600)  # git keeps no permissions
    return copy


def pairlock(*arguments):
    done = subprocess.run([sys.executable, "-m", "pairlock", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_begins_with(today, released):
    for name in released.dtype.names:
        np.testing.assert_array_equal(today[name][: released.size], released[name], name)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_run_folder_is_read_whole(name):
    path = SAMPLES / name
    folder, pairs = RunFolder(path), np.load(next((path / "pairs").iterdir()))
    assert folder.pairs().size == pairs.size == folder.summary.totals["pairs"] > 400
    assert_begins_with(folder.pairs(), pairs)
    assert_begins_with(folder.clock(), np.genfromtxt(path / "clock.csv", None, delimiter=",", names=True))
    assert list(folder.events()) == list(map(json.loads, (path / "events.jsonl").read_text().splitlines()))


def test_a_run_folder_is_reported(stored):
    pairlock("report", stored / "tracked")
    assert "444" in (stored / "tracked" / "report.html").read_text()


def test_the_configs_run_and_continue_their_folders(stored):
    port = free_port()
    for config in (stored / "link").glob("*.toml"):
        config.write_text(config.read_text().replace(":7447", f":{port}"))
    with NodeProcess(stored / "link/alice.toml") as alice, NodeProcess(stored / "link/bob.toml") as bob:
        assert (alice.wait(), bob.wait()) == (0, 0)
    assert alice.pairs().tolist() == bob.pairs().tolist()
    for name in ("link/alice", "link/bob"):
        folder, before = RunFolder(stored / name), RunFolder(SAMPLES / name)
        assert folder.sessions() == [0, 1]
        assert_begins_with(folder.pairs(), np.load(before.pair_files()[0]))
        assert folder.clock(0)["offset_ps"].tolist() == before.clock()["offset_ps"].tolist()
        assert np.count_nonzero(folder.pairs()["session"] == 1) == pytest.approx(before.pairs().size, abs=5)


def test_the_key_file_gives_its_secret(stored):
    path = stored / "link" / "link.key"
    assert read_key(path).secret.hex() == path.read_text().split()[1]


def test_the_scenario_passes():
    assert run_scenario(load_scenario(SAMPLES / "scenario.toml"), seed=1).passed


def test_the_scenario_gives_the_same_light(tmp_path):
    pairlock("simulate", SAMPLES / "scenario.toml", "--out", tmp_path / "light")
    for name in ("alice.a1", "bob.a1"):
        assert (tmp_path / "light" / name).read_bytes() == (SAMPLES / "link" / name).read_bytes()


def test_the_saved_model_converts_as_it_did():
    model = ClockModel.from_dict(json.loads((SAMPLES / "model.json").read_text()))
    assert model.a_to_b(3_994_578_241_272) == 3_999_606_201_846


def test_each_wire_message_is_read_and_written_to_the_same_bytes():
    messages = list(map(bytes.fromhex, (SAMPLES / "wire-messages.hex").read_text().split()))
    assert [data[0] for data in messages] == [*range(9), *range(32, 37), *range(64, 74)]
    assert [encode(decode(data)) for data in messages] == messages


@pytest.mark.parametrize(
    ("sample", "command"),
    [
        ("found.json", ["find", "link/alice.a1", "link/bob.a1"]),
        ("inspected.json", ["inspect", "link/alice.a1"]),
    ],
)
def test_json_output_keeps_its_keys(sample, command):
    today = json.loads(pairlock(command[0], *(SAMPLES / name for name in command[1:]), "--json"))
    assert json.loads((SAMPLES / sample).read_text()).keys() <= today.keys()
