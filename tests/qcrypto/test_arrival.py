"""Epochs that come, and lines that go, at the wrong times."""

import os
from types import SimpleNamespace

import pytest

from pairlock import Synchronizer
from pairlock.qcrypto import feeder, notices
from pairlock.qcrypto.epoch_folder import EpochFolder
from pairlock.qcrypto.notices import Notices
from tests.qcrypto.stack import FIRST, LAP, FifoReader, t2_file


def write(folder, number):
    path = folder / f"{number:08x}"
    path.write_bytes(t2_file(number, [5], [1], 1))
    return path


def taken(folder):
    return [(epoch.place, epoch.number) for epoch in iter(folder.take, None)]


def test_a_late_epoch_is_waited_for(tmp_path):
    folder = EpochFolder(tmp_path, FIRST, grace_s=1000, warn=pytest.fail)
    write(tmp_path, FIRST + 1)
    assert taken(folder) == []
    write(tmp_path, FIRST)
    assert taken(folder) == [(0, FIRST), (1, FIRST + 1)]


def test_a_half_written_epoch_is_waited_for(tmp_path):
    folder = EpochFolder(tmp_path, FIRST, grace_s=0, warn=pytest.fail)
    path = write(tmp_path, FIRST)
    path.write_bytes(path.read_bytes()[:-4])
    assert taken(folder) == []
    write(tmp_path, FIRST)
    assert taken(folder) == [(0, FIRST)]


def test_a_search_that_wants_no_more_still_gets_epochs_at_their_own_pace(tmp_path, monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(feeder, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    monkeypatch.setattr(Synchronizer, "wants", lambda *_: False)
    for place in range(3):
        write(tmp_path, FIRST + place)
    folder = EpochFolder(tmp_path, FIRST, grace_s=0, warn=pytest.fail)
    feeding = feeder.Feeder(Synchronizer(), {"a": folder}, lambda _, epoch: epoch.content.times_ps)
    for now_s[0], fed in (0.0, 0), (0.5, 1), (0.5, 1), (1.0, 2):
        list(feeding.step(lambda: False))
        assert folder.next_place == fed


def test_a_long_gap_is_crossed_and_counted(tmp_path):
    warnings = []
    for number in (FIRST - 9, FIRST, FIRST + 500):
        write(tmp_path, number)
    assert taken(EpochFolder(tmp_path, FIRST, grace_s=0, warn=warnings.append)) == [
        (0, FIRST),
        (500, FIRST + 500),
    ]
    assert warnings == [f"{tmp_path}: 499 epochs are missing before {FIRST + 500:08x}"]


@pytest.mark.parametrize("own", [FIRST + LAP, FIRST % LAP])
def test_the_other_host_may_number_its_epochs_differently(tmp_path, own):
    write(tmp_path, own)
    assert taken(EpochFolder(tmp_path, FIRST, start=-2, grace_s=1000, warn=pytest.fail)) == [(0, own)]


def test_a_file_from_the_lap_before_is_not_the_next_epoch(tmp_path):
    written_s = write(tmp_path, 7).stat().st_mtime
    os.utime(write(tmp_path, 8), (written_s - 70_000,) * 2)
    folder = EpochFolder(tmp_path, 7, grace_s=0, warn=pytest.fail)
    assert taken(folder) == [(0, 7)]
    write(tmp_path, 8)
    assert taken(folder) == [(1, 8)]


def test_lines_wait_for_a_reader_that_comes_goes_and_comes_again(tmp_path, monkeypatch):
    monkeypatch.setattr(notices, "MAX_WAITING_LINES", 3)
    os.mkfifo(path := tmp_path / "pipe")
    warnings = []
    log = Notices(path, warnings.append)
    for line in "abcde":
        log.add(line)
    with FifoReader(path) as reader:
        log.flush()
        assert reader.lines() == list("cde")
        log.add("unread")
    log.add("f")
    with FifoReader(path) as reader:
        log.flush()
        assert reader.lines() == ["unread", "f"]
    log.close()
    assert log.dropped == 2 and len(warnings) == 1
