import json
import subprocess
import sys

import numpy as np
import pytest

from pairlock.timetags.writers import encode_a1
from tests.sync.search.links import MS, SECOND, link

WRAP_PS = 2**46 * 1000


def run_find(folder, recorded, *flags, shift_a_ps=0, shift_b_ps=0, pipe_a=False):
    a_bytes = encode_a1(recorded.times_a_ps + shift_a_ps, recorded.detectors_a)
    (folder / "a").write_bytes(a_bytes)
    (folder / "b").write_bytes(encode_a1(recorded.times_b_ps + shift_b_ps, recorded.detectors_b))
    command = [
        sys.executable,
        "-m",
        "pairlock",
        "find",
        "-" if pipe_a else "a",
        "b",
        "--max-offset=50ms",
        *flags,
    ]
    done = subprocess.run(command, cwd=folder, input=a_bytes, capture_output=True, check=False)
    return done.returncode, done.stdout.decode(), done.stderr.decode()


def error_ps(found, recorded, shift_a_ps=0, shift_b_ps=0):
    true_ps = recorded.truth.offset_ps(found["t_ref_ps"] - shift_a_ps) + shift_b_ps - shift_a_ps
    return abs(found["offset_ps"] - true_ps)


@pytest.fixture(scope="module")
def recorded():
    return link(0.8, 8000, singles=30e3)


def test_json_holds_the_documented_keys(tmp_path, recorded):
    status, out, _ = run_find(tmp_path, recorded, "--json")
    found = json.loads(out)
    assert status == 0 and found["locked"] is True and found["starts_aligned"] is False
    assert error_ps(found, recorded) < 200 and found["frequency"] == pytest.approx(137e-6, abs=1e-8)
    assert {"sigma_offset_ps", "sigma_frequency", "pairs_per_s", "false_alarm_probability"} <= set(found)


def test_text_and_plot(tmp_path, recorded):
    status, out, _ = run_find(tmp_path, recorded, "--plot", "search.png")
    assert status == 0 and "Locked on 500 ms" in out and "+137.00" in out.replace("136.99", "137.00")
    assert (tmp_path / "search.png").read_bytes().startswith(b"\x89PNG")


def test_one_side_starts_before_the_wrap_and_the_other_after(tmp_path, recorded):
    shift_ps = WRAP_PS - 10 * MS
    _, out, err = run_find(tmp_path, recorded, "--json", shift_a_ps=shift_ps, shift_b_ps=shift_ps)
    assert error_ps(json.loads(out), recorded, shift_ps, shift_ps) < 200 and not err


@pytest.mark.parametrize("pipe_a", [False, True])
def test_recordings_that_share_no_time_are_aligned_and_it_is_said(tmp_path, recorded, pipe_a):
    _, out, err = run_find(tmp_path, recorded, "--json", shift_b_ps=30 * SECOND, pipe_a=pipe_a)
    found = json.loads(out)
    assert found["starts_aligned"] and "starts were aligned" in err
    assert error_ps(found, recorded, shift_b_ps=30 * SECOND) < 200


def test_a_refusal_exits_3_and_its_advice_works(tmp_path):
    recorded = link(0.8, 2000, singles=5e3)
    status, out, _ = run_find(tmp_path, recorded, "--json", shift_b_ps=400 * MS)
    refusal = json.loads(out)
    assert status == 3 and refusal["locked"] is False
    advice = refusal["reason"].removesuffix(".").split()[-1]
    assert advice.startswith("--offset=")
    assert run_find(tmp_path, recorded, advice, shift_b_ps=400 * MS)[0] == 0


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--max-offset=5", "has no unit"),
        ("--max-frequency=5ms", "ppm"),
        ("--max-frequency=-5ppm", "--max-frequency"),
        ("--timeout=0", "above 0"),
        ("--threads=0", "--threads"),
    ],
)
def test_a_bad_flag_is_named(tmp_path, recorded, flag, words):
    status, _, err = run_find(tmp_path, recorded, flag)
    assert status == 2 and words in err and "Traceback" not in err


def test_one_file_is_both_sides_only_with_separate_channels(tmp_path):
    recorded = link(0.8, 8000, singles=30e3)
    times_ps = np.concatenate([recorded.times_a_ps, recorded.times_b_ps])
    inputs = np.repeat(np.uint8([1, 4]), [recorded.times_a_ps.size, recorded.times_b_ps.size])
    order = times_ps.argsort()
    (tmp_path / "both").write_bytes(encode_a1(times_ps[order], inputs[order]))

    def run(*flags):
        command = [sys.executable, "-m", "pairlock", "find", "both", "./both", "--json", *flags]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    for flags in ([], ["--channels-a=1"], ["--channels-a=1,4", "--channels-b=4"]):
        refused = run(*flags)
        assert refused.returncode == 2 and "would only lock to itself" in refused.stderr
    assert error_ps(json.loads(run("--channels-a=1", "--channels-b=4").stdout), recorded) < 200
