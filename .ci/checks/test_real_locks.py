"""`find` on public recordings from two taggers, against offsets fitted independently."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[3] / "shared/data/two-clocks"
ROWS = list(csv.DictReader((FOLDER / "truth.csv").read_text().splitlines()))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["name"])
def test_the_lock_is_right(row):
    files = [FOLDER / row["a"], FOLDER / row["b"]]
    command = [sys.executable, "-m", "pairlock", "find", *files, "--json", *row["hints"].split()]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    frequency = float(row["frequency_ppm"]) * 1e-6
    assert abs(found["offset_ps"] - frequency * found["t_ref_ps"] - 1000 * float(row["offset_ns"])) < 1000
    assert abs(found["frequency"] - frequency) < 5e-9
    assert found["pairs_per_s"] == pytest.approx(117 if row["name"] == "scarce" else 5300, rel=0.2)
    assert (found["period_ps"] is not None) == row["name"].startswith("beacon")
