"""The peer link alone: channels on one side, and on the other a second link or a hand-driven connection."""

from contextlib import asynccontextmanager

import attrs
import pytest
import trio
import trio.testing

from pairlock.actors import link_messages as lm
from pairlock.actors.mail import INBOX_MESSAGES, Reporter, waiting
from pairlock.actors.peer_link import PeerLink
from pairlock.actors.reports import LinkReport, Notice, SiteCondition
from pairlock.common.units import PS_PER_S
from pairlock.crypto.keys import Key, KeyRing
from pairlock.runfolder.agreement import Holding
from pairlock.transport import messages as m
from pairlock.transport import rekey
from pairlock.transport.connection import Connection, WrongKey
from pairlock.transport.errors import Broken
from pairlock.transport.features import Feature
from pairlock.transport.layouts import decode, encode
from pairlock.transport.ledger import WINDOW_MESSAGES
from pairlock.transport.meeting import marked
from pairlock.transport.settings import LinkSettings
from pairlock.transport.waiting_room import SEATS
from tests.transport.samples import ints

KEY, NEW_KEY = Key(bytes(range(32))), Key(bytes(range(100, 132)))
OLD_TOKEN, NEW_TOKEN = bytes(16), marked(bytes(10))


class Cable:
    def __init__(self):
        self.is_up, self.streams = True, []
        self._arrivals, arrivals = trio.open_memory_channel(1000)
        self.accept = arrivals.receive

    async def connect(self):
        if not self.is_up:
            raise OSError("the network is down")
        near, far = trio.testing.memory_stream_pair()
        self.streams += [near, far]
        await self._arrivals.send(far)
        return near

    async def cut(self):
        for stream in self.streams:
            await trio.aclose_forcefully(stream)


class Driven:
    """A link, and all that it has told."""

    def __init__(self, nursery, side, *, connect=None, accept=None, key=KEY, first_session=0, **settings):
        self._inbox, inbox = trio.open_memory_channel(INBOX_MESSAGES)
        out, self._out = trio.open_memory_channel(INBOX_MESSAGES)
        self._told = []
        link = PeerLink(
            side,
            LinkSettings(**settings),
            key,
            first_session=first_session,
            inbox=inbox,
            synchronizer=out,
            recorder=out,
            reporter=Reporter(out),
        )
        nursery.start_soon(link.run, connect, [accept] if accept else [])

    async def tell(self, *messages, then_s=0.01):
        for message in messages:
            self._inbox.send_nowait(message)
        await trio.sleep(then_s)

    async def send(self, *messages, session=0):
        await self.tell(*(lm.SendToPeer(session, message) for message in messages))

    def told(self, kind):
        self._told += waiting(self._out)
        return [message for message in self._told if isinstance(message, kind)]

    def received(self):
        return [each.message for each in self.told(lm.Received)]

    def progress(self):
        return attrs.astuple(self.told(lm.SendProgress)[-1])[1:]

    def report(self):
        return self.told(LinkReport)[-1]

    def log(self):
        return "\n".join(notice.reason for notice in self.told(Notice))


@asynccontextmanager
async def running():
    with trio.fail_after(300):
        async with trio.open_nursery() as nursery:
            yield nursery, Cable()
            nursery.cancel_scope.cancel()


@asynccontextmanager
async def linked(**settings):
    async with running() as (nursery, cable):
        alice = Driven(nursery, "a", connect=cable.connect, **settings)
        bob = Driven(nursery, "b", accept=cable.accept, **settings)
        await trio.sleep(0.01)
        yield alice, bob, cable


@asynccontextmanager
async def listening(**options):
    async with running() as (nursery, cable):
        yield Driven(nursery, "b", accept=cable.accept, **options), cable


def hello(side="a", **changes):
    fields = {"shipper": "a", "token": OLD_TOKEN, "peer_token": b"", "received": 0, "session": 0}
    return m.Hello(side=side, **fields | changes)


async def dial(cable, key=KEY, **changes):
    """By default, as a node of protocol 1 does."""
    connection = Connection(await cable.connect(), 50)
    await connection.dial(key)
    await connection.send(encode(hello(**changes)))
    return connection, decode(await connection.receive())


async def frames(connection, for_s=0.5):
    heard = []
    with trio.move_on_after(for_s):
        while True:
            heard.append(await connection.receive())
    return heard


async def next_of(kind, connection):
    while not isinstance(message := decode(await connection.receive()), kind):
        pass
    return message


def settled(count):
    return [m.Settled(index) for index in range(count)]


async def test_two_links_open_one_session_above_all_that_either_has_used(autojump_clock):
    async with running() as (nursery, cable):
        alice = Driven(nursery, "a", connect=cable.connect, first_session=3)
        bob = Driven(nursery, "b", accept=cable.accept, first_session=7)
        await trio.sleep(1)
        for link in (alice, bob):
            assert link.told(lm.FromLink) == [lm.SessionOpened(7, 2), lm.ConnectionChanged(True)]
            assert "protocol" not in link.log()


async def test_messages_are_handed_on_against_credit_and_confirmed_only_once_used(autojump_clock):
    async with linked() as (alice, bob, _):
        await bob.send(*settled(40))
        await trio.sleep(3)
        assert alice.received() == settled(lm.RECEIVED_AHEAD)
        assert bob.progress() == (40, 0)
        await alice.tell(lm.Used(0, 3, is_awaited=True))
        assert alice.received() == settled(lm.RECEIVED_AHEAD + 3)
        assert bob.progress() == (40, 3)
        await alice.tell(lm.Used(0, 35))
        assert bob.progress() == (40, 35)
        await alice.tell(lm.Used(0, 36), then_s=1.1)
        assert bob.progress() == (40, 36)


@pytest.mark.parametrize(
    ("message", "room"), [(m.Settled(1), WINDOW_MESSAGES), (m.MarkerTimes(ints(0, *[2**40] * 7999)), 263)]
)
async def test_a_full_window_holds_the_sender_up_while_the_sites_condition_still_passes(
    autojump_clock, message, room
):
    async with linked() as (alice, bob, _):
        await alice.send(*[message] * (room + 5))
        condition = SiteCondition(tagger="absent", cause="no device")
        await alice.tell(condition, then_s=2.5)
        assert alice.progress() == (room, 0)
        assert bob.report().peer_condition == condition
        assert alice.report().outbox_fill == bob.report().inbox_fill == 1
        await bob.tell(lm.Used(0, 2, is_awaited=True))
        assert alice.progress() == (room + 2, 2)
        assert not bob.told(lm.SessionClosed)


async def test_a_session_outlives_its_connection_with_nothing_lost_or_doubled(autojump_clock):
    async with linked() as (alice, bob, cable):
        await bob.send(*settled(5))
        await alice.tell(lm.Used(0, 2), then_s=1.5)
        cable.is_up = False
        await cable.cut()
        await bob.send(*settled(10)[5:])
        await trio.sleep(20)
        assert not alice.report().connected and alice.report().peer_condition is None
        assert alice.told(lm.ConnectionChanged)[-1].reason == "cannot connect: the network is down"
        assert alice.log().count("cannot connect") == 1
        cable.is_up = True
        await trio.sleep(2.1)
        assert alice.received() == settled(10)
        assert len(alice.told(lm.SessionOpened)) == len(bob.told(lm.SessionOpened)) == 1
        assert alice.report().reconnections == 1


@pytest.mark.parametrize("closer", [0, 1])
async def test_a_closed_session_hands_over_all_that_arrived_and_a_new_one_follows(autojump_clock, closer):
    async with linked() as (*links, _):
        leaver, other = links[closer], links[1 - closer]
        await other.send(m.Farewell())
        await leaver.send(*settled(50))
        await leaver.tell(lm.Used(0, 1), lm.CloseSession(0, "stopped"), then_s=3)
        assert other.received() == settled(50)
        assert other.progress() == (1, 1)
        assert other.told(lm.SessionOpened | lm.SessionClosed) == [
            lm.SessionOpened(0, 2),
            lm.SessionClosed(0, "the peer left: stopped"),
            lm.SessionOpened(1, 2),
        ]
        await leaver.tell(lm.SendToPeer(0, m.Farewell()), lm.CloseSession(0, "late"), then_s=1)
        assert len(other.received()) == 50
        assert len(leaver.told(lm.SessionClosed)) == 1


async def test_a_session_that_is_closed_during_an_outage_is_not_resumed(autojump_clock):
    async with linked() as (alice, bob, cable):
        await cable.cut()
        await bob.tell(lm.CloseSession(0, "out of reach"), then_s=3)
        assert alice.told(lm.SessionClosed) == [lm.SessionClosed(0, "the peer has restarted")]
        assert alice.report().session == bob.report().session == 1


async def test_the_peer_is_told_when_it_is_at_fault(autojump_clock):
    async with linked() as (alice, bob, _):
        await bob.tell(lm.CloseSession(0, "its times run backwards", is_peers_fault=True))
        assert "refused what this node sent: its times run" in alice.told(lm.SessionClosed)[0].reason


async def test_holdings_reach_the_peers_recorder_once_whenever_the_link_is_up(autojump_clock):
    holdings = lm.FolderHoldings(0, (Holding(3, (1, 2), ((0, 50), (70, 90))),))
    async with linked() as (alice, bob, cable):
        await alice.tell(holdings)
        assert bob.told(lm.FolderHoldings) == [holdings]
        await cable.cut()
        await bob.tell(holdings, then_s=3)
        assert alice.told(lm.FolderHoldings) == bob.told(lm.FolderHoldings) == [holdings]


async def test_pings_compare_two_live_counters_and_forget_one_that_has_gone(autojump_clock):
    async with linked() as (alice, bob, _):
        await alice.tell(lm.CounterLead(5 * PS_PER_S))
        await bob.tell(lm.CounterLead(55_000 * PS_PER_S), then_s=3)
        assert alice.told(lm.CountersCompared)[-1] == lm.CountersCompared(0, 54_995 * PS_PER_S, 0)
        assert bob.told(lm.CountersCompared)[-1].peer_ahead_ps == -54_995 * PS_PER_S
        count = len(alice.told(lm.CountersCompared))
        await bob.tell(lm.CounterLead(None), then_s=3)
        assert len(alice.told(lm.CountersCompared)) == count


async def test_a_restarted_peer_is_a_stranger_to_the_last_ones_counts_and_counter(autojump_clock):
    async with listening() as (bob, cable):
        await bob.tell(lm.CounterLead(0))
        first, _ = await dial(cable)
        await first.send(encode(m.Pong((await next_of(m.Ping, first)).sent_s, 10**15)))
        await trio.sleep(0.1)
        await cable.cut()
        await trio.sleep(0.1)
        second, answer = await dial(cable, token=b"1" * 16, peer_token=b"of someone else", received=9)
        ping = await next_of(m.Ping, second)
        await trio.sleep(0.2)
        await second.send(encode(m.Pong(ping.sent_s, 0)))
        await bob.send(m.Settled(4), session=answer.session)
        assert await next_of(m.Settled, second) == m.Settled(4)
        assert [abs(each.peer_ahead_ps) < PS_PER_S for each in bob.told(lm.CountersCompared)] == [False, True]


async def test_a_session_that_is_closed_while_it_is_being_resumed_leaves_both_on_one_new_one(autojump_clock):
    async with running() as (nursery, cable):
        bob = Driven(nursery, "b", connect=cable.connect)
        tokens = []
        for attempt in range(3):
            connection = Connection(await cable.accept(), 50)
            await connection.answer(KeyRing(KEY))
            tokens.append(decode(await connection.receive()).token)
            if attempt == 1:
                await bob.tell(lm.CloseSession(0, "out of reach"))
            await connection.send(encode(hello(session=attempt // 2)))
            await trio.sleep(0.01)
            await cable.cut()
        assert tokens[0] == tokens[1] != tokens[2]
        assert [opened.session for opened in bob.told(lm.SessionOpened)] == [0, 1]


# Protocol 1.


async def assert_only_protocol_1_is_spoken(link, connection):
    await link.tell(lm.FolderHoldings(0, (Holding(1),)))
    await link.send(m.Findings((), ()), m.Finished(True, None, "a cause"), m.Findings((), ()), m.Settled(1))
    assert [frame[0] for frame in await frames(connection) if frame[0] > 8] == [73, 72]
    assert link.told(lm.SessionOpened) == [lm.SessionOpened(0, 1)]
    assert all(f"{feature} (" in link.log() for feature in Feature)
    assert link.progress() == (4, 1)
    await connection.send(encode(m.Ack(1)))
    await trio.sleep(0.01)
    assert link.progress() == (4, 3)


async def test_a_dialler_of_protocol_1_hears_nothing_newer(autojump_clock):
    async with listening() as (bob, cable):
        connection, answer = await dial(cable)
        assert isinstance(answer, m.Hello)
        await assert_only_protocol_1_is_spoken(bob, connection)


async def test_a_listener_of_protocol_1_hears_nothing_newer(autojump_clock):
    async with running() as (nursery, cable):
        bob = Driven(nursery, "b", connect=cable.connect)
        connection = Connection(await cable.accept(), 50)
        await connection.answer(KeyRing(KEY))
        assert len(decode(await connection.receive()).token) == 16
        await connection.send(encode(hello()))
        await assert_only_protocol_1_is_spoken(bob, connection)


async def test_only_the_features_on_both_lists_are_used(autojump_clock):
    async with listening() as (bob, cable):
        connection, offer = await dial(cable, token=NEW_TOKEN)
        assert set(offer.features) == set(Feature)
        await connection.send(encode(m.Understands(("causes", "of a later release"))))
        await next_of(m.Hello, connection)
        await bob.send(m.Findings((), ()), m.Finished(True, None, "a cause"))
        assert [frame[0] for frame in await frames(connection) if frame[0] > 8] == [78]
        assert "peaks (" in bob.log() and "causes (" not in bob.log()


@pytest.mark.parametrize("direction", [0, 1])
@pytest.mark.parametrize("place", range(0, 260, 9))
async def test_no_altered_byte_of_the_opening_brings_the_protocol_down(autojump_clock, direction, place):
    async with running() as (nursery, cable):
        alice = Driven(nursery, "a", connect=cable.connect)
        while not cable.streams:
            await trio.lowlevel.checkpoint()
        stream, sent = cable.streams[direction], bytearray()
        send_all = stream.send_all

        async def altering(data):
            start = len(sent)
            sent.extend(data)
            if start <= place < len(sent):
                sent[place] ^= 1
            await send_all(sent[start:])

        stream.send_all = altering
        bob = Driven(nursery, "b", accept=cable.accept)
        await trio.sleep(8)
        assert len(cable.streams) == 4 or place < 58
        for link in (alice, bob):
            assert link.report().connected
            assert {opened.protocol for opened in link.told(lm.SessionOpened)} == {2}


# Connections.


async def test_a_connection_that_the_peer_has_given_up_makes_way_at_once(autojump_clock):
    async with listening() as (bob, cable):
        stale, _ = await dial(cable)
        started_s = trio.current_time()
        fresh, answer = await dial(cable)
        assert (answer.session, trio.current_time()) == (0, started_s)
        with pytest.raises(Broken, match="closed"):
            await frames(stale)
        await bob.send(m.Settled(4))
        assert await next_of(m.Settled, fresh) == m.Settled(4)


async def test_of_several_connections_made_at_once_none_waits_for_a_timeout(autojump_clock):
    async def attempt(cable):
        with trio.fail_after(1):
            try:
                await dial(cable)
            except Broken as error:
                assert "closed" in str(error)

    async with listening() as (bob, cable):
        await dial(cable)
        async with trio.open_nursery() as nursery:
            for _ in range(8):
                nursery.start_soon(attempt, cable)
        await trio.sleep(0.1)
        assert bob.report().connected


async def test_a_second_node_with_the_key_is_told_that_the_link_is_busy(autojump_clock):
    async with linked() as (_, bob, cable):
        assert (await dial(cable))[1].kind == "busy"
        assert not bob.told(lm.SessionClosed) and bob.report().reconnections == 0


async def test_a_silent_peer_is_dropped_after_the_timeout(autojump_clock):
    async with listening() as (bob, cable):
        await dial(cable)
        await trio.sleep(4.9)
        assert bob.report().connected
        await trio.sleep(0.2)
        assert bob.report().reason == "the other end was silent for 5 s"


async def test_an_idle_link_stays_up_under_the_shortest_timeout(autojump_clock):
    async with linked(timeout_ps=PS_PER_S // 10) as (alice, _, _):
        await trio.sleep(2)
        assert alice.report().connected and alice.report().reconnections == 0


async def test_idle_clients_do_not_keep_the_peer_out_and_a_dribbling_one_is_sent_away(autojump_clock):
    async with listening() as (bob, cable):
        idle = [await cable.connect() for _ in range(3 * SEATS)]
        assert isinstance((await dial(cable))[1], m.Hello)
        assert bob.report().rejected_clients > 2 * SEATS
        for _ in range(2):
            await trio.sleep(2)
            await idle[-1].send_all(b"p")
        await trio.sleep(1.1)
        assert bob.report().rejected_clients == len(idle)


@pytest.mark.parametrize(
    ("side", "options", "cause"),
    [
        ("a", {"key": NEW_KEY}, "wrong key"),
        ("b", {}, "the same side"),
        ("a", {"shipper": "b"}, "link.shipper"),
    ],
)
async def test_a_link_that_never_worked_is_given_up_after_three_refusals(
    autojump_clock, side, options, cause
):
    async with running() as (nursery, cable):
        bob = Driven(nursery, "b", accept=cable.accept)
        misfit = Driven(nursery, side, connect=cable.connect, **options)
        await trio.sleep(30)
        [refused] = misfit.told(lm.LinkRefused)
        assert cause in refused.reason and cause in bob.log()
        assert bob.report().rejected_clients == 3
        assert not bob.told(lm.SessionOpened)


async def test_a_link_that_has_worked_keeps_trying_without_haste(autojump_clock):
    async with running() as (nursery, cable):
        alice = Driven(nursery, "a", connect=cable.connect)
        async with trio.open_nursery() as first_life:
            Driven(first_life, "b", accept=cable.accept)
            await trio.sleep(1)
            first_life.cancel_scope.cancel()
        bob = Driven(nursery, "b", accept=cable.accept, key=NEW_KEY)
        await trio.sleep(30)
        assert not alice.told(lm.LinkRefused)
        assert 12 < bob.report().rejected_clients < 22


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([encode(m.Ack(5))], "acknowledges message 5"),
        ([encode(m.Pong(1e9, 5))], "never sent"),
        ([encode(m.RekeyDone())], "out of turn"),
        ([encode(hello())], "out of turn"),
        ([encode(m.Settled(1)) + b"\0"], "1 bytes too many"),
        ([encode(m.Farewell())] * (WINDOW_MESSAGES + 1), "more than the window"),
    ],
)
async def test_nonsense_ends_the_session_and_is_named_to_both(autojump_clock, data, cause):
    async with listening() as (bob, cable):
        connection, _ = await dial(cable)
        for frame in data:
            await connection.send(frame)
        assert cause in (await next_of(m.Refused, connection)).reason
        assert cause in bob.told(lm.SessionClosed)[0].reason


async def test_a_peer_cannot_resume_past_what_was_sent(autojump_clock):
    async with listening() as (_, cable):
        _, answer = await dial(cable)
        connection, _ = await dial(cable, peer_token=answer.token, received=1)
        assert "resume after message 1" in (await next_of(m.Refused, connection)).reason


@pytest.mark.parametrize("changes", [{"session": -1}, {"session": 2**31}, {"token": b""}])
async def test_a_hello_out_of_range_opens_no_session(autojump_clock, changes):
    async with listening() as (bob, cable):
        assert "out of range" in (await dial(cable, **changes))[1].reason
        assert not bob.told(lm.SessionOpened)


async def test_a_flood_of_pongs_does_not_flood_the_synchronizer(autojump_clock):
    async with listening() as (bob, cable):
        await bob.tell(lm.CounterLead(0))
        connection, _ = await dial(cable)
        ping = await next_of(m.Ping, connection)
        for _ in range(50):
            await connection.send(encode(m.Pong(ping.sent_s, 7)))
        await trio.sleep(0.1)
        assert len(bob.told(lm.CountersCompared)) == 1


async def test_a_dial_that_hangs_is_given_up_and_a_later_cut_is_mended_at_once(autojump_clock):
    async def connect():
        while not cable.is_up:
            await trio.sleep_forever()
        return await cable.connect()

    async with running() as (nursery, cable):
        cable.is_up = False
        alice = Driven(nursery, "a", connect=connect)
        Driven(nursery, "b", accept=cable.accept)
        await trio.sleep(40)
        assert alice.report().reason == "cannot connect: no answer within 5 s"
        cable.is_up = True
        await trio.sleep(8)
        await cable.cut()
        await trio.sleep(0.2)
        assert alice.report().connected and alice.report().reconnections == 1


async def test_strangers_cannot_push_out_a_client_that_knows_the_first_message(autojump_clock):
    async with listening() as (_, cable):
        connection = Connection(await cable.connect(), 50)
        await connection.dial(KEY)
        for _ in range(2 * SEATS):
            await cable.connect()
        await trio.sleep(0.1)
        await connection.send(encode(hello()))
        assert isinstance(decode(await connection.receive()), m.Hello)


async def test_listening_goes_on_after_the_system_has_refused_a_connection(autojump_clock):
    errors = [OSError(24, "Too many open files")]

    async def accept():
        if errors:
            raise errors.pop()
        return await cable.accept()

    async with running() as (nursery, cable):
        bob = Driven(nursery, "b", accept=accept)
        assert isinstance((await dial(cable))[1], m.Hello)
        assert "Too many open files" in bob.log()


async def test_a_listener_with_another_handshake_is_named_and_not_taken_for_a_wrong_key(autojump_clock):
    async with running() as (nursery, cable):
        alice = Driven(nursery, "a", connect=cable.connect)
        await (await cable.accept()).send_all(b"pairlock\0\3\1")
        await trio.sleep(0.01)
        assert "protocol version 3" in alice.report().reason


# Keys.


async def test_the_old_key_is_refused_once_a_connection_has_been_made_with_the_new(autojump_clock):
    async with listening() as (bob, cable):
        await bob.tell(lm.NewKey(NEW_KEY))
        await dial(cable, NEW_KEY)
        with pytest.raises(WrongKey):
            await dial(cable, KEY)


async def test_keys_are_changed_on_the_timer(autojump_clock):
    async with linked(rekey_ps=2 * PS_PER_S) as (alice, bob, _):
        await trio.sleep(7.5)
        assert alice.report().rekeys == bob.report().rekeys == 3
        assert alice.report().reconnections == 0


@pytest.mark.parametrize("sender", [0, 1])
async def test_keys_are_changed_once_either_direction_has_worn_them(autojump_clock, sender, monkeypatch):
    assert rekey._MAX_NONCE // 2 * 2**16 <= 2**37
    monkeypatch.setattr(rekey, "_MAX_NONCE", 400)
    async with linked() as (*links, _):
        await links[sender].send(*settled(150))
        await trio.sleep(2.5)
        assert links[0].report().rekeys == 0
        await links[sender].send(*settled(50))
        await trio.sleep(2.5)
        assert links[0].report().rekeys == links[1].report().rekeys == 1


@pytest.mark.parametrize("first", [0, 1])
async def test_the_key_is_replaced_one_site_at_a_time_and_the_old_one_is_then_refused(autojump_clock, first):
    async with linked(rekey_ps=2 * PS_PER_S) as (*links, cable):
        await links[first].tell(lm.NewKey(NEW_KEY), then_s=6)
        assert links[0].report().rekeys >= 2
        await cable.cut()
        await trio.sleep(3)
        assert links[0].report().connected
        await links[1 - first].tell(lm.NewKey(NEW_KEY), then_s=4)
        with pytest.raises(WrongKey):
            await dial(cable, KEY)
        assert links[0].report().reconnections == 1


async def test_a_weak_key_is_warned_of_until_both_sites_have_replaced_it(autojump_clock):
    async with linked(key=Key(bytes(32))) as (alice, bob, _):
        assert "all zeros" in alice.log()
        await alice.tell(lm.NewKey(NEW_KEY), then_s=3)
        assert "all zeros" in alice.report().key_warning
        await bob.tell(lm.NewKey(NEW_KEY), then_s=3)
        assert alice.report().key_warning is bob.report().key_warning is None
