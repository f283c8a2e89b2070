"""The commands with fcntl, AF_UNIX, os.killpg and SIGHUP hidden, on a console that has no UTF-8."""

import json
import subprocess

import numpy as np
import pytest

from pairlock.runfolder.reader import RunFolder
from pairlock.simulation import Experiment, Simulation
from pairlock.timetags.writers import write_a1
from tests.support.paced_tagger import Plan
from tests.support.processes import (
    PATIENCE_S,
    WITHOUT_POSIX,
    NodeProcess,
    free_port,
    paced_processes,
    wait_until,
)


@pytest.fixture(autouse=True)
def console_of_windows(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp866:strict")


def pairlock(*arguments):
    done = subprocess.run(
        [*WITHOUT_POSIX, *arguments], capture_output=True, encoding="cp866", timeout=PATIENCE_S
    )
    assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
    return done.stdout


def test_recordings_are_found_tracked_and_reported(tmp_path):
    simulation = Simulation(Experiment.simple(1, offset_ps=10**9, frequency=1e-5), 1)
    files = [tmp_path / "a.a1", tmp_path / "b.a1"]
    for side, path in zip("ab", files, strict=True):
        write_a1(path, simulation.blocks(side))
    lock = json.loads(pairlock("find", *files, "--json"))
    assert lock["offset_ps"] == pytest.approx(simulation.offset_ps(lock["t_ref_ps"]), abs=200)
    pairlock("track", *files, "--out", tmp_path / "測定")
    assert RunFolder(tmp_path / "測定").pairs().size > 1000
    pytest.importorskip("matplotlib")
    pairlock("report", tmp_path / "測定")
    assert (tmp_path / "測定" / "report.html").stat().st_size > 10_000


def test_two_nodes_run_answer_and_outlive_a_kill(tmp_path):
    plan = Plan(str(tmp_path), 600, singles_per_s=4000, pairs_per_s=2000)
    with paced_processes(plan, free_port(), program=WITHOUT_POSIX, output='pair_interval = "1s"') as (
        alice,
        bob,
    ):
        alice.wait_for(lambda status: status.link.connected, "the peer")
        plan.start()
        assert " +/- " in pairlock("status", alice.config, "--wait", "--timeout", str(PATIENCE_S))
        with NodeProcess(alice.config, WITHOUT_POSIX) as twin:
            assert (twin.wait(), "in use" in twin.log) == (2, True)
        wait_until(lambda: all(node.pairs().size for node in (alice, bob)), "pairs on disk")
        bob.wait_for_more_pairs()
        bob.kill()
        bob.start()
        bob.wait_for_more_pairs()
        assert (alice.stop(), bob.stop()) == (0, 0)
    a, b = (RunFolder(node.folder).agreed_pairs()[["session", "index_a", "index_b"]] for node in (alice, bob))
    assert np.array_equal(a, b)
    assert np.unique(a["session"]).tolist() == [0, 1]
