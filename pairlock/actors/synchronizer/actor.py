"""Runs one session after another, and decides when the node has finished."""

import math
from collections import deque
from collections.abc import Awaitable, Callable

import trio

from pairlock.actors.link_messages import (
    CloseSession,
    ConnectionChanged,
    CountersCompared,
    LinkRefused,
    Received,
    SendProgress,
    SessionClosed,
    SessionOpened,
    ToLink,
)
from pairlock.actors.mail import Recipient, Reporter, tell, waiting
from pairlock.actors.messages import (
    Abandon,
    Entry,
    ListsAgree,
    LockChanged,
    SessionBegan,
    SourceEnded,
    Stop,
    StopWaiting,
    ToReader,
    ToSynchronizer,
)
from pairlock.actors.reports import SynchronizerReport
from pairlock.actors.source import MAX_LATENESS_S, SourceTraits
from pairlock.actors.stalls import REPORT_INTERVAL_S, StallWatch
from pairlock.actors.synchronizer.conversation import Conversation
from pairlock.actors.synchronizer.role import SESSION_COMPLETE, Role, SessionEnding
from pairlock.actors.synchronizer.shipper import Shipper
from pairlock.actors.synchronizer.solver import Solver
from pairlock.actors.synchronizer.supply import ClickSupply
from pairlock.common.errors import LinkError, NoLockError
from pairlock.common.units import PS_PER_S
from pairlock.sync.model import ClockModel
from pairlock.sync.results import Dropped, StateChanged
from pairlock.sync.settings import Settings, Side
from pairlock.sync.states import State
from pairlock.sync.work import Work
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.settings import LinkSettings

RunWork = Callable[[Work], Awaitable[None]]

PARTING_S = 1.5
"""How long the link is given to get its last words out."""
_CARRIED_OVER_PS = 2 * MAX_LATENESS_S * PS_PER_S


class SynchronizerActor:
    """One task, which takes a step whenever it can and otherwise waits for its inbox."""

    def __init__(
        self,
        side: Side,
        traits: SourceTraits,
        settings: Settings,
        link_settings: LinkSettings,
        *,
        patience_s: float,
        run_work: RunWork,
        inbox: trio.MemoryReceiveChannel[ToSynchronizer],
        reader: Recipient[ToReader],
        link: Recipient[ToLink],
        holder: Recipient[StopWaiting],
        entries: Recipient[Entry],
        reporter: Reporter,
    ) -> None:
        self._side = side
        self._settings = settings
        self._link_settings = link_settings
        self._run_work = run_work
        self._inbox = inbox
        self._reader = reader
        self._link = link
        self._holder = holder
        self._entries = entries
        self._reporter = reporter

        self._supply = ClickSupply(side, traits, reader, reporter)
        self._role: Role | None = None
        self._searches: dict[Work, trio.CancelScope] = {}
        self._unsent: deque[Entry] = deque()
        self._last_model: ClockModel | None = None
        self._events_over_link = 0
        self._connection = ConnectionChanged(False, "waiting for the peer")
        self._slow_peer = StallWatch(
            reporter, "slow-peer", "the peer's intake of this node's data", patience_s
        )
        self._sleep = trio.CancelScope()
        self._next_report_s = trio.current_time()

        self._end_reason: str | None = None
        """Why the last session ended, once there has been one."""
        self._ending: SessionEnding | None = None
        self._unconfirmed_pairs = 0
        self._parting_until_s: float | None = None
        self._stopped_at_s: float | None = None
        self._peer_lost_s = 0.0
        self._has_given_up = self._has_finished = False
        self._failure: Exception | None = None

    async def run(self) -> Exception | None:
        """Returns what the node should fail with, once every result has been passed on."""
        async with trio.open_nursery() as nursery:
            try:
                while self._role or self._parting_until_s is not None or not self._is_over():
                    await self._take_a_turn(nursery)
            finally:
                self._cancel_searches()
            self._has_finished = True
            if not self._supply.traits.can_wait and (self._ending is None or self._ending.stopped):
                tell(self._reader, Abandon())
                while not self._supply.is_drained:
                    await self._take_a_turn(nursery)
                self._supply.abandon()
            verdict = self._verdict()
            self._pass_on()
            while self._unsent:
                await self._take_a_turn(nursery)
        self._report()
        return verdict

    async def _take_a_turn(self, nursery: trio.Nursery) -> None:
        steps, most_steps = 0, self._role.steps_per_turn if self._role else 0
        while steps < most_steps and not self._unsent and self._step(nursery):
            self._pass_on()
            steps += 1
        if steps:
            await trio.lowlevel.checkpoint()
        else:
            await self._wait()
        for message in waiting(self._inbox):
            self._obey(message)
        self._keep_time()
        self._pass_on()

    async def _wait(self) -> None:
        """For a message, a deadline, the end of a search, or room at the clock-model holder."""
        due_s = self._role.due_s if self._role and not self._unsent else math.inf
        with trio.CancelScope(deadline=min(self._next_report_s, due_s)) as self._sleep:
            if not self._unsent:
                return self._obey(await self._inbox.receive())
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._send_when_there_is_room)
                self._obey(await self._inbox.receive())
                self._sleep.cancel()

    async def _send_when_there_is_room(self) -> None:
        await self._entries.send(self._unsent[0])
        self._unsent.popleft()
        self._sleep.cancel()

    def _pass_on(self) -> None:
        try:
            while self._unsent:
                self._entries.send_nowait(self._unsent[0])
                self._unsent.popleft()
        except trio.WouldBlock:
            pass

    def _obey(self, message: ToSynchronizer) -> None:
        role = self._role
        match message:
            case Received() | SendProgress() | CountersCompared() | SessionClosed():
                if role and role.peer.session == message.session:
                    self._obey_in_session(role, message)
            case SessionOpened():
                self._begin_session(message)
            case ConnectionChanged():
                self._connection = message
                if role:
                    role.peer.is_connected = message.connected
            case LinkRefused(reason):
                self._stop(LinkError(reason))
            case Stop():
                self._stop()
            case _:
                self._supply.receive(message)
                if isinstance(message, SourceEnded) and message.error:
                    self._stop(message.error)

    def _obey_in_session(
        self, role: Role, message: Received | SendProgress | CountersCompared | SessionClosed
    ) -> None:
        match message:
            case Received():
                role.peer.receive(message.message)
            case SendProgress():
                if message.accepted > role.peer.progress.accepted:
                    self._slow_peer.end_waiting()
                role.peer.progress = message
                self._collect(role)
            case CountersCompared():
                role.peer.counters = message
            case SessionClosed():
                self._end_session(role, message.reason)

    def _stop(self, failure: Exception | None = None) -> None:
        self._failure = self._failure or failure
        if self._stopped_at_s is None:
            self._stopped_at_s = trio.current_time()
            tell(self._reader, Stop())
        if self._role:
            self._role.is_stopping = True

    def _step(self, nursery: trio.Nursery) -> bool:
        if (role := self._role) is None:
            return False
        try:
            has_moved = role.step()
        except PeerProtocolError as error:
            tell(self._link, CloseSession(role.peer.session, str(error), is_peers_fault=True))
            self._end_session(role, f"the peer sent nonsense: {error}")
            return True
        while role.works:
            work = role.works.pop()
            self._searches[work] = trio.CancelScope()
            nursery.start_soon(self._search, work, self._searches[work])
        self._collect(role)
        if role.failure:
            self._stop(role.failure)
        if role.ending:
            self._cancel_searches()
        if role.is_complete:
            self._close(role, SESSION_COMPLETE)
        return has_moved

    async def _search(self, work: Work, scope: trio.CancelScope) -> None:
        with scope:
            await self._run_work(work)
        self._searches.pop(work, None)
        self._sleep.cancel()

    def _cancel_searches(self) -> None:
        while self._searches:
            work, scope = self._searches.popitem()
            work.cancel()
            scope.cancel()

    def _collect(self, role: Role) -> None:
        for entry in role.take_entries():
            self._publish(entry)

    def _publish(self, entry: Entry) -> None:
        if isinstance(entry, ClockModel):
            self._last_model = entry
        elif isinstance(entry, StateChanged) and entry.state in (State.TRACK, State.COARSE_OFFSET):
            tell(self._reader, LockChanged(entry.state is State.TRACK))
        self._unsent.append(entry)

    def _begin_session(self, opened: SessionOpened) -> None:
        self._finish_parting()
        if self._has_finished or self._is_over():
            tell(self._link, CloseSession(opened.session, "this node has finished"))
            return
        self._ending, self._unconfirmed_pairs = None, 0
        self._supply.begin_session()
        shared = self._side, Conversation(opened, self._link), self._supply, self._reporter
        if self._link_settings.shipper == self._side:
            task = "ships its times"
            if self._settings.range is not None or self._settings.two_way:
                task += "; sync.range and sync.two_way count only in the peer's config"
            self._role = Shipper(
                *shared,
                resolution_ps=self._link_settings.resolution_ps,
                buffer_events=self._settings.buffer_events,
            )
        else:
            task = "does the synchronizing"
            self._role = Solver(
                *shared,
                settings=self._settings,
                warm_start=self._last_model,
                stop_within_s=self._link_settings.timeout_ps / PS_PER_S / 2,
            )
        self._publish(SessionBegan(opened.session, f"session {opened.session}: this node {task}"))

    def _close(self, role: Role, reason: str) -> None:
        tell(self._link, CloseSession(role.peer.session, reason))
        self._end_session(role, reason)

    def _end_session(self, role: Role, reason: str) -> None:
        self._cancel_searches()
        role.close(reason)
        self._collect(role)
        self._unconfirmed_pairs = role.drop_unconfirmed()
        self._collect(role)
        if role.is_complete:
            self._publish(ListsAgree())
        self._role, self._ending, self._end_reason = None, role.ending, reason
        self._events_over_link += role.events_over_link
        self._parting_until_s = trio.current_time() + PARTING_S
        self._slow_peer.forget()
        # Clicks that came while the peer's tagger was starting again have their partners in the next session.
        carries_over = role.ending and role.ending.peers_restart and not role.ending.own_restart
        self._supply.end_session(role.store.take_newest(_CARRIED_OVER_PS) if carries_over else [])
        self._report_losses(role, reason)
        self._report()

    def _report_losses(self, role: Role, reason: str) -> None:
        reporter, ending = self._reporter, role.ending
        if ending is None:
            reporter.fault("session", f"session {role.peer.session} was cut short: {reason}")
        elif ending.peers_restart:
            reporter.fault("counter", f"at the peer, {ending.peers_restart}; a new session begins")
        if ending is None or ending.stopped:
            first_index, count = role.store.unsettled()
            reporter.gap(
                Dropped(side=self._side, first_index=first_index, count=count, reason="session ended")
            )
        if self._unconfirmed_pairs:
            reporter.count("pairs_unconfirmed", self._unconfirmed_pairs)
            reporter.fault(
                "unconfirmed",
                f"the peer never confirmed the last {self._unconfirmed_pairs} pairs of that session,"
                " so they are left out here",
            )

    def _finish_parting(self) -> None:
        if self._parting_until_s is None:
            return
        self._parting_until_s = None
        if self._is_over():
            return
        match self._ending:
            case None:
                reason = self._end_reason
            case SessionEnding(own_restart=own, peers_restart=peers) if own or peers:
                reason = own or f"at the peer, {peers}"
            case SessionEnding(stopped=stopped):
                reason = "the peer was stopped" if stopped else "the peer's data has ended"
        self._publish(
            StateChanged(
                state=State.COARSE_OFFSET, reason=f"{reason}; waiting", t_a_ps=None, new_session=True
            )
        )

    def _is_over(self) -> bool:
        """Between sessions."""
        supply, ending = self._supply, self._ending
        if self._stopped_at_s is not None or self._has_given_up:
            return True
        if self._end_reason is not None and supply.is_exhausted:
            return True
        if ending is None or ending.own_restart or ending.peers_restart:
            return False
        # The peer may come back, unless its recording has run out, which makes the rest of this one useless.
        return supply.ending is not None if supply.traits.live else not ending.stopped

    def _verdict(self) -> Exception | None:
        ending = self._ending
        if self._stopped_at_s is not None:
            return self._failure
        if self._has_given_up and (ending is None or self._unconfirmed_pairs):
            return LinkError(
                f"the data has ended, and the peer has been out of reach for {self._buffer_s:g} s: "
                f"{self._connection.reason}"
            )
        if (ending is None or self._unconfirmed_pairs) and self._end_reason:
            return LinkError(f"the data ran out in a session that was cut short: {self._end_reason}")
        if ending and ending.refusal and not ending.stopped and self._last_model is None:
            self._publish(ending.refusal)
            assumptions = self._supply.ending.assumptions if self._supply.ending else ()
            return NoLockError(" ".join([f"no lock: {ending.refusal.reason}", *assumptions]))
        return None

    @property
    def _buffer_s(self) -> float:
        return self._settings.buffer_ps / PS_PER_S

    def _keep_time(self) -> None:
        now_s = trio.current_time()
        if now_s >= self._next_report_s:
            self._next_report_s = now_s + REPORT_INTERVAL_S
            self._hurry_a_stop(now_s)
            self._give_up_on_a_lost_peer()
            self._watch_the_peer()
            self._report()
        if self._parting_until_s is not None and (
            now_s >= self._parting_until_s or not self._connection.connected
        ):
            self._finish_parting()

    def _hurry_a_stop(self, now_s: float) -> None:
        """A clean stop needs the peer and the host's readers, and waits only so long for them."""
        if self._stopped_at_s is None:
            return
        patience_s = self._link_settings.timeout_ps / PS_PER_S
        if not self._connection.connected:
            patience_s = min(patience_s, PARTING_S)
        if now_s - self._stopped_at_s >= patience_s:
            tell(self._holder, StopWaiting())
            if self._role:
                self._close(self._role, "this node was stopped")

    def _give_up_on_a_lost_peer(self) -> None:
        """A node with data to come waits for its peer for ever. One that has no more does not."""
        supply, role = self._supply, self._role
        has_no_more = (supply.traits.live and supply.ending) or (role and role.ending)
        is_lost = has_no_more and not self._connection.connected
        self._peer_lost_s = self._peer_lost_s + REPORT_INTERVAL_S if is_lost else 0.0
        if self._peer_lost_s >= self._buffer_s:
            # A tagger that has restarted has more to come, though its session has not.
            self._has_given_up = bool(supply.ending) or not (role and role.ending and role.ending.stopped)
            if role:
                self._close(role, "the peer was out of reach for too long")

    def _watch_the_peer(self) -> None:
        peer = self._role.peer if self._role else None
        is_full = peer and peer.is_connected and peer.sent > peer.progress.accepted
        if is_full and not self._supply.traits.can_wait:
            self._slow_peer.begin_waiting()
            self._slow_peer.look()
        else:
            self._slow_peer.end_waiting()

    def _report(self) -> None:
        if (role := self._role) is None:
            self._reporter.report(SynchronizerReport(events_over_link=self._events_over_link))
            return
        if not self._unsent:
            role.look_around()
        self._reporter.report(
            SynchronizerReport(
                buffer_fill=role.buffer_fill,
                events_over_link=self._events_over_link + role.events_over_link,
                peer_singles_per_s=role.peer_singles_per_s,
                peaks=role.findings.peaks,
                warnings=role.findings.warnings,
            )
        )
