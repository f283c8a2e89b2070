"""`pairlock-fpfind` and `pairlock-pfind`, with the command lines that QKDServer sends."""

import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from pairlock.common.errors import InputError, NoLockError
from pairlock.qcrypto import finder, fpfind, pfind
from pairlock.simulation import Experiment, simulate
from pairlock.timetags.writers import encode_a1
from tests.qcrypto.stack import Link
from tests.timetags import samples
from tests.timetags.samples import EPOCH_PS, SECOND, WRAP_PS, write_epochs

OFFSET_PS, FREQUENCY = 12_344_000, 2e-6
UPPER_BITS, FIRST_EPOCH = 0xC7960000, 0x1234
FPFIND_FLAGS = (
    "-q 23 -R 32 -r 4 -s 5 --freq-threshold 10 --convergence-rate 0.1 -P --precomp-stop 1e-06 -V 9 -vvv"
)


@pytest.fixture(scope="module")
def light():
    experiment = Experiment.simple(
        2.1, pairs_per_s=3e3, singles_per_s=6e3, offset_ps=OFFSET_PS, frequency=FREQUENCY
    )
    return simulate(experiment, seed=1)


def write_sides(folder, light):
    start_ps = FIRST_EPOCH * EPOCH_PS + 1000
    times_a_ps, kept = np.unique((start_ps + light.times_a_ps + 125) // 250 * 250, return_index=True)
    write_epochs(folder / "receivefiles", times_a_ps, light.detectors_a[kept], samples.t2, UPPER_BITS)
    times_b_ps = start_ps + light.times_b_ps + 62
    write_epochs(folder / "t1", times_b_ps, light.detectors_b.astype(int), samples.t1, UPPER_BITS)
    return ["-d", folder / "receivefiles", "-D", folder / "t1"]


def run(tool, *arguments):
    result = CliRunner().invoke(tool.command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def offset_ns(light, t_a_ps):
    return light.truth.offset_ps(int(t_a_ps)) / 1000


def test_fpfind_as_qkdserver_runs_it(tmp_path, light):
    program, epoch = Path(sys.executable).with_name("pairlock-fpfind"), f"{UPPER_BITS + FIRST_EPOCH + 1:#x}"
    output = subprocess.check_output(
        [program, *write_sides(tmp_path, light), "-e", epoch, *FPFIND_FLAGS.split()]
    )
    frequency, ticks = output.decode().strip().split("\t")
    assert float(frequency) == pytest.approx(-FREQUENCY, abs=1e-9)
    assert int(ticks) / 8 == pytest.approx(-offset_ns(light, EPOCH_PS), abs=1.5)


def test_fpfind_adds_the_first_epoch_that_both_sides_have(tmp_path, light):
    folders = write_sides(tmp_path, light)
    min((tmp_path / "t1").iterdir()).unlink()
    steps, epoch = run(fpfind, *folders, "-z", 1, "-V", 2 + 4 + 16).split()
    assert int(steps) == pytest.approx(FREQUENCY * 2**34, abs=20) and epoch == "c7961236"


@pytest.mark.parametrize("start_ps", [SECOND, WRAP_PS - SECOND // 10])
def test_fpfind_on_files_counts_from_the_later_first_event(tmp_path, light, start_ps):
    """B begins 0.3 s late, which in the second case is after the counter's wrap."""
    late = light.times_b_ps > 0.3 * SECOND
    (tmp_path / "a").write_bytes(encode_a1(start_ps + light.times_a_ps, light.detectors_a, legacy=True))
    (tmp_path / "b").write_bytes(
        encode_a1(start_ps + light.times_b_ps[late], light.detectors_b[late], legacy=True)
    )
    for skip_s in (0, 1):
        frequency, ns = run(fpfind, "-t", tmp_path / "a", "-T", tmp_path / "b", "-X", "-Z", skip_s).split(
            "\t"
        )
        assert float(frequency) == pytest.approx(FREQUENCY, abs=1e-9)
        assert int(ns) == pytest.approx(
            offset_ns(light, light.times_b_ps[late][0] + skip_s * SECOND), abs=1.5
        )


def test_pfind_as_qkdserver_runs_it_while_the_t2_files_lag(tmp_path, light):
    folders = write_sides(tmp_path, light)
    (tmp_path / "receivefiles").rename(tmp_path / "underway")
    (tmp_path / "receivefiles").mkdir()
    threading.Timer(0.2, (tmp_path / "underway").rename, [tmp_path / "receivefiles"]).start()
    flags = f"-e {UPPER_BITS + FIRST_EPOCH:#x} -n 4 -V 1 -q 23 -R 32 -r 4"
    ticks, fine, coarse = map(float, run(pfind, *folders, *flags.split()).split())
    assert ticks / 8 == pytest.approx(-offset_ns(light, 0), abs=1.5) and min(fine, coarse) > 6


def test_no_shared_epoch_is_an_error(tmp_path, light):
    with pytest.raises(InputError, match="no epoch in common from c7961300 on"):
        run(fpfind, *write_sides(tmp_path, light), "-e", "c7961300", "--timeout", 0.1)


def test_dummies_in_two_unrelated_streams_give_no_lock(tmp_path):
    for seed, name in enumerate("ab"):
        photons = samples.words(*samples.light(2000, per_s=2000, start_ps=0, seed=seed))
        dummies = samples.words(np.arange(1, 7600) * 131_072_000, flags=0x338)
        (tmp_path / name).write_bytes(np.sort(np.concatenate((photons, dummies))).tobytes())
    with pytest.raises(NoLockError):
        run(fpfind, "-t", tmp_path / "a", "-T", tmp_path / "b", "--timeout", 3)


def folders_of(link):
    return ["-d", link.folder / "receivefiles", "-D", link.folder / "t1", "-e", f"0x{link.name(0)}"]


@pytest.mark.parametrize("frequency", [165e-6, -165e-6, -122.065e-6])
def test_qkdserver_is_told_no_frequency_that_it_cannot_take(tmp_path, frequency):
    link = Link(tmp_path, 2, frequency=frequency).write_all()
    told, ticks = map(float, run(fpfind, *folders_of(link), *FPFIND_FLAGS.split()).split("\t"))
    # The first event lies within a millisecond of the epoch's start.
    assert told == 0 and ticks == pytest.approx(link.ticks_a_less_b(0), abs=165e-6 * 8e6)
    assert float(run(fpfind, *folders_of(link), "-V", 9).split()[0]) == pytest.approx(-frequency, rel=1e-3)


@pytest.mark.parametrize("tool", [fpfind, pfind])
@pytest.mark.parametrize("has_paused", [False, True])
def test_later_epochs_lock_where_the_first_are_dark(tmp_path, monkeypatch, tool, has_paused):
    """The first ones are so bright that their deepest search would outlast the timeout."""
    link = Link(tmp_path, 12, frequency=0, dark=[(-2, 8)], singles_per_s=40_000).write_all()
    later = [path(place) for place in range(6, 12) for path in (link.t2_path, link.t1_path)]
    for place in range(12, link.t1_places.stop):
        link.t1_path(place).unlink()
    for path in later:
        path.rename(path.with_suffix(".underway"))
    is_due, finish = threading.Event(), finder.Feeder.finish
    monkeypatch.setattr(finder, "_STILL_S", 0.2 if has_paused else 1000)
    monkeypatch.setattr(finder.Feeder, "finish", lambda *arguments: (finish(*arguments), is_due.set()))

    def deliver():
        is_due.wait(None if has_paused else 1)
        for path in later:
            path.with_suffix(".underway").rename(path)

    threading.Thread(target=deliver, daemon=True).start()
    ticks = run(tool, *folders_of(link), *(["-V", 9] if tool is fpfind else [])).split()[-1]
    assert int(ticks) == pytest.approx(link.ticks_a_less_b(0), abs=800)


@pytest.mark.parametrize(("frequency", "warns"), [(1e-9, False), (12e-9, True)])
def test_pfind_warns_of_clocks_that_qcrypto_cannot_follow(tmp_path, frequency, warns):
    link = Link(tmp_path, 2, frequency=frequency).write_all()
    result = CliRunner().invoke(pfind.command, list(map(str, folders_of(link))))
    assert result.exit_code == 0 and ("loses the peak" in result.stderr) == warns


def test_pfind_appends_to_its_log_in_the_form_that_is_asked_for(tmp_path):
    link, log = Link(tmp_path, 2, frequency=0).write_all(), tmp_path / "log"
    assert [run(pfind, *folders_of(link), "-l", log, "-V", level) for level in (0, -1, 2)] == [""] * 3
    bare, worded = log.read_text().splitlines()
    assert int(bare) == pytest.approx(link.ticks_a_less_b(0), abs=12)
    assert re.fullmatch(rf"difference: {bare}, sig_f: [\d.]+, sig_c:[\d.]+", worded)
