"""Two processes on a real recording."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import NodeProcess, free_port

SHARED = Path(__file__).parents[3] / "shared"
RECORDINGS = SHARED / "data" / "two-clocks"


@pytest.mark.parametrize("shipper", ["a", "b"])
def test_both_folders_hold_the_same_pairs(tmp_path, shipper):
    sources = ["--alice", RECORDINGS / "plain-alice", "--bob", RECORDINGS / "plain-bob"]
    subprocess.run(
        [sys.executable, "-m", "pairlock", "init", tmp_path, *sources, "--port", str(free_port())], check=True
    )
    for config in tmp_path.glob("*.toml"):
        config.write_text(config.read_text().replace('shipper = "a"', f'shipper = "{shipper}"'))
    with NodeProcess(tmp_path / "alice.toml") as alice, NodeProcess(tmp_path / "bob.toml") as bob:
        assert (alice.wait(), bob.wait()) == (0, 0)
    assert "this node ships its times" in (alice if shipper == "a" else bob).log
    assert alice.pairs().tolist() == bob.pairs().tolist()
    assert 4800 <= alice.pairs().size <= 5600
