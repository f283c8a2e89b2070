"""`pairlock-costream` on epochs that are all there, with the command line that QKDServer sends."""

import math
import os
import stat

import pytest
from click.testing import CliRunner

from pairlock.common.errors import InputError, NoLockError, PairlockError
from pairlock.qcrypto import costream, key_run, outputs
from tests.qcrypto.stack import EPOCH_PS, FIRST, LAP, Link, S, t1_file, t2_file


@pytest.fixture(autouse=True)
def in_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(key_run, "GRACE_S", 0.0)


def run(link, *more, status=0, **options):
    arguments = link.command("-q", link.epochs - options.get("start", 0), *more, **options)
    result = CliRunner().invoke(costream.command, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def lines(link, name):
    return (link.folder / name).read_text().splitlines()


@pytest.mark.parametrize("protocol", [0, 1])
@pytest.mark.parametrize("first", [FIRST, 0x1234, LAP - 2, FIRST // LAP * LAP - 2])
def test_both_keys_are_whole_from_the_first_epoch_on(tmp_path, protocol, first):
    link = Link(tmp_path, 4, first=first).write_all(protocol)
    run(link, "-L", "used-t2", protocol=protocol)
    link.assert_whole_key(range(4), protocol)
    assert lines(link, "cmdpipe") == lines(link, "rawpacketindex") == link.names(range(4))
    assert lines(link, "used-t2") == link.names(range(4)) and link.listing("receivefiles") == []
    assert stat.S_IMODE((tmp_path / "rawkey" / link.name(0)).stat().st_mode) == 0o600


@pytest.mark.parametrize("offset_ps", [-7 * S // 2, -S // 100, 9 * S // 4])
@pytest.mark.parametrize("error_ps", [0, -3 * S // 10])
def test_epochs_that_have_slid_apart_and_a_stale_offset(tmp_path, offset_ps, error_ps):
    link = Link(tmp_path, 4, offset_ps=offset_ps, frequency=-240e-6).write_all()
    hint = round(link.ticks_a_less_b(0)) + error_ps // 125
    run(link, ticks=hint)
    link.assert_whole_key(range(4))
    for place, row in enumerate(line.split("\t") for line in lines(link, "genlog")):
        # This is how the server works out the offset for the next start.
        assert hint - int(row[4]) == pytest.approx(link.ticks_a_less_b(place + 1), abs=3)


def test_the_general_log_counts_what_is_in_the_files(tmp_path):
    link = Link(tmp_path, 3, singles_per_s=60_000).write_all()
    sizes = [(len(link.t1(place)) - 28) // 8 for place in range(3)]
    run(link, "-w", 80)
    for place, line in enumerate(lines(link, "genlog")):
        name, events_a, sifted, _, _, accidentals, coincidences, events_b = line.split("\t")
        assert (name, int(sifted), int(events_b)) == (
            link.name(place),
            len(link.keys(place)[1]),
            sizes[place],
        )
        assert int(events_a) == int.from_bytes(link.t2(place)[8:12], "little")
        assert int(accidentals) == pytest.approx(60_000**2 * 20e-9 * EPOCH_PS / S, rel=0.3)
        assert int(coincidences) - int(accidentals) == pytest.approx(1500 * EPOCH_PS / S, rel=0.12)


def test_a_narrow_window_keeps_fewer_pairs(tmp_path):
    link = Link(tmp_path, 2).write_all()
    run(link, "-w", 1)
    share = math.erf(125 / 400)  # of a peak of two jitters of 200 ps
    assert len(link.keys(0)[1]) == pytest.approx(share * 750 * EPOCH_PS / S, rel=0.25)


def test_one_run_leaves_all_that_the_next_needs(tmp_path):
    link = Link(tmp_path, 6, offset_ps=-S // 5).write_all()
    run(link, "-q", 3, "-l", "used-t1")
    assert link.listing("receivefiles") == link.names(range(3, 6))
    assert lines(link, "used-t1") == link.names(range(-2, 2))
    assert link.listing("t1") == link.names(place for place in link.t1_places if not -2 <= place < 2)
    run(link, start=3)
    link.assert_whole_key(range(6))


def test_nothing_is_deleted_or_announced_if_the_results_cannot_be_written(tmp_path, monkeypatch):
    link, write = Link(tmp_path, 4).write_all(), outputs.write_whole

    def fill_the_disk(path, *more):
        if path.parent.name == "sendfiles" and path.name == link.name(2):
            raise OSError(28, "No space left on device", str(path))
        write(path, *more)

    monkeypatch.setattr(outputs, "write_whole", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        run(link)
    assert lines(link, "cmdpipe") == lines(link, "rawpacketindex") == link.names(range(2))
    assert link.listing("receivefiles") == link.names([2, 3]) and link.t1_path(2).exists()


def test_missing_empty_and_damaged_epochs_cost_only_their_own_pairs(tmp_path):
    link = Link(tmp_path, 22).write_all()
    link.t2_path(2).unlink()
    link.t2_path(5).write_bytes(t2_file(link.number(5), [], [], 1))
    link.t2_path(8).write_bytes(b"")
    link.t2_path(11).write_bytes(os.urandom(3) + b"\xff" * 400)
    link.t1_path(14).unlink()
    link.t1_path(18).write_bytes(t1_file(link.number(18), [], []))
    said = run(link).stderr
    link.assert_whole_key([0, 1, 3, 4, 6, 7, 9, 10, 12, 15, 16, 19, 20, 21])
    assert lines(link, "cmdpipe") == link.names(place for place in range(22) if place != 2)
    assert [link.keys(place) for place in (5, 8, 11)] == [([], [])] * 3
    assert link.listing("receivefiles") == link.names([8, 11])
    assert f"receivefiles: 1 epoch is missing before {link.name(3)}" in said
    assert f"t1: 1 epoch is missing before {link.name(15)}" in said
    assert f"{link.name(8)}: is cut short" in said and f"{link.name(11)}: it begins with the tag" in said


@pytest.mark.parametrize(
    ("policy", "answers", "keys"), [(0, False, False), (1, True, False), (2, True, True)]
)
def test_which_files_an_epoch_without_pairs_gets(tmp_path, policy, answers, keys):
    link = Link(tmp_path, 3).write_all()
    link.t2_path(2).write_bytes(t2_file(link.number(2), [], [], 1))
    run(link, "-T", policy)
    assert link.listing("sendfiles") == lines(link, "cmdpipe") == link.names(range(2 + answers))
    assert link.listing("rawkey") == lines(link, "rawpacketindex") == link.names(range(2 + keys))


def test_epochs_that_b_does_not_cover_stay_and_the_error_names_the_file(tmp_path):
    link = Link(tmp_path, 6).write_all()
    for place in range(4, link.t1_places.stop):
        link.t1_path(place).unlink()
    with pytest.raises(PairlockError, match=f"t1/{link.name(4)}: has not come after 0.5 s"):
        run(link, "--timeout", 0.5)
    link.assert_whole_key(range(3))
    assert link.listing("receivefiles") == link.names(range(3, 6)) and link.t1_path(3).exists()


def test_a_run_that_never_locks_says_so_and_makes_no_key(tmp_path):
    link = Link(tmp_path, 2, dark=[(-2, 9)], singles_per_s=2000).write_all()
    with pytest.raises(NoLockError, match="no lock"):
        run(link, "--timeout", 1)
    assert [link.keys(place) for place in range(2)] == [([], [])] * 2


def test_epochs_of_the_next_protocol_are_left_for_the_next_run(tmp_path):
    link = Link(tmp_path, 5).write_all(protocol=0)
    for place in (3, 4):
        link.t2_path(place).write_bytes(link.t2(place, protocol=1))
    with pytest.raises(PairlockError, match=f"{link.name(3)}: is of protocol 1, but -p says 0"):
        run(link, "--timeout", 0.5, protocol=0)
    with pytest.raises(InputError, match="is of protocol 1, but -p says 0"):
        run(link, start=3, protocol=0)
    run(link, start=3, protocol=1)
    link.assert_whole_key(range(3), protocol=0)
    link.assert_whole_key([3, 4], protocol=1)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["-p", "3"], "protocol 3 is not supported"),
        (["-H histos/h"], "-H is not supported: histogram files"),
        (["-S", "0,4,0,0"], "-S is not supported"),
        (["-B", "bell"], "-B is not supported"),
        (["-o", "key"], "-o is not supported"),
        (["-t", "nan"], "not within 9 hours"),
        (["-e", "c79a0740"], "not an epoch"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, flags, words):
    assert words in run(Link(tmp_path, 1), *flags, status=2).stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["-f", "nowhere"], "nowhere: -f needs a folder"),
        (["-F", "receivefiles"], "is both -d and -F"),
        (["-d", "t1", "-D", "receivefiles"], "is a T1 file"),
    ],
)
def test_wrong_folders_are_refused_before_anything_is_touched(tmp_path, flags, words):
    link = Link(tmp_path, 2).write_all()
    with pytest.raises(InputError, match=words):
        run(link, *flags)
    assert link.listing("receivefiles") == link.names(range(2))
