"""The other half of a session: drives the synchronizer with both sides' times, and shares what it finds."""

import attrs
import trio

from pairlock.actors.alignment import LiveAlignment, align_recordings
from pairlock.actors.backlog import stop_index
from pairlock.actors.history import History
from pairlock.actors.journal import gap_between
from pairlock.actors.messages import Ending
from pairlock.actors.publisher import Publisher
from pairlock.actors.site import Site
from pairlock.actors.source import Extent
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, PS_PER_S
from pairlock.sync.model import ClockModel
from pairlock.sync.settings import Side
from pairlock.sync.states import State
from pairlock.sync.synchronizer import Synchronizer
from pairlock.sync.work import Work
from pairlock.transport.bell import Bell, any_bell
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.messages import (
    Answer,
    Begin,
    End,
    Farewell,
    Finished,
    Message,
    Question,
    Times,
    out_of_turn,
)
from pairlock.transport.session import Session
from pairlock.transport.times import TimesUnpacker

# Each node records what it sheds. The other records the same gap under this name.
_MISSING = "missing from the stream"


class Solver:
    def __init__(self, site: Site, session: Session, warm_start: ClockModel | None) -> None:
        self.history = History()
        self.ending: Ending | None = None
        self._site = site
        self._session = session
        # The synchronizer works a lag behind, which must not come out of the time that an outage may last.
        room_ps = site.settings.buffer_ps + site.settings.lag_ps + PS_PER_S
        self._synchronizer = Synchronizer(
            attrs.evolve(site.settings, buffer_ps=room_ps), warm_start=warm_start
        )
        self._publisher = Publisher(site, session, self.history, self._synchronizer)
        self._alignment: LiveAlignment | None = None
        self._unpacker = TimesUnpacker()
        self._next_own_index: int | None = None
        self._from_peer: Message | None = None
        self._peer_can_wait = True
        self._peer_stopped = False
        self._finished: set[Side] = set()
        self._work_done = Bell()

    @property
    def buffer_fill(self) -> float:
        return self._synchronizer.statistics().buffer_fill

    async def run(self) -> None:
        await self._align()
        async with trio.open_nursery() as nursery:
            await self._synchronize(nursery)
            nursery.cancel_scope.cancel()
        await self._publisher.conclude()
        never_locked = not self._synchronizer.statistics().locks
        self.ending = Ending(self._is_stopping, self._synchronizer.refusal() if never_locked else None)
        await self._session.send(Finished(self.ending.stopped, self.ending.refusal))
        while not isinstance(await self._session.receive(), Farewell):
            pass

    @property
    def _is_stopping(self) -> bool:
        return self._site.reader.stopped or self._peer_stopped

    async def _align(self) -> None:
        site, session = self._site, self._session
        if not isinstance(begin := await session.receive(), Begin):
            raise out_of_turn(begin)
        self._peer_can_wait = begin.can_wait
        if begin.first_ps is not None:
            await self._align_with_recording(begin.first_ps, begin.wrap_period_ps)
        elif begin.live and site.reader.source.live and not site.settings.offset_ps:
            self._alignment = LiveAlignment(site.side, site.heartbeat, site.settings)

    async def _align_with_recording(self, first_ps: int, wrap_period_ps: int | None) -> None:
        site, session, was_asked = self._site, self._session, False

        async def ask(time_ps: int) -> bool:
            nonlocal was_asked
            was_asked = True
            await session.send(Question(min(time_ps, MAX_TIME_PS)))
            if not isinstance(answer := await session.receive(), Answer):
                raise out_of_turn(answer)
            return answer.reaches

        if own := site.reader.source.extent:
            if abs(first_ps - own.first_ps) > MAX_TIME_PS // 2:
                raise PeerProtocolError("the start of its recording is out of range")
            peers = Extent(first_ps=first_ps, wrap_period_ps=wrap_period_ps, reaches=ask)
            a, b = (own, peers) if site.side == "a" else (peers, own)
            self._synchronizer.expect_offset(await align_recordings(a, b, site.settings, site.journal))
        if not was_asked:
            await session.send(Question(None))

    async def _synchronize(self, nursery: trio.Nursery) -> None:
        synchronizer, backlog = self._synchronizer, self._site.reader.backlog
        while True:
            self._session.check()
            if results := synchronizer.poll():
                for work in results:
                    if isinstance(work, Work):
                        nursery.start_soon(self._run, work)
                await self._publisher.publish([result for result in results if not isinstance(result, Work)])
            elif synchronizer.done:
                return
            elif await self._feed(only_if_wanted=True) or await self._feed(only_if_wanted=False):
                await self._publisher.publish([])
            elif self._is_stopping and synchronizer.state is not State.TRACK:
                return
            else:
                await any_bell(backlog.changed, self._session.changed, self._work_done)

    async def _run(self, work: Work) -> None:
        try:
            await self._site.run_work(work)
        except trio.Cancelled:
            work.cancel()
            raise
        self._work_done.ring()

    async def _feed(self, *, only_if_wanted: bool) -> bool:
        """A live side cannot wait to be wanted, but it goes last, so that it does not crowd out the other.

        Awaits only if it has fed something.
        """
        site, wants = self._site, self._synchronizer.wants
        self._from_peer = self._from_peer or self._session.receive_nowait()
        if self._alignment:
            self._alignment.update(self._synchronizer)
            # A side that ended without a single block has no counter to compare.
            is_empty = site.reader.backlog.exhausted or isinstance(self._from_peer, End)
            if not (self._alignment.is_known or is_empty):
                return False
        was_fed = False
        if site.reader.backlog and (wants(site.side) or not (only_if_wanted or site.reader.source.can_wait)):
            await self._feed_own()
            was_fed = True
        if site.reader.backlog.exhausted and site.side not in self._finished:
            self._finish(site.side)
            was_fed = True
        if self._from_peer and (
            not isinstance(self._from_peer, Times)
            or wants(site.peer_side)
            or not (only_if_wanted or self._peer_can_wait)
        ):
            message, self._from_peer = self._from_peer, None
            self._feed_peers(message)
            was_fed = True
        return was_fed

    async def _feed_own(self) -> None:
        side, block = self._site.side, self._site.reader.backlog.take()
        self.history.add(block)
        self._synchronizer.feed(
            side, block.times_ps, first_index=block.first_index, complete_ps=block.complete_ps
        )
        gap = gap_between(side, self._next_own_index, block.first_index, _MISSING)
        self._next_own_index = stop_index(block)
        if gap:
            await self._session.send(gap)

    def _feed_peers(self, message: Message) -> None:
        site, side = self._site, self._site.peer_side
        if side in self._finished or not isinstance(message, Times | End):
            raise out_of_turn(message)
        if isinstance(message, End):
            self._peer_stopped = message.stopped
            self._finish(side)
            return
        gap = gap_between(side, self._unpacker.next_index, message.first_index, _MISSING)
        times_ps = self._unpacker.unpack(message)
        if gap:
            site.journal.gap(gap)
        try:
            self._synchronizer.feed(
                side, times_ps, first_index=message.first_index, complete_ps=message.complete_ps
            )
        except InputError as error:
            raise PeerProtocolError(str(error)) from None
        self._publisher.withhold(message.withheld)
        site.events_over_link += times_ps.size
        site.on_events(side, times_ps.size, message.complete_ps)

    def _finish(self, side: Side) -> None:
        self._finished.add(side)
        self._synchronizer.finish(side)
