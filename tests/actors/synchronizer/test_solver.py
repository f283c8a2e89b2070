from functools import cache

import attrs
import numpy as np
import pytest
import trio

from pairlock.actors.link_messages import (
    CloseSession,
    ConnectionChanged,
    CountersCompared,
    SendProgress,
    SessionClosed,
)
from pairlock.actors.messages import ListsAgree, LockChanged, PairBlock, Stop
from pairlock.actors.reports import SynchronizerReport
from pairlock.common.errors import InputError, LinkError
from pairlock.common.units import PS_PER_S
from pairlock.sync.model import ClockModel
from pairlock.sync.range_table import RangeTable
from pairlock.sync.results import Locked, Pairs
from pairlock.sync.synchronizer import Synchronizer
from pairlock.transport import messages as m
from pairlock.transport.times import TimesPacker
from tests.support.actors import LIVE, NONE, synchronizer_alone, tenth, with_displaced
from tests.support.nodes import light

RECORDING = m.Begin(live=False, can_wait=True)


@cache
def blocks(side, **options):
    return list(light(2, **options).blocks(side, block_ps=PS_PER_S // 2))


async def feed(bench, **options):
    packer = TimesPacker(4)
    for block in blocks("b", **options):
        await bench.peer_says(*packer.pack(block.times_ps, block.first_index, block.complete_ps, NONE))
    await bench.peer_says(*packer.flush())
    given = 0
    while count := await bench.give(*blocks("a", **options)[given:]):
        given += count
        await bench.accept()


async def solve(bench, protocol=2):
    """Both sides' data to its end, with a peer that has confirmed nothing yet."""
    await bench.open_session(protocol)
    await bench.peer_says(RECORDING)
    await feed(bench)
    await bench.peer_says(m.End(False))
    await bench.end_source()
    await bench.accept()
    assert isinstance(bench.sent()[-1], m.Finished)


def matched(messages):
    matches = [message for message in messages if isinstance(message, m.Matches)]
    return [pair for one in matches for pair in zip(one.index_a.tolist(), one.index_b.tolist(), strict=True)]


async def test_no_pair_is_delivered_before_the_peer_has_confirmed_it(autojump_clock):
    async with synchronizer_alone("b") as bench:
        await solve(bench)
        sent = bench.sent()
        assert len(matched(sent)) > 2900
        assert bench.entries.of(ClockModel)
        for confirmed in range(len(sent) - 1):
            await bench.inbox.tell(SendProgress(0, len(sent), confirmed))
            assert bench.pairs() == matched(sent[:confirmed])


async def test_the_peers_farewell_confirms_everything_and_ends_the_session(autojump_clock):
    async with synchronizer_alone("b") as bench:
        await solve(bench)
        assert not bench.link.of(CloseSession)
        await bench.peer_says(m.Farewell())
        await bench.inbox.tell(ConnectionChanged(connected=False))
        assert bench.pairs() == matched(bench.sent())
        assert bench.entries.of(object)[-1] == ListsAgree()
        assert (bench.run.has_ended, bench.run.result) == (True, None)
        assert bench.reader.of(LockChanged) == [LockChanged(True)]


async def test_pairs_that_are_never_confirmed_are_counted_and_are_an_error(autojump_clock):
    async with synchronizer_alone("b", buffer_ps=5 * PS_PER_S) as bench:
        await solve(bench)
        await bench.inbox.tell(ConnectionChanged(connected=False, reason="no route"))
        await trio.sleep(8)
        assert not bench.entries.of(PairBlock | ListsAgree)
        assert bench.reports.losses()["pairs_unconfirmed"] == len(matched(bench.sent()))
        with pytest.raises(LinkError, match="out of reach for 5 s: no route"):
            raise bench.run.result


async def test_the_shipper_is_told_what_it_may_forget_and_never_too_early(autojump_clock):
    async with synchronizer_alone("b") as bench:
        await solve(bench)
        settled = 0
        for message in bench.sent(m.Settled | m.Matches):
            if isinstance(message, m.Settled):
                settled = message.index
            else:
                assert (message.index_b >= settled).all()
        assert settled > 0.9 * sum(block.times_ps.size for block in blocks("b"))


@pytest.mark.parametrize("cause", ["the session is cut", "this node stops", "the peer stops", "a kill"])
async def test_a_search_that_nobody_needs_any_more_is_cancelled(autojump_clock, cause):
    works, running = [], []

    async def never_done(work):
        works.append(work)
        running.append(work)
        try:
            await trio.sleep_forever()
        finally:
            running.remove(work)

    async with synchronizer_alone("b", run_work=never_done) as bench:
        await bench.open_session()
        await bench.peer_says(m.Begin(live=False, can_wait=False))
        await feed(bench)
        assert running
        assert not works[0].finished
        if cause == "the session is cut":
            await bench.inbox.tell(SessionClosed(0, "the peer has restarted"))
        elif cause == "this node stops":
            await bench.inbox.tell(Stop())
        elif cause == "the peer stops":
            await bench.peer_says(m.End(True))
        assert bool(running) == (cause == "a kill")
    assert works[0].finished


@pytest.mark.parametrize("protocol", [1, 2])
async def test_a_peer_of_protocol_1_gets_one_peak_and_the_rest_is_counted(
    autojump_clock, monkeypatch, protocol
):
    poll = Synchronizer.poll

    def with_two_peaks(self):
        return [
            attrs.evolve(result, peak_ps=result.index_a % 2 * 5000) if isinstance(result, Pairs) else result
            for result in poll(self)
        ]

    monkeypatch.setattr(Synchronizer, "poll", with_two_peaks)
    async with synchronizer_alone("b") as bench:
        await solve(bench, protocol)
        await bench.peer_says(m.Farewell())
        peaks_ps = np.concatenate([block.peak_ps for block in bench.entries.of(PairBlock)])
        left_out = bench.reports.losses()["pairs_in_peaks_unknown_to_the_peer"]
        assert set(peaks_ps) == ({0} if protocol == 1 else {0, 5000})
        assert peaks_ps.size + left_out == pytest.approx(3000, rel=0.05)
        assert bench.reports.said().count("several peaks") == (protocol == 1)
        assert not bench.reports.losses()["pairs_withheld"]


async def test_it_holds_fewer_events_than_the_shipper_can_keep(autojump_clock):
    async def never_done(_):
        await trio.sleep_forever()

    async with synchronizer_alone("b", run_work=never_done) as bench:
        await bench.open_session()
        await bench.peer_says(m.Begin(live=False, can_wait=False, history_events=20_000))
        await feed(bench, singles_per_s=20_000)
        total = sum(block.times_ps.size for block in blocks("b", singles_per_s=20_000))
        last = blocks("b", singles_per_s=20_000)[-1].times_ps.size
        assert total - last - bench.sent(m.Settled)[-1].index < 20_000


async def test_live_counters_far_apart_are_searched_where_the_pings_say(autojump_clock):
    offset_ps = 7 * 3600 * PS_PER_S
    async with synchronizer_alone("b", LIVE) as bench:
        await bench.open_session()
        await bench.peer_says(m.Begin(live=True, can_wait=False))
        assert not bench.credit
        await bench.inbox.tell(CountersCompared(0, offset_ps + 10**10, 10**9))
        await feed(bench, offset_ps=offset_ps)
        assert bench.entries.of(Locked)[0].lock.offset_ps == pytest.approx(offset_ps, abs=10**8)
        await trio.sleep(0.6)
        assert bench.reports.of(SynchronizerReport)[-1].peer_singles_per_s == pytest.approx(3000, rel=0.2)


async def test_time_outside_the_range_table_is_this_nodes_error_and_not_the_peers(autojump_clock):
    table = RangeTable(time_s=np.arange(100.0, 110.0), range_km=np.full(10, 500.0))
    async with synchronizer_alone("b", range=table) as bench:
        await bench.open_session()
        await bench.peer_says(RECORDING)
        await feed(bench)
        await bench.peer_says(m.Farewell())
        await trio.sleep(2)
        assert bench.sent(m.Finished)[0].stopped
        assert not bench.link.of(CloseSession)[0].is_peers_fault
        with pytest.raises(InputError, match="table"):
            raise bench.run.result


async def test_settled_clicks_are_let_go_here_too(autojump_clock):
    async with synchronizer_alone("b") as bench:
        await bench.open_session()
        await bench.peer_says(RECORDING)
        await feed(bench)
        await bench.peer_says(m.End(True))
        await bench.end_source()
        await bench.accept()
        await bench.peer_says(m.Farewell())
        # What it still held at the end is counted.
        assert bench.reports.losses()["session ended"] < 0.1 * 6000


async def test_clicks_that_a_correction_moved_are_withheld_whichever_side_they_are_on(autojump_clock):
    a, b = (next(light(2).blocks(side, block_ps=3 * PS_PER_S)) for side in "ab")
    async with synchronizer_alone("b") as bench:
        await bench.open_session()
        await bench.peer_says(
            RECORDING, *TimesPacker(4).pack(b.times_ps, 0, b.complete_ps, np.arange(500, 900))
        )
        await bench.give(with_displaced(a, np.arange(2000, 2400)))
        await bench.peer_says(m.End(False))
        await bench.end_source()
        await bench.accept(confirmed=None)
        assert not [pair for pair in bench.pairs() if 2000 <= pair[0] < 2400 or 500 <= pair[1] < 900]
        assert bench.reports.losses()["pairs_withheld"] == pytest.approx(400, rel=0.2)


async def test_it_takes_no_step_while_the_window_is_full(autojump_clock, monkeypatch):
    monkeypatch.setattr("pairlock.actors.synchronizer.conversation.UNACCEPTED_MESSAGES", 1)
    async with synchronizer_alone("b", LIVE) as bench:
        await bench.open_session()
        await bench.peer_says(m.Begin(live=False, can_wait=False))
        # Each gap is a message to the peer.
        assert await bench.give(*map(tenth, range(0, 100, 2))) < 8
        assert len(bench.sent()) == 1


async def test_both_sides_markers_and_the_last_model_reach_the_state_machine(autojump_clock, monkeypatch):
    told = []

    class Watched(Synchronizer):
        def __init__(self, settings, *, warm_start, **options):
            told.append(warm_start)
            super().__init__(settings, warm_start=warm_start, **options)

        def feed_markers(self, side, times_ps):
            told.append((side, times_ps.tolist()))

    monkeypatch.setattr("pairlock.actors.synchronizer.solver.Synchronizer", Watched)
    async with synchronizer_alone("b") as bench:
        await bench.open_session()
        await bench.peer_says(RECORDING)
        await feed(bench)
        await bench.inbox.tell(SessionClosed(0, "the peer has restarted"))
        await bench.open_session()
        await bench.peer_says(RECORDING, m.MarkerTimes(np.array([7])))
        await bench.give(attrs.evolve(tenth(100), markers_ps=np.array([9])))
        assert told == [None, bench.entries.of(ClockModel)[-1], ("b", [7]), ("a", [9])]
