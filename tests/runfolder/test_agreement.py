import shutil

import numpy as np
import pytest

from pairlock.common.errors import InputError
from pairlock.runfolder import pairs as pair_files
from pairlock.runfolder.agreement import MAX_HOLDINGS, MAX_SPANS, Holding
from pairlock.runfolder.reader import RunFolder
from pairlock.runfolder.writer import RunWriter
from tests.runfolder.samples import pairs
from tests.runfolder.test_run_folder import FillableDisk


def write_session(folder, side, steps, *, first=0, during=lambda step, disk: None, **options):
    disk = FillableDisk()
    with RunWriter.resume(folder / side, side=side, pair_file_s=0, before_write=disk, **options) as writer:
        writer.begin_session(writer.next_session, "next")
        for step in range(steps):
            during(step, disk)
            writer.write_pairs(pairs(first + 100 * step, 100))
            writer.flush(step)


def meet(folder):
    with RunWriter.resume(folder / "a", side="a") as alice, RunWriter.resume(folder / "b", side="b") as bob:
        session = max(alice.next_session, bob.next_session)
        for writer in (alice, bob):
            writer.begin_session(session, "they meet")
        alice.record_agreement(bob.holdings)
        bob.record_agreement(alice.holdings)
    return [RunFolder(folder / side).agreed_pairs()["index_a"].tolist() for side in "ab"]


def test_only_what_both_hold_is_agreed_and_only_once_they_have_met(tmp_path):
    write_session(tmp_path, "a", 7)
    write_session(tmp_path, "b", 4)
    alice = RunFolder(tmp_path / "a")
    assert (alice.agreed_spans(0), alice.agreed_pairs().size) == (None, 0)
    assert meet(tmp_path) == [list(range(400))] * 2
    assert (alice.pairs().size, alice.agreed_pairs(0).size, alice.agreed_pairs(1).size) == (700, 400, 0)
    [event] = [event for event in alice.events() if event["event"] == "agreement"]
    assert (event["of_session"], event["index_a_spans"], "lacks" in event["reason"]) == (0, [[0, 400]], True)


@pytest.mark.parametrize("seed", range(4))
def test_the_agreed_pairs_are_those_in_both_folders_whatever_each_lost(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(pair_files, "MAX_HELD_BYTES", 7000)
    chance = np.random.default_rng(seed)
    for side in "ab":

        def misbehave(step, disk, side=side):
            disk.is_full ^= chance.random() < 0.2
            if step == 8 and chance.random() < 0.5:
                shutil.rmtree(tmp_path / side)
            disk.is_full &= step < 25

        write_session(tmp_path, side, chance.integers(30, 40), during=misbehave)
    held = [set(RunFolder(tmp_path / side).pairs()["index_a"].tolist()) for side in "ab"]
    assert held[0] != held[1]
    assert meet(tmp_path) == [sorted(held[0] & held[1])] * 2


def test_what_the_cap_deleted_on_one_side_is_not_agreed(tmp_path):
    write_session(tmp_path, "a", 60, max_bytes=250_000)
    write_session(tmp_path, "b", 60)
    kept = RunFolder(tmp_path / "a").pairs()["index_a"].tolist()
    assert 0 < len(kept) < 6000
    assert meet(tmp_path) == [kept] * 2


def test_sessions_of_different_links_do_not_agree_for_having_one_number(tmp_path):
    write_session(tmp_path, "a", 3)
    write_session(tmp_path, "b", 3, first=50)
    assert meet(tmp_path) == [[], []]


def test_a_proper_end_is_an_agreement_until_the_peer_says_otherwise(tmp_path):
    with RunWriter.resume(tmp_path / "a", side="a") as writer:
        writer.begin_session(0, "first")
        writer.write_pairs(pairs(0, 500))
        writer.end_session()
    assert RunFolder(tmp_path / "a").agreed_pairs().size == 500
    write_session(tmp_path, "b", 2)
    assert meet(tmp_path) == [list(range(200))] * 2


def test_what_is_told_is_bounded_and_nonsense_agrees_on_nothing(tmp_path, monkeypatch):
    with RunWriter.resume(tmp_path, side="a") as writer:
        for session in range(MAX_HOLDINGS + 3):
            writer.begin_session(session, "next")
        for step in range(2 * MAX_SPANS + 9):
            monkeypatch.setattr(pair_files, "MAX_HELD_BYTES", 10**6 * (step % 2))
            writer.write_pairs(pairs(step, 1))
            writer.flush(0 if step % 2 else -1)
        writer.begin_session(session + 1, "next")
        assert (len(writer.holdings), len(writer.holdings[-1].spans)) == (MAX_HOLDINGS, MAX_SPANS)
        writer.record_agreement([Holding(session, None, ((50, 200), (0, 60))), Holding(10**9)])
    assert RunFolder(tmp_path).agreed_spans(session) == ()


def test_a_damaged_account_is_refused_by_name(tmp_path):
    write_session(tmp_path, "a", 1)
    (tmp_path / "a/sessions/0000000000.json").write_text('{"held": 3}')
    with pytest.raises(InputError, match=r"0\.json: is damaged"):
        RunFolder(tmp_path / "a").agreed_pairs()
