import re
import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"
WITHOUT_TRIO = (
    "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__'); assert 'trio' not in sys.modules"
)


def run(name, folder):
    command = [sys.executable, "-c", WITHOUT_TRIO, EXAMPLES / name]
    return subprocess.run(
        command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True, timeout=120
    ).stdout


def pair_counts(output):
    return [int(count) for count in re.findall(r"(\d+) pairs$", output, re.MULTILINE)]


def test_find_on_arrays(tmp_path):
    output = run("find_on_arrays.py", tmp_path)
    assert "42.000 ppm" in output
    assert 400 < int(re.search(r"(\d+) ps RMS", output)[1]) < 500


def test_track_on_arrays(tmp_path):
    output = run("track_on_arrays.py", tmp_path)
    assert "42.00 ppm" in output and 9600 < pair_counts(output)[0] < 10_400
    assert float(re.search(r"([\d.]+)% of", output)[1]) < 0.5


def test_plain_loop_saves_a_model_and_starts_from_it(tmp_path):
    cold, warm = run("plain_loop.py", tmp_path), run("plain_loop.py", tmp_path)
    assert cold.startswith("cold start") and warm.startswith("warm start")
    assert all(9600 < count < 10_400 for [count] in map(pair_counts, (cold, warm)))


def test_asyncio_program_with_its_own_transport(tmp_path):
    first, second = pair_counts(run("asyncio_link.py", tmp_path))
    assert 9600 < first == second < 10_400
