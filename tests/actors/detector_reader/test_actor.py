from contextlib import asynccontextmanager
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
import trio

from pairlock.actors.detector_reader.actor import DetectorReader
from pairlock.actors.link_messages import CounterLead
from pairlock.actors.messages import (
    Abandon,
    Drained,
    LockChanged,
    NewDelays,
    Probe,
    Probed,
    SourceEnded,
    Stop,
    Want,
)
from pairlock.actors.reports import ReaderReport, SiteCondition
from pairlock.actors.source import Extent, Source
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.node.node import CounterRestarted, TaggerAbsent, TaggerBack
from pairlock.sync.settings import Settings
from pairlock.timetags.correction.corrector import CorrectedBlock
from tests.support.actors import Mailbox, Reports, running, settle, tenth


@asynccontextmanager
async def reader_alone(
    blocks=None, *, live=True, can_wait=False, delays_ps=None, extent=None, gather_s=0, **sync
):
    bench = SimpleNamespace(reports=Reports())
    bench.tagger, bench.inbox, bench.out, bench.link, bench.holder = (Mailbox() for _ in range(5))
    bench.indices = lambda: [
        index for b in bench.out.of(CorrectedBlock) for index in b.first_index + np.arange(b.times_ps.size)
    ]
    reader = DetectorReader(
        "a",
        Source(blocks or bench.tagger.receiver, live=live, can_wait=can_wait or not live, extent=extent),
        delays_ps or {},
        Settings(**sync),
        gather_s=gather_s,
        patience_s=3,
        inbox=bench.inbox.receiver,
        synchronizer=bench.out.sender,
        link=bench.link.sender,
        holder=bench.holder.sender,
        reporter=bench.reports.reporter,
    )
    async with running(reader.run):
        yield bench


async def test_blocks_are_handed_over_only_against_credit(autojump_clock):
    async with reader_alone() as bench:
        await bench.tagger.tell(tenth(0), tenth(1))
        assert not bench.indices()
        await bench.inbox.tell(Want(2))
        await bench.tagger.tell(tenth(2))
        await bench.tagger.tell(tenth(3))
        assert bench.indices() == list(range(300))


async def test_live_clicks_are_gathered_until_there_are_many_or_the_time_is_up(autojump_clock):
    async with reader_alone(gather_s=0.2) as bench:
        await bench.inbox.tell(Want(9))
        await bench.tagger.tell(tenth(0), tenth(1), tenth(2))
        await trio.sleep(0.19)
        assert len(bench.indices()) == 100
        await trio.sleep(0.02)
        await bench.tagger.tell(tenth(3, 20_000, first_index=300))
        assert [block.times_ps.size for block in bench.out.of(CorrectedBlock)] == [100, 200, 20_000]


@pytest.mark.parametrize("limit", [{"buffer_ps": 2 * PS_PER_S}, {"buffer_events": 21_000}])
async def test_a_live_source_sheds_its_oldest_and_counts_every_click(autojump_clock, limit):
    async with reader_alone(**limit) as bench:
        await bench.tagger.tell(*(tenth(number, 1000) for number in range(50)))
        await bench.inbox.tell(Want(100))
        shed = bench.reports.losses()["shed"]
        assert 29_000 <= shed <= 31_000
        assert bench.indices() == list(range(shed, 50_000))


async def test_a_recording_is_held_up_and_loses_nothing_and_is_not_called_stalled(autojump_clock):
    async with reader_alone(live=False, buffer_events=10_000) as bench:
        await bench.tagger.tell(*(tenth(number, 1000) for number in range(50)))
        await trio.sleep(20)
        assert bench.reports.of(ReaderReport)[-1].events == 10_000
        await bench.inbox.tell(Want(100))
        assert bench.indices() == list(range(50_000))
        assert not bench.reports.faults()


async def test_clicks_that_the_source_skipped_are_counted_and_never_joined_over(autojump_clock):
    async with reader_alone() as bench:
        await bench.tagger.tell(tenth(0), tenth(3))
        await bench.inbox.tell(Want(5))
        assert bench.indices() == [*range(100), *range(300, 400)]
        assert bench.reports.losses() == {"lost by the source": 200}


async def test_a_source_may_reuse_its_arrays(autojump_clock):
    blocks = [attrs.evolve(tenth(n), detectors=np.full(100, n, np.uint8), markers_ps=[n]) for n in range(5)]

    async def reusing():
        times_ps, detectors, markers_ps = (
            np.empty(100, np.int64),
            np.empty(100, np.uint8),
            np.empty(1, np.int64),
        )
        for block in blocks:
            times_ps[:], detectors[:], markers_ps[:] = block.times_ps, block.detectors, block.markers_ps
            yield attrs.evolve(block, times_ps=times_ps, detectors=detectors, markers_ps=markers_ps)

    async with reader_alone(reusing()) as bench:
        await bench.inbox.tell(Want(1))
        (whole,) = bench.out.of(CorrectedBlock)
    for name in ("times_ps", "detectors", "markers_ps"):
        np.testing.assert_array_equal(
            getattr(whole, name), np.concatenate([getattr(b, name) for b in blocks])
        )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"times_ps": 2**63 - 1000 + np.arange(100)}, "past the limit"),
        ({"complete_ps": 2**63 - 1}, "past the limit"),
        ({"markers_ps": np.array([-(2**63) + 5])}, "past the limit"),
        ({"first_index": 2**62}, "index .* past the limit"),
        ({"first_index": 99}, "index went back"),
        ({"times_ps": tenth(0).times_ps}, "run backwards"),
        ({"times_ps": tenth(1).times_ps[::-1]}, "run backwards"),
        ({"times_ps": tenth(1).times_ps.astype(float)}, "int64"),
        ({"detectors": np.full(100, 257)}, "0 to 255"),
        ({"detectors": np.ones(99, np.uint8)}, "one detector for each"),
    ],
)
async def test_a_bad_block_ends_the_source_and_what_came_before_is_kept(autojump_clock, changes, cause):
    async with reader_alone() as bench:
        await bench.tagger.tell(tenth(0), attrs.evolve(tenth(1), **changes))
        await bench.inbox.tell(Want(5))
        with pytest.raises(InputError, match=cause):
            raise bench.out.of(SourceEnded)[0].error
        assert bench.indices() == list(range(100))
        assert bench.out.of(object)[-1] == Drained()


async def test_a_stop_ends_the_reading_at_once_and_drains_only_after_the_backlog(autojump_clock):
    async with reader_alone() as bench:
        await bench.tagger.tell(tenth(0))
        await bench.inbox.tell(Stop())
        await bench.tagger.tell(tenth(1))
        assert bench.out.of(object) == [SourceEnded()]
        await bench.inbox.tell(Abandon())
        assert bench.out.of(Drained)
        assert bench.reports.losses() == {"session ended": 100}


@pytest.mark.parametrize("is_locked", [True, False])
async def test_a_restart_parts_the_old_counts_clicks_from_the_new(autojump_clock, is_locked):
    async with reader_alone() as bench:
        await bench.inbox.tell(LockChanged(is_locked))
        await bench.tagger.tell(
            tenth(500, first_index=0), CounterRestarted("reset"), tenth(0, first_index=100)
        )
        await bench.inbox.tell(Want(5))
        told = [getattr(message, "first_index", message) for message in bench.out.of(object)]
        assert told == [0, CounterRestarted("reset"), 100][not is_locked :]
        assert bench.reports.losses() == ({} if is_locked else {"counter restarted": 100})
        assert bench.reports.faults() == ["counter"]
        old, unknown, new = (lead.lead_ps for lead in bench.link.of(CounterLead))
        assert (unknown, old - new) == (None, 50 * PS_PER_S)


async def test_the_counter_is_read_from_the_least_late_block(autojump_clock):
    async with reader_alone() as bench:
        start_ps = round(trio.current_time() * PS_PER_S)
        for number, at_s in ((0, 0.5), (10, 1.2), (20, 2.9)):
            await trio.sleep_until(start_ps / PS_PER_S + at_s)
            await bench.tagger.tell(tenth(number))
        assert bench.link.of(CounterLead)[-1].lead_ps + start_ps == pytest.approx(-PS_PER_S // 10, abs=10**6)


async def test_the_peer_hears_of_rates_and_of_an_absent_tagger_and_only_this_node_of_detectors(
    autojump_clock,
):
    async with reader_alone() as bench:
        await bench.tagger.tell(TaggerAbsent("no device"))
        await trio.sleep(10)
        assert bench.link.of(SiteCondition)[-1] == SiteCondition(tagger="absent", cause="no device")
        assert bench.reports.faults() == ["source"]
        await bench.tagger.tell(TaggerBack(), *map(tenth, range(8)))
        await trio.sleep(0.6)
        assert bench.link.of(SiteCondition)[-1] == SiteCondition(tagger="delivering", singles_per_s=1000)
        assert bench.reports.of(ReaderReport)[-1].detectors_per_s == {1: 500, 2: 500}
        await trio.sleep(3)
        assert bench.link.of(SiteCondition)[-1] == SiteCondition(tagger="stalled")


async def test_a_tagger_that_delivers_every_eight_seconds_is_called_stalled_only_at_first(autojump_clock):
    async with reader_alone() as bench:
        for number in range(0, 1600, 80):
            await bench.tagger.tell(tenth(number))
            await trio.sleep(8)
        assert bench.reports.faults() == ["source"]
        await trio.sleep(5)
        assert bench.reports.faults() == ["source", "source"]


async def test_new_delays_are_applied_in_mid_stream_and_the_holder_is_told(autojump_clock):
    rng = np.random.default_rng(1)
    blocks = [
        attrs.evolve(tenth(n), times_ps=tenth(n).times_ps + rng.integers(10**6, 10**7, 100)) for n in range(9)
    ]
    async with reader_alone() as bench:
        await bench.tagger.tell(*blocks[:3])
        await bench.inbox.tell(NewDelays({2: 5000}), Want(20))
        await bench.tagger.tell(*blocks[3:])
        await bench.inbox.tell(Stop())
        times_ps = np.concatenate([block.times_ps for block in bench.out.of(CorrectedBlock)])
        applied = bench.holder.of(object)[-1]
    moved_ps = np.concatenate([block.times_ps for block in blocks]) - times_ps
    assert not moved_ps[:300].any()
    assert moved_ps[applied.from_index :][-200:].tolist() == [0, 5000] * 100


async def test_a_recording_says_how_far_it_reaches(autojump_clock):
    async def reaches(time_ps):
        return time_ps < 7

    async with reader_alone(
        live=False, extent=Extent(first_ps=0, wrap_period_ps=None, reaches=reaches)
    ) as bench:
        await bench.inbox.tell(Probe(5))
        await bench.inbox.tell(Probe(9))
        await settle()
        assert bench.out.of(Probed) == [Probed(5, True), Probed(9, False)]


@pytest.mark.parametrize("is_locked", [True, False])
async def test_a_growing_file_is_read_to_its_end_until_there_is_a_lock(autojump_clock, is_locked):
    async with reader_alone(can_wait=True, buffer_events=10_000) as bench:
        await bench.inbox.tell(LockChanged(is_locked))
        await bench.tagger.tell(*(tenth(number, 1000) for number in range(50)))
        await trio.sleep(1)
        assert bench.reports.of(ReaderReport)[-1].events == (10_000 if is_locked else 50_000)
        assert bool(bench.reports.losses()) != is_locked


async def test_delays_hold_across_a_restart_and_no_click_stays_in_the_corrector(autojump_clock):
    rng = np.random.default_rng(1)
    times_ps = np.sort(rng.integers(10**8, 10**10, 100))
    block = attrs.evolve(tenth(0), times_ps=times_ps, complete_ps=int(times_ps[-1]) + 1)
    async with reader_alone(delays_ps={1: 500}) as bench:
        await bench.inbox.tell(Want(20))
        await bench.tagger.tell(block, CounterRestarted("reset"), attrs.evolve(block, first_index=100))
        await bench.inbox.tell(Stop())
        corrected_ps = np.concatenate([block.times_ps for block in bench.out.of(CorrectedBlock)])
    assert (np.tile(times_ps, 2) - corrected_ps).tolist() == [500, 0] * 100
