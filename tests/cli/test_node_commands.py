"""The commands as real processes."""

import json
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from pairlock.crypto.keys import Key, write_key
from pairlock.runfolder.reader import RunFolder
from pairlock.simulation import Experiment, simulate
from pairlock.timetags.writers import encode_a1

PAIRLOCK = [sys.executable, "-m", "pairlock"]
PATIENCE_S = 120


def pairlock(*arguments):
    return subprocess.run(
        [*PAIRLOCK, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE_S
    )


@contextmanager
def started(*arguments):
    command = [*PAIRLOCK, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


def assert_same_pairs(folder):
    alice, bob = (
        RunFolder(folder / name).pairs()[["index_a", "index_b"]].tolist() for name in ("alice", "bob")
    )
    assert alice == bob
    return alice


def test_a_new_link_runs_shows_its_status_and_stops_on_signals(tmp_path):
    folder = tmp_path / ("a long name " * 12)
    port, metrics_port = free_ports(2)
    assert pairlock("init", folder, "--port", port).returncode == 0
    alice_config, bob_config = folder / "alice.toml", folder / "bob.toml"
    with bob_config.open("a") as config:
        config.write(f'prometheus = "{metrics_port}"\n')

    (folder / "link.key").unlink()
    write_key(folder / "link.key", Key(bytes(32)))

    with started("run", alice_config) as alice, started("run", bob_config, "--log-format", "json") as bob:
        status = json.loads(pairlock("status", alice_config, "--wait-lock", PATIENCE_S, "--json").stdout)
        assert (status["state"], status["link"]["connected"]) == ("track", True)
        assert any("zero" in warning for warning in status["warnings"])
        assert status["frequency"] == pytest.approx(87e-6, abs=1e-7)
        assert re.search(r"^frequency +\+8[67]\.\d+ ± ", pairlock("status", folder / "bob").stdout, re.M)
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{metrics_port}/metrics") as answer:
            assert "pairlock_link_up 1.0" in answer.read().decode()
        with started("status", bob_config, "--watch") as watch:
            assert any("track: offset" in line for line in watch.stdout)
            watch.send_signal(signal.SIGINT)
            assert watch.wait(PATIENCE_S) == 0
        twin = pairlock("run", alice_config)
        assert (twin.returncode, "in use" in twin.stderr) == (2, True)

        alice.send_signal(signal.SIGINT)
        assert alice.wait(PATIENCE_S) == 0
        bob.send_signal(signal.SIGTERM)
        output, log = bob.communicate(timeout=PATIENCE_S)
    assert (bob.returncode, output) == (0, "")
    assert json.loads(log.splitlines()[-1])["message"].startswith("stopped after")
    assert sum("zero" in line for line in log.splitlines()) == 1
    assert all(json.loads(line)["level"] != "error" for line in log.splitlines())
    assert len(assert_same_pairs(folder)) > 1000

    absent = pairlock("status", bob_config)
    assert (absent.returncode, "no node is running" in absent.stderr) == (4, True)
    assert pairlock("status", bob_config, "--wait-lock", 0).returncode == 3


@pytest.mark.parametrize(("pairs_per_s", "exit_status"), [(5000, 0), (0, 3)])
def test_nodes_on_recordings_end_by_themselves(tmp_path, pairs_per_s, exit_status):
    light = simulate(
        Experiment.simple(0.5, pairs_per_s=pairs_per_s, singles_per_s=2e4, frequency=2e-6), seed=1
    )
    (tmp_path / "a.a1").write_bytes(encode_a1(light.times_a_ps, light.detectors_a))
    (tmp_path / "b.a1").write_bytes(encode_a1(light.times_b_ps, light.detectors_b))
    pairlock(
        "init", tmp_path, "--alice", tmp_path / "a.a1", "--bob", tmp_path / "b.a1", "--port", *free_ports(1)
    )
    config = tmp_path / "bob.toml"
    config.write_text(config.read_text().replace('# max_offset = "500ms"', 'method = "paper"'))
    with started("run", config) as bob:
        alice = pairlock("run", tmp_path / "alice.toml")
        assert (alice.returncode, bob.wait(PATIENCE_S)) == (exit_status, exit_status)
    assert "Traceback" not in alice.stderr
    truth = set(zip(light.index_a.tolist(), light.index_b.tolist(), strict=True))
    found = set(assert_same_pairs(tmp_path))
    assert len(found ^ truth) <= 0.03 * len(truth)


def test_the_demo_locks_and_ends_by_itself(tmp_path):
    demo = pairlock("demo", "--seconds", 3, "--out", tmp_path)
    assert demo.returncode == 0, demo.stderr
    assert "track" in demo.stderr and "\x1b" not in demo.stderr
    assert f"same list of {len(assert_same_pairs(tmp_path)):,} pairs" in demo.stdout
    assert np.median(RunFolder(tmp_path / "alice").clock()["frequency"]) == pytest.approx(
        137.035e-6, abs=1e-8
    )
    assert pairlock("demo", "--out", tmp_path).returncode == 2
