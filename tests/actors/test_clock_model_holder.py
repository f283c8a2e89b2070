from contextlib import asynccontextmanager
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
import trio

from pairlock.actors.clock_model_holder import ClockModelHolder
from pairlock.actors.messages import ListsAgree, NewDelays, PairBlock, Record, StopWaiting, Subscribe
from pairlock.actors.reports import HolderReport, ModelHeld
from pairlock.sync.delays.own import AppliedDelays
from pairlock.sync.model import ClockModel
from pairlock.sync.results import StateChanged
from pairlock.sync.states import State
from tests.support.actors import Mailbox, Reports, pair_block, running

MODEL = ClockModel(t_ref_ps=0, offset_ps=5, frequency=0.0)


def change(state, reason=""):
    return StateChanged(state=state, reason=reason, t_a_ps=None)


@asynccontextmanager
async def holder_alone(learns_delays=False):
    bench = SimpleNamespace(reports=Reports())
    bench.inbox, bench.entries, bench.onward, bench.reader, bench.recorder = (Mailbox() for _ in range(5))

    def subscribe(kind, is_lossless=True):
        stream = Mailbox(2)
        bench.inbox.sender.send_nowait(Subscribe(kind, stream.sender, stream.receiver, is_lossless))
        return stream

    bench.subscribe = subscribe
    holder = ClockModelHolder(
        "a",
        learns_delays=learns_delays,
        patience_s=3,
        inbox=bench.inbox.receiver,
        entries=bench.entries.receiver,
        onward=bench.onward.sender,
        reader=bench.reader.sender,
        recorder=bench.recorder.sender,
        reporter=bench.reports.reporter,
    )
    async with running(holder.run) as bench.run:
        yield bench


async def test_a_model_holds_only_while_tracking_or_in_holdover(autojump_clock):
    async with holder_alone() as bench:
        await bench.entries.tell(MODEL, *map(change, (State.TRACK, State.HOLDOVER, State.COARSE_OFFSET)))
        assert [held.model for held in bench.reports.of(ModelHeld)] == [None, MODEL, MODEL, None]


async def test_each_stream_gets_its_own_kind_and_its_own_arrays_and_ends_with_the_entries(autojump_clock):
    async with holder_alone() as bench:
        pairs, records = bench.subscribe(PairBlock), bench.subscribe(Record)
        await bench.entries.tell(pair_block(0), ListsAgree(), MODEL)
        bench.entries.sender.close()
        (sifted,) = [block async for block in pairs.receiver]
        sifted.detectors[:] = 9
        block, model = [record async for record in records.receiver]
        assert model == MODEL
        assert block.detectors.max() == bench.onward.of(PairBlock)[0].detectors.max() == 1
        assert bench.onward.of(ListsAgree)


async def test_a_lossless_stream_holds_everything_up_until_it_is_read_or_closed(autojump_clock):
    async with holder_alone() as bench:
        stream = bench.subscribe(PairBlock)
        await bench.entries.tell(*(pair_block(10 * n) for n in range(9)))
        await trio.sleep(60)
        assert (len(bench.onward.of(PairBlock)), bench.reports.faults()) == (3, ["consumer"])
        assert bench.reports.of(HolderReport)[-1].is_held_up
        assert [(await stream.receiver.receive()).index_a[0] for _ in range(4)] == [0, 10, 20, 30]
        stream.receiver.close()
        await trio.sleep(1)
        assert (len(bench.onward.of(PairBlock)), bench.reports.losses()) == (9, {})
        assert not bench.reports.of(HolderReport)[-1].is_held_up


async def test_a_stopping_node_waits_no_longer_than_it_was_told_and_counts_what_goes(autojump_clock):
    async with holder_alone() as bench:
        stream = bench.subscribe(PairBlock)
        await bench.entries.tell(*(pair_block(10 * n) for n in range(9)))
        await bench.inbox.tell(StopWaiting(2))
        await trio.sleep(1.9)
        assert not bench.reports.losses()
        await trio.sleep(0.2)
        assert bench.reports.losses() == {"pairs_unread_by_host": 70}
        assert [block.index_a[0] for block in stream.of(PairBlock)] == [70, 80]
        assert bench.recorder.of(StopWaiting)


async def test_a_stream_of_states_loses_its_oldest_and_holds_nothing_up(autojump_clock):
    async with holder_alone() as bench:
        stream = bench.subscribe(StateChanged, is_lossless=False)
        await bench.entries.tell(*(change(State.TRACK, str(n)) for n in range(5)))
        assert [state.reason for state in stream.of(StateChanged)] == ["3", "4"]
        assert bench.reports.losses() == {"records_unread_by_host": 3}


def pairs_with_a_late_detector(first, late_ps):
    rng = np.random.default_rng(first)
    detectors = rng.integers(1, 3, 2000).astype(np.uint8)
    residual_ps = np.rint(rng.normal(0, 100, 2000) - late_ps * (detectors == 2)).astype(np.int64)
    pairs = pair_block(first, 2000)
    return attrs.evolve(pairs, detectors=detectors, residual_ps=residual_ps, peak_ps=0 * pairs.peak_ps)


async def test_unequal_delays_are_warned_of_once(autojump_clock):
    async with holder_alone() as bench:
        await bench.entries.tell(pairs_with_a_late_detector(0, 3000))
        await trio.sleep(30)
        assert not bench.reader.of(NewDelays)
        assert bench.reports.said().count("give away which detector") == 1
        assert "delays = {" in bench.reports.of(HolderReport)[-1].learned_delays


async def test_learned_delays_go_to_the_reader_and_build_on_those_that_it_applied(autojump_clock):
    async with holder_alone(learns_delays=True) as bench:
        await bench.entries.tell(pairs_with_a_late_detector(0, 3000))
        (first,) = bench.reader.of(NewDelays)
        await bench.inbox.tell(AppliedDelays(delays_ps=first.delays_ps, from_index=2000))
        await bench.entries.tell(pairs_with_a_late_detector(2000, 500))
        apart_ps = [new.delays_ps[2] - new.delays_ps[1] for new in bench.reader.of(NewDelays)]
        assert apart_ps == pytest.approx([3000, 3500], abs=40)
