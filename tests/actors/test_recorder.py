import errno
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
import trio

from pairlock.actors.link_messages import FolderHoldings
from pairlock.actors.messages import CloseFolder, ListsAgree, SessionBegan, StopWaiting, Totals
from pairlock.actors.recorder import Recorder
from pairlock.actors.reports import RecorderReport
from pairlock.runfolder.reader import RunFolder
from pairlock.runfolder.writer import RunWriter
from tests.support.actors import Mailbox, Reports, pair_block, running


@asynccontextmanager
async def recorder_alone(folder, side="a"):
    bench = SimpleNamespace(reports=Reports(), hangs=False, is_full=False)
    bench.inbox, bench.entries, bench.link = (Mailbox() for _ in range(3))

    def before_write():
        if bench.is_full:
            raise OSError(errno.ENOSPC, "No space left on device")

    async def run_blocking(job):
        await trio.lowlevel.checkpoint()
        while bench.hangs:  # noqa: ASYNC110
            await trio.sleep(0.5)
        job()

    async def close(outcome="finished"):
        bench.entries.sender.close()
        await bench.inbox.tell(CloseFolder(outcome))

    bench.close = close
    with RunWriter.resume(folder, side=side, pair_file_s=1, before_write=before_write) as writer:
        recorder = Recorder(
            side,
            writer,
            details={"source": "a test"},
            patience_s=3,
            run_blocking=run_blocking,
            inbox=bench.inbox.receiver,
            entries=bench.entries.receiver,
            link=bench.link.sender,
            reporter=bench.reports.reporter,
        )
        async with running(recorder.run) as bench.run:
            await bench.entries.tell(SessionBegan(0, "the first"))
            yield bench


async def test_pairs_totals_and_the_outcome_reach_the_folder(autojump_clock, tmp_path):
    async with recorder_alone(tmp_path) as bench:
        await bench.entries.tell(pair_block(0), pair_block(10), ListsAgree())
        await bench.inbox.tell(Totals(events=50, dropped={"events_a_shed": 3}))
        await trio.sleep(3)
        await bench.inbox.tell(Totals(events=90, dropped={"events_a_shed": 7}))
        await bench.close("failed: why")
        assert (bench.run.has_ended, bench.run.result) == (True, None)
    folder = RunFolder(tmp_path)
    assert folder.agreed_pairs()["t_a_ps"].tolist() == list(range(0, 20_000, 1000))
    assert folder.pairs()["peak_ps"].tolist() == [0, 700] * 10
    assert (folder.summary.totals["events_a"], folder.summary.outcome) == (90, "failed: why")
    assert folder.summary.dropped == {"events_a_shed": 7}


async def test_a_disk_that_hangs_is_named_and_loses_nothing_if_it_comes_back(autojump_clock, tmp_path):
    async with recorder_alone(tmp_path) as bench:
        bench.hangs = True
        await bench.entries.tell(pair_block(0))
        await trio.sleep(100)
        assert "does not answer" in bench.reports.of(RecorderReport)[-1].disk_fault
        assert bench.reports.faults() == ["disk"]
        bench.hangs = False
        await trio.sleep(1)
        assert bench.reports.of(RecorderReport)[-1].disk_fault is None
        await bench.close()
        assert bench.run.result is None
    assert RunFolder(tmp_path).pairs().size == 10


@pytest.mark.parametrize("is_stopped", [True, False])
async def test_a_disk_that_hangs_does_not_keep_the_node_from_ending(autojump_clock, tmp_path, is_stopped):
    async with recorder_alone(tmp_path) as bench:
        await bench.entries.tell(pair_block(0))
        await trio.sleep(2.5)
        await bench.entries.tell(pair_block(10))
        bench.hangs = True
        await bench.entries.tell(pair_block(20))
        await bench.entries.tell(pair_block(30))
        if is_stopped:
            await bench.inbox.tell(StopWaiting())
            await trio.sleep(10)
            assert not bench.entries.receiver.statistics().current_buffer_used
        await bench.close()
        await trio.sleep(10)
        assert "does not answer; up to 30 pairs were lost" in str(bench.run.result)
        assert bench.reports.of(RecorderReport)[-1].dropped == {"pairs_not_written": 30}


async def test_a_full_disk_holds_the_entries_up_until_the_node_stops(autojump_clock, tmp_path):
    async with recorder_alone(tmp_path) as bench:
        bench.is_full = True
        await bench.entries.tell(pair_block(0, 10**6))
        await trio.sleep(2)
        await bench.entries.tell(pair_block(10**6))
        await trio.sleep(5)
        assert bench.entries.receiver.statistics().current_buffer_used == 1
        assert bench.reports.faults() == ["disk"]
        await bench.inbox.tell(StopWaiting())
        await bench.close()
        await trio.sleep(2)
        assert "No space left on device; 1000010 pairs were lost" in str(bench.run.result)


async def test_two_folders_record_how_far_a_cut_session_agrees(autojump_clock, tmp_path):
    async with recorder_alone(tmp_path / "a") as alice, recorder_alone(tmp_path / "b", "b") as bob:
        await alice.entries.tell(pair_block(0), pair_block(10), SessionBegan(1, "the second"))
        # The peer's word may overtake this node's own start of the session.
        await bob.inbox.tell(alice.link.of(FolderHoldings)[-1])
        await trio.sleep(2)
        await bob.entries.tell(pair_block(0), SessionBegan(1, "the second"))
        await alice.inbox.tell(bob.link.of(FolderHoldings)[-1])
        for bench in (alice, bob):
            await bench.close()
    for side in "ab":
        assert RunFolder(tmp_path / side).agreed_pairs(0)["index_a"].tolist() == list(range(10))
