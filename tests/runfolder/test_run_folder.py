import errno
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest

from pairlock.common.errors import InputError, PairlockError
from pairlock.runfolder import pairs as pair_files
from pairlock.runfolder.reader import RunFolder
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.results import Dropped, Locked, StateChanged
from pairlock.sync.search.outcome import LinkPeak, TwoWay
from pairlock.sync.states import State
from tests.runfolder.samples import LOCK, pairs, row

ROOT = Path(__file__).parents[2]


def in_a_process(folder, script):
    start = "import sys, pathlib; from tests.runfolder.samples import *\n"
    start += "from pairlock.runfolder.writer import RunWriter; folder = pathlib.Path(sys.argv[1])\n"
    command = [sys.executable, "-c", start + script, folder]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class FillableDisk:
    is_full = False

    def __call__(self):
        if self.is_full:
            raise OSError(errno.ENOSPC, "No space left on device")


def test_what_is_written_reads_back_with_plain_tools(tmp_path):
    start_ps = 2**62 + 1
    with RunWriter.create(tmp_path / "run") as writer:
        writer.write(Locked(lock=LOCK))
        writer.write(StateChanged(state=State.TRACK, reason='a "peak"\n', t_a_ps=start_ps))
        writer.write(row(0, start_ps=start_ps))
        writer.write_pairs(pairs(0, 5))
        writer.write_pairs(pairs(5, 0))
        writer.write_pairs(pairs(5, 5))
        writer.write(Dropped(side="b", first_index=3, count=40, reason="buffer full"))
        writer.set_totals(events_a=100)
        writer.note(width=float("nan"))
    run = tmp_path / "run"
    assert (run / "clock.csv").read_text().splitlines() == [
        "t_a_ps,offset_ps,frequency,sigma_ps,state",
        f"{start_ps},-5777888200,1.000000000000e-04,12.5,track",
    ]
    stored = np.concatenate([np.load(path) for path in sorted((run / "pairs").glob("*.npy"))])
    assert np.array_equal(stored, pairs(0, 10))
    events = [json.loads(line) for line in (run / "events.jsonl").read_text().splitlines()]
    assert [event["event"] for event in events] == ["started", "lock", "state", "dropped", "stopped"]
    assert events[1]["peak"]["counts"] == [1, 9, 80, 11, 2]
    summary = json.loads((run / "summary.json").read_text())
    assert (summary["format_version"], summary["outcome"]) == (2, "finished")
    assert summary["totals"] == {"locks": 1, "clock_rows": 1, "events_a": 100, "pairs": 10}
    assert summary["dropped"] == {"events_b_buffer_full": 40}
    assert summary["details"] == {"width": None}
    assert RunFolder(run).clock()["t_a_ps"].tolist() == [start_ps]
    assert (run / "pairs").stat().st_mode & 0o077 == 0


def test_track_refuses_an_earlier_run_and_its_own_input(tmp_path):
    RunWriter.create(tmp_path / "run").close()
    (tmp_path / "a.a1").write_bytes(b"data")
    (tmp_path / "epochs").mkdir()
    before = contents(tmp_path)
    for folder, inputs, cause in [
        ("run", [], "earlier run"),
        ("a.a1", ["a.a1"], "overlaps the input"),
        (".", ["a.a1"], "overlaps the input"),
        ("epochs/out", ["epochs"], "overlaps the input"),
        ("a.a1", [], "is a file"),
    ]:
        with pytest.raises(InputError, match=cause):
            RunWriter.create(tmp_path / folder, inputs=[tmp_path / name for name in inputs])
    with pytest.raises(InputError, match="pairlock track"):
        RunWriter.resume(tmp_path / "run", side="a")
    assert contents(tmp_path) == before


def test_two_nodes_cannot_share_a_folder(tmp_path):
    with RunWriter.resume(tmp_path, side="a"), pytest.raises(InputError, match="in use"):
        RunWriter.resume(tmp_path, side="a")
    with pytest.raises(InputError, match="other side"):
        RunWriter.resume(tmp_path, side="b")


def test_a_killed_node_is_continued_without_loss_or_ambiguity(tmp_path):
    script = """
writer = RunWriter.resume(folder, side="a", pair_file_s=0)
writer.begin_session(writer.next_session, "first")
for step in range(3000):
    writer.write_pairs(pairs(1000 * step, 1000))
    writer.write(row(step))
    writer.flush(step)
    print(step, flush=True)
"""
    with in_a_process(tmp_path, script) as process:
        for _ in range(5):
            assert process.stdout.readline()
        process.send_signal(signal.SIGKILL)
    with (tmp_path / "clock.csv").open("a") as clock:
        clock.write("123,45")
    killed = RunFolder(tmp_path)
    old_pairs, old_clock, old_files = killed.pairs(), killed.clock(), contents(tmp_path / "pairs")
    assert old_pairs.size >= 5000
    assert np.array_equal(old_pairs, pairs(0, old_pairs.size))

    with RunWriter.resume(tmp_path, side="a") as writer:
        assert writer.next_session == 1
        writer.begin_session(4, "the peer has seen more sessions")
        writer.write_pairs(pairs(0, 10))
        writer.write(row(0))
    folder = RunFolder(tmp_path)
    assert old_files.items() <= contents(tmp_path / "pairs").items()
    assert folder.pairs()["session"].tolist() == [0] * old_pairs.size + [4] * 10
    assert folder.sessions() == [0, 4]
    assert np.array_equal(folder.clock(0), old_clock)
    assert folder.clock().size == 1
    assert (folder.summary.runs, folder.summary.totals["pairs"]) == (2, old_pairs.size + 10)
    assert any("cut short" in event["reason"] for event in folder.events())


def test_names_are_not_reused_after_a_consumer_takes_the_files(tmp_path):
    for _ in range(2):
        with RunWriter.resume(tmp_path, side="a") as writer:
            writer.write_pairs(pairs(0, 10))
        [path] = RunFolder(tmp_path).pair_files()
        path.unlink()
    assert int(path.stem) == 10


def test_the_cap_holds_across_a_restart_and_counts_what_it_deletes(tmp_path):
    for first in (0, 6000):
        with RunWriter.resume(tmp_path, side="a", max_bytes=10**6) as writer:
            for step in range(first, first + 6000):
                writer.write(row(step))
                if step % 100 == 0:
                    writer.write_pairs(pairs(10 * step, 1000))
                if step % 1000 == 0:
                    writer.flush(step)
                    assert sum(map(len, contents(tmp_path).values())) <= 10**6
    folder = RunFolder(tmp_path)
    kept, dropped = folder.pairs(), folder.summary.dropped
    deleted = dropped["pairs_deleted_by_disk_cap"]
    assert 0 < deleted < 110_000
    assert np.array_equal(kept, pairs(deleted, 120_000 - deleted))
    first_kept = dropped["clock_rows_deleted_by_disk_cap"]
    assert folder.clock()["t_a_ps"].tolist() == [row(step).t_a_ps for step in range(first_kept, 12_000)]


def test_a_full_disk_loses_nothing_that_fits_in_memory(tmp_path):
    disk = FillableDisk()
    with RunWriter.resume(tmp_path, side="a", before_write=disk) as writer:
        for step in range(30):
            disk.is_full = 10 <= step < 20
            writer.write_pairs(pairs(100 * step, 100))
            writer.write(row(step))
            writer.flush(step)
            assert (writer.fault is not None) == disk.is_full
            assert not disk.is_full or writer.pairs_held >= 100 * (step - 9)
    folder = RunFolder(tmp_path)
    assert np.array_equal(folder.pairs(), pairs(0, 3000))
    assert (folder.clock().size, folder.summary.dropped) == (30, {})
    assert [event["event"] for event in folder.events()].count("disk") == 2


def test_a_full_disk_counts_what_does_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(pair_files, "FILE_BYTES", 5000)
    monkeypatch.setattr(pair_files, "MAX_HELD_BYTES", 20_000)
    disk = FillableDisk()
    with RunWriter.resume(tmp_path, side="a", before_write=disk) as writer:
        disk.is_full = True
        for step in range(30):
            writer.write_pairs(pairs(100 * step, 100))
        assert writer.is_backed_up
        disk.is_full = False
    folder = RunFolder(tmp_path)
    assert 0 < folder.pairs().size == 3000 - folder.summary.dropped["pairs_not_written"] < 1000


def test_a_write_that_the_kernel_cuts_short_leaves_no_part_behind(tmp_path):
    script = """
import resource
writer = RunWriter.resume(folder, side="a", pair_file_s=0)
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
for step in range(200):
    writer.write(row(step))
    writer.write_pairs(pairs(0, 1000 if step == 190 else 0))
    if step % 10 == 0:
        writer.flush(step)
writer.close()
"""
    with in_a_process(tmp_path, script) as process:
        assert process.wait() == 0
    folder = RunFolder(tmp_path)
    assert (tmp_path / "clock.csv").read_text().endswith("track\n")
    assert 0 < folder.clock().size == 200 - folder.summary.dropped["clock_rows_not_written"]
    assert (list((tmp_path / "pairs").iterdir()), folder.summary.dropped["pairs_not_written"]) == ([], 1000)


def test_track_stops_when_it_cannot_write(tmp_path):
    with pytest.raises(PairlockError, match="cannot write to"), RunWriter.create(tmp_path) as writer:
        writer.write_pairs(pairs(0, 10))
        (tmp_path / "pairs" / f"{0:015d}.npy").mkdir()
    summary = RunFolder(tmp_path).summary
    assert summary.outcome.startswith("failed")
    assert summary.dropped == {"pairs_not_written": 10}


def test_a_folder_of_version_1_opens():
    folder = RunFolder(Path(__file__).with_name("version-1"))
    assert folder.sessions() == [0, 1]
    assert folder.pairs()[["session", "index_a", "index_b"]].tolist() == [
        (0, 0, 0),
        (0, 1, 2),
        (1, 0, 0),
        (1, 1, 2),
    ]
    assert folder.clock(0)["offset_ps"].tolist() == [-5_777_888_200, -5_773_888_200]
    assert next(folder.rate_chunks())["pairs_per_s"].tolist() == [5000]
    assert sum(event["event"] == "lock" for event in folder.events()) == folder.summary.totals["locks"] == 2


def test_a_folder_of_version_2_opens():
    folder = RunFolder(Path(__file__).with_name("version-2"))
    assert folder.pairs()["peak_ps"].tolist() == [0, 9000, 0]
    assert (folder.agreed_pairs()["index_a"].tolist(), folder.agreed_spans(1)) == ([0, 1], None)
    assert folder.clock(0)[["clock_offset_ps", "path_delay_ps"]].tolist() == [(77, 4500)]
    assert [peak["delay_ps"] for peak in folder.peaks(0)] == [0, 9000]
    assert folder.singles(0).tolist() == [(0, 50_000, 60_000)]


def test_a_folder_of_version_1_is_continued(tmp_path):
    shutil.copytree(Path(__file__).with_name("version-1"), tmp_path, dirs_exist_ok=True)
    before = RunFolder(tmp_path)
    old_pairs, old_clock = before.pairs(), before.clock(1)
    with RunWriter.resume(tmp_path, side="a", two_way=True) as writer:
        writer.begin_session(2, "upgraded")
        assert [(held.session, held.spans) for held in writer.holdings] == [(1, ((0, 2),))]
        records = pairs(0, 3)
        records["peak_ps"] = 7000
        writer.write_pairs(records)
        writer.write(row(0))
    after = RunFolder(tmp_path)
    assert after.summary.format_version == 2
    assert np.array_equal(after.pairs()[:4], old_pairs)
    assert after.pairs()["peak_ps"].tolist() == [0] * 4 + [7000] * 3
    assert np.array_equal(after.clock(1), old_clock)
    assert "path_delay_ps" in after.clock(2).dtype.names


@pytest.mark.parametrize(("is_told", "first_with"), [(True, 1), (False, 0), (False, 2)])
def test_two_way_columns_keep_every_picosecond(tmp_path, is_told, first_with):
    two_way = TwoWay(
        clock_offset_ps=2**61 + 1, sigma_clock_offset_ps=3.5, path_delay_ps=5000, sigma_path_delay_ps=4.0
    )
    with RunWriter.resume(tmp_path, side="a", two_way=is_told) as writer:
        for step in range(4):
            writer.write(attrs.evolve(row(step), two_way=two_way if first_with <= step < 3 else None))
    clock = RunFolder(tmp_path).clock()
    assert clock["offset_ps"].tolist() == [row(step).offset_ps for step in range(4)]
    known = ~np.isnan(clock["path_delay_ps"])
    assert np.flatnonzero(known).tolist() == list(range(first_with, 3))
    assert set(clock[known][["clock_offset_ps", "path_delay_ps"]].tolist()) == {(2**61 + 1, 5000)}
    assert len(list(tmp_path.glob("clock*"))) == (2 if first_with and not is_told else 1)


def test_peaks_are_logged_when_they_change_and_the_latest_is_kept(tmp_path):
    def peaks(count, per_s):
        return [LinkPeak(delay_ps=9000 * n, pairs_per_s=per_s, fwhm_ps=500.0) for n in range(count)]

    with RunWriter.create(tmp_path) as writer:
        for second in range(100):
            writer.write_peaks(second * 10**12, peaks(1 if second < 10 else 3, second))
    folder = RunFolder(tmp_path)
    logged = [event["t_a_ps"] // 10**12 for event in folder.events() if event["event"] == "peaks"]
    assert logged == [0, 10, 70, 99]
    assert folder.peaks() == [attrs.asdict(peak) for peak in peaks(3, 99)]


def test_singles_are_kept_for_each_session_without_a_lock(tmp_path):
    with RunWriter.resume(tmp_path, side="a") as writer:
        writer.write_singles(100.0, 5e4, None)
        writer.begin_session(2, "first")
        writer.write_singles(101.0, 5e4, 3.0)
        writer.begin_session(3, "second")
        writer.write_singles(102.0, 4e4, 2.0)
    folder = RunFolder(tmp_path)
    assert str(folder.singles(2).tolist()) == "[(0.0, 50000.0, nan), (1.0, 50000.0, 3.0)]"
    assert folder.singles().tolist() == [(0, 4e4, 2)]


def empty_like_a_shell(folder):
    for path in folder.glob("[!.]*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.mark.parametrize(
    "remove", [shutil.rmtree, empty_like_a_shell, lambda folder: folder.rename(folder.with_name("moved"))]
)
def test_a_deleted_folder_is_made_again_and_the_loss_counted(tmp_path, remove):
    run = tmp_path / "run"
    with RunWriter.resume(run, side="a", pair_file_s=0) as writer:
        writer.begin_session(0, "first")
        for step in range(10):
            writer.write_pairs(pairs(100 * step, 100))
            writer.write(row(step))
            if step == 2:  # What a consumer has taken is not lost.
                RunFolder(run).pair_files()[0].unlink()
            if step == 6:
                remove(run)
            writer.flush(step)
        assert (writer.fault, writer.times_remade) == (None, 1)
        with pytest.raises(InputError, match="in use"):
            RunWriter.resume(run, side="a")
        writer.begin_session(1, "second")
        assert writer.holdings[0].spans == ((0, 100), (600, 1000))
    folder = RunFolder(run)
    assert folder.summary.dropped == {"pairs_deleted_with_folder": 500, "clock_rows_deleted_with_folder": 6}
    assert np.array_equal(folder.pairs(), pairs(600, 400))
    assert folder.clock(0)["t_a_ps"].tolist() == [row(step).t_a_ps for step in range(6, 10)]
    assert any("made again" in event["reason"] for event in folder.events())
    assert (run / "pairs").stat().st_mode & 0o077 == 0


def test_a_deleted_folder_that_another_node_has_taken_is_left_alone(tmp_path):
    with RunWriter.resume(tmp_path / "run", side="a") as first:
        shutil.rmtree(tmp_path / "run")
        with RunWriter.resume(tmp_path / "run", side="b"):
            before = contents(tmp_path)
            first.write_pairs(pairs(0, 10))
            first.flush(0)
            first.close()
            assert "another process" in first.fault
            assert contents(tmp_path) == before


def test_files_that_another_program_holds_open_cost_nothing(tmp_path, monkeypatch):
    """Windows refuses to rename or replace them."""
    replace, is_open = Path.replace, False

    def refusing(source, target):
        if is_open and source.name == "clock.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr("time.sleep", lambda _: None)
    with RunWriter.resume(tmp_path, side="a") as writer:
        for session in range(2):
            is_open = session == 1
            writer.begin_session(session, "next")
            writer.write(row(session))
            writer.flush(session)
        assert "Access is denied" in writer.fault
        is_open = False
    folder = RunFolder(tmp_path)
    assert [folder.clock(session)["t_a_ps"].tolist() for session in range(2)] == [[0], [row(1).t_a_ps]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("summary.json", '{"format_version": 3}', "format version 3.*upgrade"),
        ("summary.json", "{", "summary.json: is damaged"),
        ("summary.json", '{"format_version": 1, "side": "a", "totals": []}', "totals must be a table"),
        ("clock.csv", "t,offset\n", "clock.csv, line 1: expected the header"),
        ("clock.csv", "t_a_ps,offset_ps,frequency,sigma_ps,state\n1,x,0,0,track\n", "clock.csv: is damaged"),
        ("events.jsonl", "[]\n", "events.jsonl, line 1: is damaged"),
        (f"pairs/{0:015d}.npy", "junk", r"\.npy: is damaged"),
    ],
)
def test_a_newer_or_damaged_folder_is_refused_by_name(tmp_path, name, content, message):
    RunWriter.create(tmp_path).close()
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        folder = RunFolder(tmp_path)
        folder.clock(), list(folder.events()), folder.pairs()
