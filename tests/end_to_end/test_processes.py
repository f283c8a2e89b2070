"""Two `pairlock run` processes over loopback TCP."""

import random
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress

import numpy as np

from pairlock.common.units import PS_PER_S
from pairlock.runfolder.agreement import read_session_file
from pairlock.runfolder.reader import RunFolder
from pairlock.simulation import Experiment, Simulation
from pairlock.timetags.writers import write_a1
from tests.support.nodes import share_found
from tests.support.processes import (
    NodeProcess,
    configure,
    free_port,
    simulated_light,
    two_processes,
    wait_until,
)
from tests.support.relay import Fault, Relay

PAIRS_PER_S = 2000
_NAMES = ["session", "index_a", "index_b"]
LIGHT = simulated_light(4000, PAIRS_PER_S)


def test_two_recordings_whose_times_do_not_overlap_give_the_same_true_pairs(tmp_path):
    simulation = Simulation(Experiment.simple(2, offset_ps=500 * PS_PER_S, frequency=1e-5), 1)
    for side in "ab":
        write_a1(tmp_path / f"{side}.a1", simulation.blocks(side))
    options = ["--alice", tmp_path / "a.a1", "--bob", tmp_path / "b.a1", "--port", str(free_port())]
    subprocess.run([sys.executable, "-m", "pairlock", "init", tmp_path, *options], check=True)
    with NodeProcess(tmp_path / "alice.toml") as alice, NodeProcess(tmp_path / "bob.toml") as bob:
        assert (alice.wait(), bob.wait()) == (0, 0)
    assert alice.pairs().tolist() == bob.pairs().tolist()
    assert share_found(simulation, alice.pairs().tolist()) > 0.98
    assert (alice.folder / "clock.csv").read_text() == (bob.folder / "clock.csv").read_text()
    assert "their starts were aligned" in bob.log


def test_link_faults_and_strangers_cost_no_pair(tmp_path):
    port = free_port()
    with (
        Relay(port) as relay,
        two_processes(tmp_path, LIGHT, port, dial_port=relay.port, link='timeout = "2s"') as (alice, bob),
    ):
        alice.wait_for_more_pairs()

        in_the_next_handshakes = Fault("cut", 30), Fault("cut", 70, towards_listener=False)
        for faults in (
            (Fault("cut", 1001), *in_the_next_handshakes),
            (Fault("flip", 3000),),
            (Fault("flip", 500, towards_listener=False),),
            (Fault("stall", 2000),),
        ):
            before = alice.status().link.reconnections
            relay.inject(*faults)
            wait_until(lambda: not relay.faults, "the faults to strike")
            alice.wait_for(
                lambda status, before=before: status.link.reconnections > before, "a new connection"
            )
            alice.wait_for_more_pairs()

        with ExitStack() as clients:
            for data in [random.Random(1).randbytes(5000), relay.first_bytes, *[b""] * 100]:
                client = clients.enter_context(socket.create_connection(("127.0.0.1", port)))
                with suppress(ConnectionError):
                    client.sendall(data)
            (tmp_path / "other").mkdir()
            with configure(tmp_path / "other", "eve", "a", source=LIGHT, link=f'connect = "{port}"') as eve:
                assert eve.wait() == 4
            bob.wait_for(lambda status: status.link.rejected_clients > 100, "the strangers to be turned away")
        alice.wait_for_more_pairs()
        assert not alice.status().dropped | bob.status().dropped
        assert (alice.stop(signal.SIGINT), bob.stop(signal.SIGTERM)) == (0, 0)

    assert "wrong key" in eve.log
    assert "silent for 2 s" in alice.log + bob.log
    for cause in ("wrong key", "does not speak pairlock's protocol", "may be a replay", "corrupted"):
        assert cause in bob.log
    assert bob.log.count("refused a client") < 45
    assert alice.pairs().tolist() == bob.pairs().tolist()
    stored = RunFolder(alice.folder)
    assert stored.summary.totals["locks"] == 1
    intervals_s = np.diff(stored.pairs()["t_a_ps"]) / PS_PER_S
    assert 0 < intervals_s.min() < intervals_s.max() < 30 / PAIRS_PER_S


def test_either_node_may_be_killed_and_started_again(tmp_path):
    with two_processes(tmp_path, LIGHT, free_port()) as (alice, bob):
        written = {}
        for session, victim in enumerate((alice, bob)):
            victim.wait_for_more_pairs()
            wait_until(lambda: _has_stored(session, alice, bob), "pairs on disk")  # noqa: B023
            victim.kill()
            written |= {path: path.read_bytes() for path in RunFolder(victim.folder).pair_files()}
            victim.start()
        bob.wait_for_more_pairs()
        twin = NodeProcess(alice.config)
        with twin:
            assert twin.wait() == 2
        assert (bob.stop(), alice.stop()) == (0, 0)

    assert all(path.read_bytes() == content for path, content in written.items())
    for session in range(3):
        lists = [pairs[pairs["session"] == session].tolist() for pairs in (alice.pairs(), bob.pairs())]
        shorter, longer = sorted(lists, key=len)
        assert shorter
        assert shorter == longer[: len(shorter)]
        agreed = [RunFolder(node.folder).agreed_pairs(session)[_NAMES].tolist() for node in (alice, bob)]
        assert agreed[0] == agreed[1] == shorter[: max(len(agreed[0]), 1)]
        assert len({index_a for _, index_a, _ in longer}) == len(longer)
    assert shorter == longer


def _has_stored(session, *nodes):
    accounts = [read_session_file(node.folder, session) for node in nodes]
    return all(account and account[0].spans for account in accounts)
