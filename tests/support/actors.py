"""One actor alone: the test holds the other end of each of its channels."""

from collections import Counter
from contextlib import asynccontextmanager
from types import SimpleNamespace

import attrs
import numpy as np
import trio
import trio.testing

from pairlock.actors.link_messages import (
    ConnectionChanged,
    Received,
    SendProgress,
    SendToPeer,
    SessionOpened,
)
from pairlock.actors.mail import INBOX_MESSAGES, Reporter, waiting
from pairlock.actors.messages import Drained, PairBlock, SourceEnded, Want
from pairlock.actors.reports import Loss, Notice
from pairlock.actors.source import SourceTraits
from pairlock.actors.synchronizer.actor import SynchronizerActor
from pairlock.common.units import PS_PER_S
from pairlock.sync.results import Dropped
from pairlock.sync.settings import Settings
from pairlock.timetags.block import EventBlock
from pairlock.timetags.correction.corrector import CorrectedBlock
from pairlock.transport.settings import LinkSettings

NONE = np.empty(0, np.int64)
LIVE = SourceTraits(live=True, can_wait=False)
WAITING = SourceTraits(live=False, can_wait=True)


class Mailbox:
    def __init__(self, size=INBOX_MESSAGES):
        self.sender, self.receiver = trio.open_memory_channel(size)
        self._seen = []

    def of(self, kind):
        """All of this kind that have ever arrived."""
        self._seen += waiting(self.receiver)
        return [message for message in self._seen if isinstance(message, kind)]

    async def tell(self, *messages):
        for message in messages:
            self.sender.send_nowait(message)
        await settle()


class Reports(Mailbox):
    @property
    def reporter(self):
        return Reporter(self.sender)

    def faults(self):
        return [notice.kind for notice in self.of(Notice) if notice.is_fault]

    def said(self):
        return "\n".join(notice.reason for notice in self.of(Notice))

    def losses(self):
        losses = Counter()
        for loss in self.of(Loss | Dropped):
            losses[loss.name if isinstance(loss, Loss) else loss.reason] += loss.count
        return losses


async def settle():
    await trio.testing.wait_all_tasks_blocked()


def tenth(number, events=100, first_index=None):
    """The block for one tenth of a second, with its clicks evenly spread."""
    step_ps = PS_PER_S // 10 // events
    times_ps = number * PS_PER_S // 10 + step_ps * np.arange(events)
    detectors = (1 + np.arange(events) % 2).astype(np.uint8)
    first_index = number * events if first_index is None else first_index
    return EventBlock(times_ps, detectors, first_index, (number + 1) * PS_PER_S // 10)


def corrected(block):
    if isinstance(block, CorrectedBlock):
        return block
    fields = block.times_ps, block.detectors, block.first_index, block.complete_ps
    return CorrectedBlock(*fields, NONE, NONE, markers_ps=block.markers_ps)


def with_displaced(block, indices):
    return attrs.evolve(corrected(block), displaced=np.asarray(indices), recorded=np.asarray(indices)[::-1])


def pair_block(first, count=10, session=0):
    index = first + np.arange(count)
    return PairBlock(
        session=session,
        index_a=index,
        index_b=index + 5,
        times_ps=1000 * index,
        detectors=np.ones(count, np.uint8),
        residual_ps=np.zeros(count, np.int64),
        peak_ps=index % 2 * 700,
    )


@asynccontextmanager
async def running(run):
    """Yields a box that gets what `run` returns."""
    box = SimpleNamespace(has_ended=False, result=None)

    async def keep():
        box.result, box.has_ended = await run(), True

    with trio.fail_after(3600):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep)
            await settle()
            yield box
            nursery.cancel_scope.cancel()


class SynchronizerBench:
    """Plays the reader and the peer link for the synchronizer of side A."""

    def __init__(self, entries_size):
        self.inbox, self.reader, self.link, self.holder = (Mailbox() for _ in range(4))
        self.entries, self.reports = Mailbox(entries_size), Reports()
        self.session = -1
        self.run = None
        self._given = 0

    async def open_session(self, protocol=2):
        self.session += 1
        await self.inbox.tell(SessionOpened(self.session, protocol), ConnectionChanged(connected=True))

    def sent(self, kind=object):
        sends = [send for send in self.link.of(SendToPeer) if send.session == self.session]
        return [send.message for send in sends if isinstance(send.message, kind)]

    @property
    def credit(self):
        return sum(want.blocks for want in self.reader.of(Want)) - self._given

    async def give(self, *blocks):
        """Returns how many of them were wanted."""
        for count, block in enumerate(blocks):
            if not self.credit:
                return count
            self._given += 1
            await self.inbox.tell(corrected(block))
        return len(blocks)

    async def end_source(self):
        await self.inbox.tell(SourceEnded(), Drained())

    async def peer_says(self, *messages):
        await self.inbox.tell(*(Received(self.session, message) for message in messages))

    async def accept(self, confirmed=0):
        """Until the actor has no more to send. With `confirmed=None`, the peer confirms it all."""
        count = None
        while count != len(self.sent()):
            count = len(self.sent())
            await self.inbox.tell(
                SendProgress(self.session, count, count if confirmed is None else confirmed)
            )

    def pairs(self):
        blocks = self.entries.of(PairBlock)
        return [pair for b in blocks for pair in zip(b.index_a.tolist(), b.index_b.tolist(), strict=True)]


async def _inline(work):
    await trio.lowlevel.checkpoint()
    work.run()


@asynccontextmanager
async def synchronizer_alone(
    shipper, traits=WAITING, *, run_work=_inline, entries_size=INBOX_MESSAGES, **sync
):
    bench = SynchronizerBench(entries_size)
    actor = SynchronizerActor(
        "a",
        traits,
        Settings(**{"threads": 1, "max_offset_ps": PS_PER_S // 200, "max_frequency": 3e-5} | sync),
        LinkSettings(shipper=shipper),
        patience_s=3,
        run_work=run_work,
        inbox=bench.inbox.receiver,
        reader=bench.reader.sender,
        link=bench.link.sender,
        holder=bench.holder.sender,
        entries=bench.entries.sender,
        reporter=bench.reports.reporter,
    )
    async with running(actor.run) as bench.run:
        yield bench
