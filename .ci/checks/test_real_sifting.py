"""`pairlock-costream` on epochs that qcrypto's own choppers cut."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SIFT = Path(__file__).parents[3] / "shared" / "exam" / "sift"


@pytest.mark.parametrize("name", ["key", "service", "drifting", "crystals"])
def test_both_sides_get_the_whole_raw_key(name):
    environment = os.environ | {"COSTREAM": str(Path(sys.executable).with_name("pairlock-costream"))}
    done = subprocess.run([sys.executable, SIFT, name], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "1 of 1 hold" in done.stdout, done.stdout + done.stderr
