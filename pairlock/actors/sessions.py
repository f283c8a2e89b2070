"""Runs one session after another, and decides when the node has finished."""

import trio

from pairlock.actors.follower import Follower
from pairlock.actors.messages import Ending, SessionBegan
from pairlock.actors.model_holder import ModelHolder
from pairlock.actors.peer_link import PeerLink
from pairlock.actors.site import Site
from pairlock.actors.solver import Solver
from pairlock.common.errors import LinkError, NoLockError, PairlockError
from pairlock.common.units import PS_PER_S
from pairlock.sync.results import Dropped, StateChanged
from pairlock.sync.states import State
from pairlock.transport.bell import any_bell
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.messages import Bye, Matches
from pairlock.transport.session import Session, SessionEnded

_WATCH_INTERVAL_S = 0.5
_PARTING_S = 1.5


class Sessions:
    def __init__(self, site: Site, link: PeerLink, holder: ModelHolder) -> None:
        self.role: Solver | Follower | None = None
        self._site = site
        self._link = link
        self._holder = holder
        self._timeout_s = site.link_settings.timeout_ps / PS_PER_S
        self._patience_s = site.settings.buffer_ps / PS_PER_S
        self._session: Session | None = None
        self._ending: Ending | None = None
        self._unconfirmed_pairs = 0
        self._has_given_up = False
        self._taking_part = trio.CancelScope()

    async def run(self) -> PairlockError | None:
        """Returns what the node should fail with, once all that it has is recorded."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._give_up_on_a_lost_peer)
            nursery.start_soon(self._hurry_a_stop)
            while session := await self._next_session():
                await self._take_part(session)
            nursery.cancel_scope.cancel()
        return await self._verdict()

    async def _next_session(self) -> Session | None:
        while not self._is_over():
            if (session := self._link.session) and session is not self._session:
                self._session = session
                return session
            await any_bell(self._link.changed, self._site.reader.backlog.changed)
        return None

    def _is_over(self) -> bool:
        reader = self._site.reader
        if reader.stopped or self._has_given_up or (self._session and reader.backlog.exhausted):
            return True
        if self._ending is None:
            return False
        # The peer may come back, unless its recording has run out, which makes the rest of this one useless.
        return reader.backlog.ended if reader.source.live else not self._ending.stopped

    async def _take_part(self, session: Session) -> None:
        site = self._site
        task = "ships its times" if site.ships else "does the synchronizing"
        await site.records.send(SessionBegan(session.number, f"session {session.number}: this node {task}"))
        self.role = role = (
            Follower(site, session) if site.ships else Solver(site, session, self._holder.last_model)
        )
        self._ending, self._unconfirmed_pairs = None, 0
        try:
            with trio.CancelScope() as self._taking_part:
                await role.run()
        except* PeerProtocolError as group:
            session.refuse(PeerProtocolError(str(group.exceptions[0])))
        except* SessionEnded:
            self._unconfirmed_pairs = sum(
                message.index_a.size for message in session.unacknowledged() if isinstance(message, Matches)
            )
        session.end("the session is complete", Bye("the session is complete"))
        self.role, self._ending = None, role.ending
        self._report_losses(session, role)
        with trio.move_on_after(_PARTING_S):
            await session.changed.until(lambda: not session.connected)
        if not self._is_over():
            reason = session.end_reason
            if role.ending:
                reason = "the peer was stopped" if role.ending.stopped else "the peer's data has ended"
            await site.records.send(
                StateChanged(state=State.COARSE_OFFSET, reason=f"{reason}; waiting", t_a_ps=None)
            )

    def _report_losses(self, session: Session, role: Solver | Follower) -> None:
        site = self._site
        if role.ending is None:
            site.journal.fault("session", f"session {session.number} was cut short: {session.end_reason}")
        if role.ending is None or role.ending.stopped:
            first_index, count = role.history.unsettled()
            site.journal.gap(
                Dropped(side=site.side, first_index=first_index, count=count, reason="session ended")
            )
        if self._unconfirmed_pairs:
            site.journal.fault(
                "unconfirmed",
                f"the peer never confirmed the last {self._unconfirmed_pairs} pairs of that session",
            )

    async def _verdict(self) -> PairlockError | None:
        reader, ending = self._site.reader, self._ending
        if not reader.source.can_wait and (ending is None or ending.stopped):
            await reader.backlog.changed.until(lambda: reader.backlog.ended)
            reader.backlog.shed_all()
        if reader.stopped:
            return reader.error
        if self._has_given_up and (ending is None or self._unconfirmed_pairs):
            return LinkError(
                f"the data has ended, and the peer has been out of reach for {self._patience_s:g} s: "
                f"{self._link.down_reason}"
            )
        if ending is None and self._session:
            return LinkError(f"the data ran out in a session that was cut short: {self._session.end_reason}")
        if ending and ending.refusal and not ending.stopped and self._holder.last_model is None:
            await self._site.records.send(ending.refusal)
            return NoLockError(f"no lock: {ending.refusal.reason}")
        return None

    async def _hurry_a_stop(self) -> None:
        """A clean stop needs the peer and the host's readers, and waits only so long for them."""
        reader = self._site.reader
        await reader.backlog.changed.until(lambda: reader.stopped)
        with trio.move_on_after(self._timeout_s):
            await trio.sleep(_PARTING_S)
            await self._link.changed.until(lambda: not self._link.connected)
        self._holder.stop_waiting_for_readers()
        self._end_session("this node was stopped")
        await trio.sleep(_PARTING_S)
        self._taking_part.cancel()

    async def _give_up_on_a_lost_peer(self) -> None:
        """A node with data to come waits for its peer for ever. One that has no more does not."""
        reader, lost_s = self._site.reader, 0.0
        while lost_s < self._patience_s:
            await trio.sleep(_WATCH_INTERVAL_S)
            has_no_more = (reader.source.live and reader.backlog.ended) or (self.role and self.role.ending)
            lost_s = lost_s + _WATCH_INTERVAL_S if has_no_more and not self._link.connected else 0.0
        self._has_given_up = True
        self._end_session("the peer was out of reach for too long")
        self._link.changed.ring()

    def _end_session(self, reason: str) -> None:
        if self._session:
            self._session.end(reason, Bye(reason))
