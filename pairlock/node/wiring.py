"""Builds a node's actors, joins them with bounded channels, and runs them in one nursery.

reader -> backlog -> sessions (solver or follower) -> model holder -> recorder
                        |
                    peer link
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import attrs
import trio

from pairlock.actors.journal import Journal
from pairlock.actors.messages import PairBlock, Record
from pairlock.actors.model_holder import ModelHolder
from pairlock.actors.peer_link import PeerLink
from pairlock.actors.reader import DetectorReader
from pairlock.actors.recorder import Recorder, RunBlocking
from pairlock.actors.sessions import Sessions
from pairlock.actors.site import RunWork, Site
from pairlock.actors.solver import Solver
from pairlock.actors.source import Source
from pairlock.actors.watchdog import watch
from pairlock.common.errors import LinkError, PairlockError
from pairlock.common.units import PS_PER_S
from pairlock.crypto.keys import KeyRing
from pairlock.node.config import NodeConfig
from pairlock.node.key_file import watch_key_file
from pairlock.node.status import LinkStatus, Status, StatusBoard
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.results import ClockRow, Searched, StateChanged
from pairlock.sync.states import State
from pairlock.transport.heartbeat import Heartbeat
from pairlock.transport.tcp import OpenStream

_CHANNEL_RECORDS = 256
_STALL_S = 3.0


@attrs.frozen(kw_only=True)
class Surroundings:
    """What a node gets from outside: all of its input and output, already open."""

    source: Source
    keys: KeyRing
    watches_key_file: bool
    connect: OpenStream | None
    accepts: Sequence[OpenStream]
    writer: RunWriter | None
    journal: Journal
    run_work: RunWork
    run_blocking: RunBlocking


class Wiring:
    def __init__(self, config: NodeConfig, outside: Surroundings) -> None:
        side, journal, writer = config.side, outside.journal, outside.writer
        self._config = config
        self._outside = outside
        self._board = StatusBoard(side, trio.lowlevel.current_clock().current_time)
        self._to_holder, self._holder_inbox = trio.open_memory_channel[Record](_CHANNEL_RECORDS)
        self._to_recorder, self._recorder_inbox = trio.open_memory_channel[Record](_CHANNEL_RECORDS)
        self._failure: PairlockError | None = None

        self._reader = DetectorReader(
            side, outside.source, config.source.delays_ps, config.sync, journal, self._board.observe_events
        )
        heartbeat = Heartbeat(self._reader.counter.reading_ps)
        first_session = writer.next_session if writer else 0
        self._link = PeerLink(side, config.link.settings, outside.keys, heartbeat, journal, first_session)
        self._site = Site(
            side=side,
            settings=config.sync,
            link_settings=config.link.settings,
            reader=self._reader,
            heartbeat=heartbeat,
            journal=journal,
            records=self._to_holder,
            run_work=outside.run_work,
            on_events=self._board.observe_events,
        )
        self.holder = ModelHolder(side, self._reader.corrector, journal, self._observe)
        self._sessions = Sessions(self._site, self._link, self.holder)
        self._recorder = Recorder(side, writer, journal, outside.run_blocking) if writer else None

    def stop(self) -> None:
        self._reader.stop()
        if self._recorder:
            self._recorder.stop_waiting_for_the_disk()

    async def run(self) -> PairlockError | None:
        """The end travels down the channels, so that everything found is also recorded."""
        async with trio.open_nursery() as downstream:
            downstream.start_soon(self.holder.run, self._holder_inbox, self._to_recorder)
            downstream.start_soon(self._record)
            async with self._to_holder, trio.open_nursery() as upstream:
                self._start_upstream(upstream)
                verdict = await self._sessions.run()
                upstream.cancel_scope.cancel()
        return self._failure or verdict

    def _start_upstream(self, nursery: trio.Nursery) -> None:
        outside, key_path = self._outside, self._config.link.key
        nursery.start_soon(self._reader.run)
        if outside.connect:
            nursery.start_soon(self._dial, outside.connect)
        for accept in outside.accepts:
            nursery.start_soon(self._link.listen, accept)
        if outside.watches_key_file and key_path:
            nursery.start_soon(watch_key_file, key_path, outside.keys, outside.journal)
        suspects: list[tuple[str, str, Callable[[], float | None]]] = [
            ("source", "the source", lambda: self._reader.waiting_since_s),
            ("consumer", "the host program's reading of pairs", lambda: self.holder.waiting_since_s),
        ]
        if not outside.source.can_wait:
            suspects.append(("slow-peer", "the peer's intake of this node's data", self._peer_full_since_s))
        timeout_s = self._config.link.settings.timeout_ps / PS_PER_S
        for kind, what, stuck_since_s in suspects:
            nursery.start_soon(
                partial(watch, outside.journal, kind, what, stuck_since_s, min(timeout_s, _STALL_S))
            )

    def _peer_full_since_s(self) -> float | None:
        session = self._link.session
        return session.full_since_s if session and session.connected else None

    async def _dial(self, connect: OpenStream) -> None:
        try:
            await self._link.dial(connect)
        except LinkError as error:
            self._failure = error
            self.stop()

    async def _record(self) -> None:
        if self._recorder:
            await self._recorder.run(self._recorder_inbox, self._update_summary)
        else:
            async for _ in self._recorder_inbox:
                pass

    def _update_summary(self) -> None:
        writer, spec = self._outside.writer, self._config.source.spec
        assert writer
        writer.set_totals(**{f"events_{self._config.side}": self._reader.events})
        writer.note(
            learned_delays=self.holder.learned_delays, **({"source": spec.describe()} if spec else {})
        )

    def _observe(self, record: Record) -> None:
        if isinstance(record, StateChanged) and record.state in (State.TRACK, State.COARSE_OFFSET):
            self._reader.set_locked(record.state is State.TRACK)
        if isinstance(record, StateChanged | Searched | ClockRow):
            self._board.observe(record)
        elif isinstance(record, PairBlock):
            self._board.observe_pairs(record.residual_ps)

    def status(self) -> Status:
        writer, journal = self._outside.writer, self._outside.journal
        session, role = self._link.session, self._sessions.role
        queues = {
            "source": self._reader.backlog.fill,
            "synchronizer": role.buffer_fill if isinstance(role, Solver) else 0.0,
            "to_peer": session.outbox.fill if session else 0.0,
            "from_peer": session.inbox.fill if session else 0.0,
            "results": self._to_holder.statistics().current_buffer_used / _CHANNEL_RECORDS,
            "recorder": self._to_recorder.statistics().current_buffer_used / _CHANNEL_RECORDS,
        }
        return self._board.snapshot(
            link=self._link_status(),
            queues=queues,
            dropped=journal.dropped | Counter(writer.dropped if writer else {}),
            faults=journal.faults,
            disk_fault=writer.fault if writer else None,
            learned_delays=self.holder.learned_delays,
        )

    def _link_status(self) -> LinkStatus:
        link, traffic, events = self._link, self._link.traffic, self._site.events_over_link
        times_bytes = traffic.bytes_sent if self._site.ships else traffic.bytes_received
        return LinkStatus(
            connected=link.connected,
            reason=link.down_reason,
            peer=link.peer,
            ships_times=self._site.ships,
            session=link.session.number if link.session else None,
            round_trip_s=link.heartbeat.round_trip_s if link.connected else None,
            reconnections=max(traffic.connections - 1, 0),
            rekeys=traffic.rekeys,
            rejected_clients=link.rejected_clients,
            bytes_sent=traffic.bytes_sent,
            bytes_received=traffic.bytes_received,
            bits_per_event=8 * times_bytes / events if events else None,
        )
