import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_bbm92_stack_sifts_half_of_the_pairs_with_the_error_rate_of_the_source(capsys):
    runpy.run_path(str(EXAMPLES / "bbm92.py"), run_name="__main__")
    alice, bob = re.findall(
        r"(\d+) sifted bits/s, error rate ([\d.]+) .* (\d+) bits", capsys.readouterr().out
    )
    assert alice == bob
    assert float(alice[0]) == pytest.approx(8000 / 2, rel=0.04)
    assert float(alice[1]) == pytest.approx(3.0, abs=1.0)


def test_a_users_own_pytest_file_passes(tmp_path):
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", EXAMPLES / "test_my_link.py"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert "4 passed" in done.stdout, done.stdout
