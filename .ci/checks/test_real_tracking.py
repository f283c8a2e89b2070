"""`track` on real recordings: 2 ns steps, a split peak, and beacons."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pairlock.runfolder.reader import RunFolder

SHARED = Path(__file__).parents[3] / "shared"
RECORDINGS = SHARED / "data" / "two-clocks"


@pytest.mark.parametrize("name", ["plain", "beacon-100Hz", "beacon-1kHz", "beacon-10kHz"])
def test_one_lock_holds_the_true_peak_throughout(tmp_path, name):
    with (RECORDINGS / "truth.csv").open(newline="") as file:
        [truth] = [row for row in csv.DictReader(file) if row["name"] == name]
    files = RECORDINGS / truth["a"], RECORDINGS / truth["b"]
    subprocess.run([sys.executable, "-m", "pairlock", "track", *files, "--out", tmp_path], check=True)
    folder = RunFolder(tmp_path)
    clock = folder.clock()
    true_ps = float(truth["offset_ns"]) * 1e3 + float(truth["frequency_ppm"]) * 1e-6 * clock["t_a_ps"]
    assert clock.size >= 20 and np.abs(clock["offset_ps"] - true_ps).max() < 3000
    assert folder.summary.totals["locks"] == 1 and folder.pairs().size >= 4800
