"""The shipper's half of a session: sends its times, and follows what the peer's synchronizer answers."""

import json
import math
from contextlib import suppress

import numpy as np
import trio

from pairlock.actors.history import History
from pairlock.actors.messages import Ending
from pairlock.actors.site import Site
from pairlock.common.units import MAX_TIME_PS
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.transport.bell import any_bell
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.messages import (
    Answer,
    Begin,
    End,
    Farewell,
    Finished,
    Matches,
    Model,
    Question,
    Rows,
    Settled,
    out_of_turn,
)
from pairlock.transport.session import Session, SessionEnded
from pairlock.transport.times import TimesPacker

# Live clicks are gathered up to either limit, so that a message's fixed cost is spread over many.
GATHER_S = 0.2
GATHER_EVENTS = 16_000
# The peer holds up to a buffer of this node's events, and this many more may be on their way.
_EVENTS_IN_FLIGHT = 16_000_000


class Follower:
    def __init__(self, site: Site, session: Session) -> None:
        self.history = History()
        self.ending: Ending | None = None
        self._site = site
        self._session = session
        self._last_row_ps = -MAX_TIME_PS

    async def run(self) -> None:
        await self._introduce_source()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._ship)
            self.ending = await self._follow()
            nursery.cancel_scope.cancel()
        # Stay until the peer has heard, since it cannot otherwise know that the lists agree.
        with suppress(SessionEnded):
            await self._session.send(Farewell())
            raise out_of_turn(await self._session.receive())

    async def _introduce_source(self) -> None:
        source, session = self._site.reader.source, self._session
        extent = source.extent
        await session.send(
            Begin(
                live=source.live,
                can_wait=source.can_wait,
                first_ps=extent.first_ps if extent else None,
                wrap_period_ps=extent.wrap_period_ps if extent else None,
            )
        )
        if extent:
            if not isinstance(question := await session.receive(), Question):
                raise out_of_turn(question)
            if question.reaches_ps is not None:
                await session.send(Answer(await extent.reaches(question.reaches_ps)))

    async def _ship(self) -> None:
        """While the link is down the clicks stay in the backlog, which is where the oldest are shed."""
        site, session, backlog = self._site, self._session, self._site.reader.backlog
        packer = TimesPacker(site.link_settings.resolution_ps)
        most_events = site.settings.buffer_events + _EVENTS_IN_FLIGHT
        with suppress(SessionEnded):
            while not backlog.exhausted:
                if not (backlog and session.connected and self.history.events < most_events):
                    await any_bell(backlog.changed, session.changed)
                    continue
                block = backlog.take()
                self.history.add(block)
                site.events_over_link += block.times_ps.size
                for message in packer.pack(
                    block.times_ps, block.first_index, block.complete_ps, block.displaced
                ):
                    await session.send(message)
                with trio.move_on_after(GATHER_S if site.reader.source.live else 0):
                    await backlog.changed.until(lambda: backlog.weight >= GATHER_EVENTS or backlog.ended)
            for message in packer.flush():
                await session.send(message)
            await session.send(End(site.reader.stopped))

    async def _follow(self) -> Ending:
        site = self._site
        while True:
            match message := await self._session.receive():
                case Matches():
                    self._check_matches(message)
                    await site.deliver(self._session, message, self.history)
                case Rows(rows):
                    for row in rows:
                        self._check_row(row)
                        await site.records.send(row)
                case Settled(index):
                    self.history.forget_before(index)
                    self._session.changed.ring()
                case Model():
                    await site.records.send(_read_model(message))
                case StateChanged() | Searched() | Locked():
                    await site.records.send(message)
                case Dropped() if message.count > 0 and message.first_index >= 0:
                    site.journal.gap(message)
                case Finished(stopped, refusal):
                    return Ending(stopped, refusal)
                case _:
                    raise out_of_turn(message)

    def _check_matches(self, matches: Matches) -> None:
        index_a, index_b = matches.index_a, matches.index_b
        if not index_a.size == index_b.size == matches.residual_ps.size or matches.withheld < 0:
            raise PeerProtocolError("its matches have columns of unequal length")
        if (index_a < 0).any() or (index_b < 0).any():
            raise PeerProtocolError("an index in its matches is out of range")
        if (index_a[1:] <= index_a[:-1]).any() or np.unique(index_b).size < index_b.size:
            raise PeerProtocolError("its matches are out of order, or use an event twice")
        if not self.history.are_free(self._site.own_indices(matches)).all():
            raise PeerProtocolError("an index in its matches is out of range, or was paired before")

    def _check_row(self, row: ClockRow) -> None:
        if row.t_a_ps < self._last_row_ps:
            raise PeerProtocolError("the times of its clock rows run backwards")
        if not (abs(row.frequency) < 1 and row.sigma_ps >= 0 and math.isfinite(row.window_ps)):
            raise PeerProtocolError("a clock row is out of range")
        self._last_row_ps = row.t_a_ps


def _read_model(message: Model) -> ClockModel:
    try:
        return ClockModel.from_dict(json.loads(message.json))
    except (ValueError, RecursionError) as error:
        raise PeerProtocolError(f"its clock model cannot be read: {str(error)[:200]}") from None
