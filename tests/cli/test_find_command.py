import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from pairlock import InputError
from pairlock.cli.find import command
from pairlock.simulation import OpticalPath, PulsePerSecond, SatellitePass, TwoSources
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


def invoke(folder, recorded, *flags, markers=False):
    """In this process, which is quicker. With `markers`, input 4 gets the pulses and input 1 all light."""
    for side in "ab":
        times_ps, inputs = getattr(recorded, f"times_{side}_ps"), getattr(recorded, f"detectors_{side}")
        if markers:
            pulses_ps = getattr(recorded, f"markers_{side}_ps")
            inputs = np.repeat(np.uint8([1, 4]), [times_ps.size, pulses_ps.size])
            times_ps = np.append(times_ps, pulses_ps)
        order = times_ps.argsort(kind="stable")
        (folder / side).write_bytes(encode_a1(times_ps[order], inputs[order]))
    arguments = [folder / "a", folder / "b", "--max-offset=50ms", *flags]
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def test_every_peak_is_listed(tmp_path):
    paths = (OpticalPath(delay_ps=0, share=1), OpticalPath(delay_ps=300_000, share=2))
    recorded = link(0.8, 9000, singles=30e3, bob={"paths": paths})
    found = json.loads(invoke(tmp_path, recorded, "--json").stdout)
    assert error_ps(found, recorded, shift_b_ps=300_041) < 200
    assert [set(peak) for peak in found["peaks"]] == [{"delay_ps", "pairs_per_s", "fwhm_ps"}] * 2
    assert [peak["delay_ps"] for peak in found["peaks"]] == pytest.approx([-300_041, 0], abs=100)
    assert [peak["pairs_per_s"] for peak in found["peaks"]] == pytest.approx([3000, 6000], rel=0.15)
    text = invoke(tmp_path, recorded).stdout
    assert "in 2 peaks" in text and "-300.0" in text


def test_two_way_gives_the_clocks_offset_and_the_path_or_says_why_not(tmp_path, recorded):
    both = link(0.8, 8000, singles=30e3, light={"two_way": TwoSources(path_delay_ps=245_000_000)})
    found = json.loads(invoke(tmp_path, both, "--json", "--two-way").stdout)
    assert abs(found["clock_offset_ps"] - both.truth.offset_ps(found["t_ref_ps"])) < 100
    assert found["path_delay_ps"] == pytest.approx(245e6 * (1 + 137e-6), abs=100)
    assert (
        0 < found["sigma_clock_offset_ps"] < 100 and "one way" in invoke(tmp_path, both, "--two-way").stdout
    )

    one_peak = invoke(tmp_path, recorded, "--json", "--two-way")
    found = json.loads(one_peak.stdout)
    assert found["clock_offset_ps"] is None and found["warnings"][0] in one_peak.stderr


def test_a_range_table_leaves_only_the_clocks_to_search_and_must_cover_the_data(tmp_path):
    passing = {"satellite": SatellitePass(closest_at_ps=60 * SECOND)}
    recorded = link(0.8, 8000, singles=30e3, bob=passing, clock={"frequency": 1e-7})
    rows, table = np.column_stack(recorded.truth.range_table()), tmp_path / "pass.csv"
    np.savetxt(table, rows, "%.6f", ",", header="time_s,range_km", comments="")
    found = json.loads(
        invoke(tmp_path, recorded, "--json", "--range", table, "--max-frequency=0.2ppm").stdout
    )
    assert error_ps(found, recorded) < 200 and found["frequency"] < -15e-6

    np.savetxt(table, np.add(rows, [100, 0]), "%.6f", ",", header="time_s,range_km", comments="")
    with pytest.raises(InputError, match=r"pass\.csv.*outside the table"):
        invoke(tmp_path, recorded, "--range", table)


def test_a_pps_input_centres_the_search(tmp_path):
    clock = {"offset_ps": 400 * MS, "frequency": 0, "wander": 0}
    recorded = link(2.5, 2000, singles=5e3, both={"pps": PulsePerSecond()}, clock=clock)
    limits = ("--max-offset=1ms", "--max-frequency=1ppb")
    assert invoke(tmp_path, recorded, "--channels=1", *limits, markers=True).exit_code == 3
    done = invoke(tmp_path, recorded, "--json", "--pps-channel=4", *limits, markers=True)
    assert error_ps(json.loads(done.stdout), recorded) < 200
