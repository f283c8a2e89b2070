"""Builds a node's actors, joins them with channels, and runs them. Nothing else knows more than one.

detector reader <-> synchronizer <-> peer link
                         |
                 clock-model holder -> recorder          every actor -> report desk
"""

from collections.abc import Sequence
from types import UnionType
from typing import Any

import attrs
import trio

from pairlock.actors.blocks import GATHER_S
from pairlock.actors.clock_model_holder import ClockModelHolder
from pairlock.actors.detector_reader.actor import DetectorReader
from pairlock.actors.link_messages import NewKey, ToLink
from pairlock.actors.mail import INBOX_MESSAGES, Reporter, tell
from pairlock.actors.messages import (
    CloseFolder,
    Entry,
    Stop,
    StopWaiting,
    Subscribe,
    ToHolder,
    ToReader,
    ToRecorder,
    ToSynchronizer,
)
from pairlock.actors.peer_link import PeerLink
from pairlock.actors.recorder import Recorder, RunBlocking
from pairlock.actors.reports import Report
from pairlock.actors.source import Source
from pairlock.actors.synchronizer.actor import RunWork, SynchronizerActor
from pairlock.common.units import PS_PER_S
from pairlock.crypto.keys import Key
from pairlock.node.config import NodeConfig
from pairlock.node.errors import lone
from pairlock.node.key_file import follow_key_file
from pairlock.node.monitoring.board import StatusBoard
from pairlock.node.report_desk import ReportDesk
from pairlock.runfolder.writer import RunWriter
from pairlock.transport.tcp import OpenStream

CHANNEL_ENTRIES = 256
STREAM_RECORDS = 256
STALL_S = 3.0


@attrs.frozen(kw_only=True)
class Surroundings:
    """What a node gets from outside: all of its input and output, already open."""

    source: Source
    key: Key
    watches_key_file: bool
    connect: OpenStream | None
    accepts: Sequence[OpenStream]
    writer: RunWriter | None
    first_session: int
    run_work: RunWork
    run_blocking: RunBlocking


class Wiring:
    def __init__(self, config: NodeConfig, *, has_folder: bool) -> None:
        self._config = config
        self._timeout_s = config.link.settings.timeout_ps / PS_PER_S
        self._to_reader, self._reader_inbox = trio.open_memory_channel[ToReader](INBOX_MESSAGES)
        self._to_link, self._link_inbox = trio.open_memory_channel[ToLink](INBOX_MESSAGES)
        self._to_synchronizer, self._synchronizer_inbox = trio.open_memory_channel[ToSynchronizer](
            INBOX_MESSAGES
        )
        self._to_holder, self._holder_inbox = trio.open_memory_channel[ToHolder](INBOX_MESSAGES)
        self._to_recorder, self._recorder_inbox = trio.open_memory_channel[ToRecorder](INBOX_MESSAGES)
        self._results, self._holder_entries = trio.open_memory_channel[Entry](CHANNEL_ENTRIES)
        self._onward, self._recorder_entries = trio.open_memory_channel[Entry](CHANNEL_ENTRIES)
        to_desk, reports = trio.open_memory_channel[Report](INBOX_MESSAGES)
        self.reporter = Reporter(to_desk)
        self._ships_times = config.link.settings.shipper == config.side
        self.desk = ReportDesk(
            StatusBoard(config.side, trio.lowlevel.current_clock().current_time, self._ships_times),
            reports=reports,
            entries=self._results,
            recorder=self._to_recorder if has_folder else None,
        )

    def stop(self, *, waits_for_host: bool = True) -> None:
        tell(self._to_synchronizer, Stop())
        tell(self._to_recorder, StopWaiting())
        tell(self._to_holder, StopWaiting(self._timeout_s if waits_for_host else 0.0))

    def replace_key(self, key: Key) -> None:
        tell(self._to_link, NewKey(key))

    def subscribe(self, kind: type | UnionType, *, is_lossless: bool) -> trio.MemoryReceiveChannel[Any]:
        sender, receiver = trio.open_memory_channel[Any](STREAM_RECORDS)
        if not tell(self._to_holder, Subscribe(kind, sender, receiver, is_lossless)):
            sender.close()
        return receiver

    async def run(self, outside: Surroundings) -> BaseException | None:
        """Returns the failure, if any. The end travels downstream, so that every result is kept."""
        errors: list[BaseException | None] = [None]

        async def record(recorder: Recorder) -> None:
            with self._recorder_inbox:
                errors.append(await recorder.run())

        async with trio.open_nursery() as desk:
            desk.start_soon(self.desk.run)
            async with trio.open_nursery() as recording:
                if outside.writer:
                    recording.start_soon(record, self._recorder(outside, outside.writer))
                else:
                    self._recorder_inbox.close()
                async with trio.open_nursery() as holding:
                    holding.start_soon(self._holder(outside).run)
                    errors[0] = await self._run_upstream(outside)
                    await self.desk.finish_entries()
                    self._results.close()
                self.desk.send_totals()
                tell(self._to_recorder, CloseFolder(f"failed: {errors[0]}" if errors[0] else "finished"))
            desk.cancel_scope.cancel()
        return next((error for error in errors if error), None)

    async def _run_upstream(self, outside: Surroundings) -> BaseException | None:
        key_path = self._config.link.key
        try:
            with self._reader_inbox, self._link_inbox, self._synchronizer_inbox:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._reader(outside).run)
                    nursery.start_soon(self._link(outside).run, outside.connect, outside.accepts)
                    if outside.watches_key_file and key_path:
                        nursery.start_soon(
                            follow_key_file, key_path, outside.key, self._to_link, self.reporter
                        )
                    verdict = await self._synchronizer(outside).run()
                    nursery.cancel_scope.cancel()
        except Exception as crash:
            self.stop()
            return lone(crash)
        return verdict

    @property
    def _patience_s(self) -> float:
        return min(self._timeout_s, STALL_S)

    def _reader(self, outside: Surroundings) -> DetectorReader:
        config = self._config
        return DetectorReader(
            config.side,
            outside.source,
            config.source.initial_delays_ps,
            config.sync,
            gather_s=GATHER_S if self._ships_times else min(GATHER_S, config.sync.lag_ps / PS_PER_S / 5),
            patience_s=self._patience_s,
            inbox=self._reader_inbox,
            synchronizer=self._to_synchronizer,
            link=self._to_link,
            holder=self._to_holder,
            reporter=self.reporter,
        )

    def _link(self, outside: Surroundings) -> PeerLink:
        return PeerLink(
            self._config.side,
            self._config.link.settings,
            outside.key,
            first_session=outside.first_session,
            inbox=self._link_inbox,
            synchronizer=self._to_synchronizer,
            recorder=self._to_recorder,
            reporter=self.reporter,
        )

    def _synchronizer(self, outside: Surroundings) -> SynchronizerActor:
        config = self._config
        return SynchronizerActor(
            config.side,
            outside.source.traits,
            config.sync,
            config.link.settings,
            patience_s=self._patience_s,
            run_work=outside.run_work,
            inbox=self._synchronizer_inbox,
            reader=self._to_reader,
            link=self._to_link,
            holder=self._to_holder,
            entries=self._results,
            reporter=self.reporter,
        )

    def _holder(self, outside: Surroundings) -> ClockModelHolder:
        return ClockModelHolder(
            self._config.side,
            learns_delays=self._config.source.auto_delays,
            patience_s=self._patience_s,
            inbox=self._holder_inbox,
            entries=self._holder_entries,
            onward=self._onward if outside.writer else None,
            reader=self._to_reader,
            recorder=self._to_recorder,
            reporter=self.reporter,
        )

    def _recorder(self, outside: Surroundings, writer: RunWriter) -> Recorder:
        spec = self._config.source.spec
        return Recorder(
            self._config.side,
            writer,
            details={"source": spec.describe()} if spec else {},
            patience_s=STALL_S,
            run_blocking=outside.run_blocking,
            inbox=self._recorder_inbox,
            entries=self._recorder_entries,
            link=self._to_link,
            reporter=self.reporter,
        )
