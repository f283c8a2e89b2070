import attrs
import numpy as np
import pytest
import trio

from pairlock.actors.link_messages import CloseSession, ConnectionChanged, Received, SessionClosed, Used
from pairlock.actors.messages import ListsAgree, PairBlock, Probe, Probed, SessionBegan, Stop
from pairlock.actors.reports import SynchronizerReport
from pairlock.actors.source import SourceTraits
from pairlock.common.units import PS_PER_S
from pairlock.node.node import CounterRestarted
from pairlock.sync.results import StateChanged
from pairlock.transport import messages as m
from tests.support.actors import LIVE, NONE, settle, synchronizer_alone, tenth, with_displaced

COMPLETE = "the peer left: the session is complete"


def matches(*index_a):
    index = np.array(index_a)
    return m.Matches(
        index_a=index, index_b=index + 7, residual_ps=0 * index, peak_ps=0 * index + 900, withheld=0
    )


def shipped(bench):
    return [times.first_index + at for times in bench.sent(m.Times) for at in range(times.ticks.size)]


@pytest.fixture
def small_store(monkeypatch):
    monkeypatch.setattr("pairlock.actors.synchronizer.shipper.EVENTS_IN_FLIGHT", 0)


async def test_pairs_get_this_nodes_times_and_detectors_and_are_confirmed_at_once(autojump_clock):
    async with synchronizer_alone("a") as bench:
        await bench.open_session()
        await bench.give(tenth(0), tenth(1))
        await bench.peer_says(matches(3, 150))
        (pairs,) = bench.entries.of(PairBlock)
        assert bench.link.of(Used)[-1] == Used(0, 1, is_awaited=True)
    assert pairs.times_ps.tolist() == [tenth(0).times_ps[3], tenth(1).times_ps[50]]
    assert (pairs.detectors.tolist(), pairs.peak_ps.tolist()) == ([2, 1], [900, 900])


@pytest.mark.usefixtures("small_store")
async def test_it_keeps_no_more_than_it_said_and_frees_what_is_settled(autojump_clock):
    blocks = [tenth(number, 1000) for number in range(40)]
    async with synchronizer_alone("a", buffer_events=10_000) as bench:
        await bench.open_session()
        given = await bench.give(*blocks)
        await bench.accept(confirmed=None)
        assert len(shipped(bench)) == bench.sent(m.Begin)[0].history_events == 10_000
        for settled in range(5000, 35_000, 5000):
            await bench.peer_says(m.Settled(settled))
            given += await bench.give(*blocks[given:])
            assert shipped(bench) == list(range(settled + 10_000))
        assert not bench.reports.losses()


@pytest.mark.usefixtures("small_store")
async def test_a_peer_of_protocol_1_that_wants_more_than_can_be_kept_does_not_wedge_the_link(autojump_clock):
    async with synchronizer_alone("a", buffer_events=10_000) as bench:
        await bench.open_session(protocol=1)
        for number in range(30):
            assert await bench.give(tenth(number, 1000))
            await bench.accept(confirmed=None)
        assert len(shipped(bench)) == 30_000
        assert bench.reports.losses()["buffer full"] == 21_000
        await bench.peer_says(matches(5))
        assert "same sync.buffer_events" in bench.link.of(CloseSession)[0].reason


async def test_nothing_is_asked_for_while_the_link_is_down_or_its_window_is_full(autojump_clock):
    blocks = [tenth(number) for number in range(100)]
    async with synchronizer_alone("a") as bench:
        await bench.open_session()
        await bench.inbox.tell(ConnectionChanged(connected=False))
        given = await bench.give(*blocks)
        assert (given, shipped(bench)) == (4, [])
        await bench.inbox.tell(ConnectionChanged(connected=True))
        assert given + await bench.give(*blocks[given:]) < 70


async def test_markers_go_before_the_clicks_that_they_came_with(autojump_clock):
    async with synchronizer_alone("a", LIVE) as bench:
        await bench.open_session()
        await bench.give(tenth(0), attrs.evolve(tenth(1), markers_ps=np.array([PS_PER_S // 8])))
        assert [type(message) for message in bench.sent()] == [m.Begin, m.Times, m.MarkerTimes, m.Times]


async def test_while_results_are_held_up_the_peer_is_not_told_that_they_were_used(autojump_clock):
    async with synchronizer_alone("a", entries_size=3) as bench:
        await bench.open_session()
        await bench.give(tenth(0))
        await bench.peer_says(*map(matches, range(20)))
        assert bench.link.of(Used)[-1].count <= 3
        for _ in range(20):
            bench.pairs()
            await settle()
        assert [index_a for index_a, _ in bench.pairs()] == list(range(20))


@pytest.mark.parametrize(("protocol", "delivered"), [(1, 20), (2, 3)])
async def test_after_a_cut_it_delivers_just_what_the_peer_may_have_delivered(
    autojump_clock, protocol, delivered
):
    async with synchronizer_alone("a", entries_size=3) as bench:
        await bench.open_session(protocol)
        await bench.give(tenth(0))
        await bench.peer_says(*map(matches, range(20)))
        await bench.inbox.tell(SessionClosed(0, "the peer has restarted"))
        for _ in range(20):
            bench.pairs()
            await settle()
        assert len(bench.pairs()) == delivered


@pytest.mark.parametrize(("last_word", "agree"), [(COMPLETE, True), ("the peer has restarted", False)])
async def test_the_lists_count_as_agreed_only_on_the_peers_word(autojump_clock, last_word, agree):
    async with synchronizer_alone("a") as bench:
        await bench.open_session()
        await bench.give(tenth(0))
        await bench.end_source()
        assert bench.sent()[-1] == m.End(False)
        await bench.peer_says(m.Finished(False, None))
        assert (bench.sent()[-1], bench.run.has_ended) == (m.Farewell(), False)
        await bench.inbox.tell(SessionClosed(0, last_word), ConnectionChanged(connected=False))
        assert (bench.run.has_ended, bench.run.result) == (True, None)
        assert bool(bench.entries.of(ListsAgree)) == agree


async def test_its_own_restart_ends_the_session_by_name_and_the_next_gets_the_new_clicks(autojump_clock):
    async with synchronizer_alone("a", LIVE) as bench:
        await bench.open_session()
        await bench.give(tenth(500, first_index=0))
        await bench.inbox.tell(CounterRestarted("reset"))
        await bench.give(tenth(0, first_index=100))
        assert (bench.sent()[-1], shipped(bench)) == (m.End(True, cause="reset"), list(range(100)))
        await bench.peer_says(m.Finished(True, None))
        await bench.inbox.tell(SessionClosed(0, COMPLETE))
        await bench.open_session()
        assert shipped(bench) == list(range(100, 200))
        _, change, _ = bench.entries.of(SessionBegan | StateChanged)
        assert (change.reason, change.new_session) == ("reset; waiting", True)


async def test_at_the_peers_restart_the_unpaired_clicks_go_into_the_next_session(autojump_clock):
    async with synchronizer_alone("a", LIVE) as bench:
        await bench.open_session()
        await bench.give(*map(tenth, range(4)))
        await bench.peer_says(matches(149), m.Settled(120), m.Finished(True, None, cause="reset"))
        await bench.inbox.tell(SessionClosed(0, COMPLETE))
        await bench.open_session()
        await trio.sleep(1)
        assert shipped(bench) == list(range(150, 400))
        assert bench.reports.losses() == {"session ended": 30}
        assert "at the peer, reset" in bench.reports.said()


async def test_a_recording_answers_before_it_ships(autojump_clock):
    async with synchronizer_alone("a", SourceTraits(live=False, can_wait=True, first_ps=5)) as bench:
        await bench.open_session()
        await bench.peer_says(m.Question(77))
        assert bench.reader.of(object) == [Probe(77)]
        await bench.inbox.tell(Probed(77, reaches=False))
        assert bench.sent()[1:] == [m.Answer(False)]


@pytest.mark.parametrize(
    "nonsense",
    [
        [matches(100)],
        [matches(5), matches(5)],
        [m.Settled(100), matches(5)],
        [attrs.evolve(matches(5), peak_ps=NONE)],
        [attrs.evolve(matches(5), peak_ps=np.array([-(2**63)]))],
        [m.End(False)],
    ],
)
async def test_nonsense_ends_the_session_and_not_the_node(autojump_clock, nonsense):
    async with synchronizer_alone("a") as bench:
        await bench.open_session()
        await bench.give(tenth(0))
        await bench.peer_says(*nonsense)
        await trio.sleep(5)
        assert bench.link.of(CloseSession)[0].is_peers_fault
        assert (bench.reports.faults(), bench.run.has_ended) == (["session"], False)


async def test_a_stop_waits_only_so_long_for_a_peer_that_does_not_answer(autojump_clock):
    async with synchronizer_alone("a") as bench:
        await bench.open_session()
        await bench.inbox.tell(Stop())
        assert bench.reader.of(Stop)
        await bench.end_source()
        assert bench.sent()[-1] == m.End(True)
        await trio.sleep(4.9)
        assert not bench.link.of(CloseSession)
        await trio.sleep(2.5)
        assert bench.run.has_ended
        assert bench.holder.of(object)


async def test_a_click_that_a_correction_moved_may_not_be_paired(autojump_clock):
    async with synchronizer_alone("a") as bench:
        await bench.open_session()
        await bench.give(with_displaced(tenth(0), [5, 6]))
        assert bench.sent(m.Times)[0].withheld.tolist() == [5, 6]
        await bench.peer_says(matches(5))
        assert (bench.pairs(), bench.link.of(CloseSession)[0].is_peers_fault) == ([], True)


async def test_what_comes_late_from_an_earlier_session_is_ignored(autojump_clock):
    async with synchronizer_alone("a") as bench:
        await bench.open_session()
        await bench.peer_says(m.End(False))
        await bench.open_session()
        await bench.give(tenth(0))
        await bench.inbox.tell(Received(0, matches(4)), SessionClosed(0, "nonsense"))
        await bench.peer_says(matches(5))
        assert bench.pairs() == [(5, 12)]


@pytest.mark.parametrize(("pause_s", "first_index"), [(2, 0), (600, 100)])
async def test_live_clicks_that_waited_long_for_a_session_are_dropped(autojump_clock, pause_s, first_index):
    async with synchronizer_alone("a", LIVE) as bench:
        await bench.open_session()
        await bench.inbox.tell(SessionClosed(0, "the peer has restarted"))
        await bench.give(tenth(0))
        await trio.sleep(pause_s)
        await bench.open_session()
        await bench.give(tenth(1))
        assert shipped(bench) == list(range(first_index, 200))
        assert bench.reports.losses()["session ended"] == first_index


async def test_a_peer_that_takes_nothing_is_named_within_seconds(autojump_clock):
    async with synchronizer_alone("a", LIVE) as bench:
        await bench.open_session()
        await trio.sleep(4)
        assert bench.reports.faults() == ["slow-peer"]
        await bench.accept()
        assert "no longer stalled" in bench.reports.said()


async def test_a_warning_is_logged_once_and_shown_while_it_holds(autojump_clock):
    async with synchronizer_alone("a") as bench:
        await bench.open_session()
        await bench.peer_says(*(m.Findings((), (f"the peak is {width} ps wide",)) for width in (10, 11.5)))
        await trio.sleep(0.6)
        assert bench.reports.said() == "the peak is 10 ps wide"
        assert bench.reports.of(SynchronizerReport)[-1].warnings == ("the peak is 11.5 ps wide",)
