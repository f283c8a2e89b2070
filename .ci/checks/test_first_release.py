"""Today's code beside the first release, which is installed from this repository's history."""

import subprocess
import sys
import tarfile
import venv
from pathlib import Path

import pytest
from filelock import FileLock

from pairlock.runfolder.reader import RunFolder
from tests.support.processes import PATIENCE_S, free_port

ROOT = Path(__file__).parents[2]
RELEASE = "efa2ee9"
TODAY = Path(sys.executable).with_name("pairlock")


@pytest.fixture(scope="session")
def release():
    """The release's own environment, with its source in `source`. Kept from one run to the next."""
    home = ROOT / f".venv-{RELEASE}"
    home.mkdir(exist_ok=True)
    with FileLock(home / "lock"):
        if not (home / "installed").exists():
            subprocess.run(["git", "archive", "-o", home / "source.tar", RELEASE], cwd=ROOT, check=True)
            with tarfile.open(home / "source.tar") as archive:
                archive.extractall(home / "source", filter="data")
            venv.create(home, with_pip=True)
            subprocess.run([home / "bin/python", "-m", "pip", "install", "-q", home / "source"], check=True)
            (home / "installed").touch()
    return home


def run_nodes(folder, programs, *, dialler, shipper, source):
    port, processes = free_port(), {}
    subprocess.run([TODAY, "init", folder / "keys"], check=True, capture_output=True)
    try:
        for side, name in ("a", "alice"), ("b", "bob"):
            (folder / f"{name}.toml").write_text(
                f'side = "{side}"\n[source]\npath = "{source / name}.a1"\n[link]\nkey = "keys/link.key"\n'
                f'{"connect" if side == dialler else "listen"} = "{port}"\nshipper = "{shipper}"\n'
            )
            with (folder / f"{name}.log").open("w") as log:
                command = [programs[side], "run", f"{name}.toml"]
                processes[name] = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        for name, process in processes.items():
            assert process.wait(PATIENCE_S) == 0, (folder / f"{name}.log").read_text()
    finally:
        for process in processes.values():
            process.kill()
    return [RunFolder(folder / name).pairs()[["index_a", "index_b"]].tolist() for name in processes]


def simulated(folder, scenario):
    command = [TODAY, "simulate", scenario, "--set", "duration=4s", "--out", folder]
    subprocess.run(command, check=True, capture_output=True)
    rows = (line.split(",") for line in (folder / "true-pairs.csv").read_text().splitlines()[1:])
    return {(int(row[0]), int(row[1])) for row in rows}


@pytest.mark.parametrize("shipper", ["a", "b"], ids=["release-ships", "release-solves"])
@pytest.mark.parametrize("dialler", ["a", "b"], ids=["release-dials", "release-listens"])
def test_a_released_node_pairs_with_one_of_today(tmp_path, release, dialler, shipper):
    truth = simulated(tmp_path / "light", "paper-crystals")
    programs = {"a": release / "bin/pairlock", "b": TODAY}
    at_a, at_b = run_nodes(tmp_path, programs, dialler=dialler, shipper=shipper, source=tmp_path / "light")
    assert at_a == at_b
    assert len(truth.intersection(at_a)) > 0.98 * len(truth)
    assert "protocol 1" in (tmp_path / "bob.log").read_text()


@pytest.mark.parametrize("name", ["find_on_arrays", "plain_loop", "asyncio_link", "trio_node", "bbm92"])
def test_a_released_example_runs_on_the_code_of_today(tmp_path, release, name):
    example = release / "source" / "examples" / f"{name}.py"
    done = subprocess.run(
        [sys.executable, example], cwd=tmp_path, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0 and done.stdout, done.stderr
