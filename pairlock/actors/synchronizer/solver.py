"""The other half of a session: drives the state machine with both sides' times, and shares what it finds."""

import math

import attrs
import trio

from pairlock.actors.blocks import gap_between, stop_index
from pairlock.actors.link_messages import CountersCompared
from pairlock.actors.mail import Reporter
from pairlock.actors.rates import RateMeter
from pairlock.actors.source import MAX_LATENESS_S
from pairlock.actors.synchronizer.alignment import RecordingAlignment
from pairlock.actors.synchronizer.conversation import Conversation
from pairlock.actors.synchronizer.publisher import Publisher
from pairlock.actors.synchronizer.role import Role, SessionEnding
from pairlock.actors.synchronizer.supply import ClickSupply
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.sync.model import ClockModel
from pairlock.sync.range_table import OutsideRangeTable
from pairlock.sync.settings import SIDES, Settings, Side
from pairlock.sync.states import State
from pairlock.sync.synchronizer import Synchronizer
from pairlock.sync.work import Work
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.messages import (
    Begin,
    End,
    Farewell,
    Finished,
    MarkerTimes,
    Question,
    SessionMessage,
    Times,
    out_of_turn,
)
from pairlock.transport.times import TimesUnpacker

# Each node records what it sheds. The other records the same gap under this name.
_MISSING = "missing from the stream"
# Even prompt taggers deliver their blocks unequally late, however small max_offset is.
_LATENCY_PS = PS_PER_S // 20
# Long enough for a second ping, if the first came before a tagger's first block.
_WAIT_FOR_PINGS_S = 3.0
# The rest of what the shipper can keep is for the times and the answers that are on their way.
_SHARE_OF_SHIPPERS_STORE = 0.75
_LEAST_BUFFER_EVENTS = 10_000
_STALE_RATE_S = 3.0
_SILENCE_AT_A_RESTART_S = 1.5 * MAX_LATENESS_S


class Solver(Role):
    def __init__(
        self,
        side: Side,
        peer: Conversation,
        supply: ClickSupply,
        reporter: Reporter,
        *,
        settings: Settings,
        warm_start: ClockModel | None,
        stop_within_s: float,
    ) -> None:
        super().__init__(side, peer, supply, reporter)
        self._settings = settings
        self._warm_start = warm_start
        self._stop_within_s = stop_within_s
        self._stop_by_s = math.inf
        self._awaits_pings_until_s = -math.inf
        self._last_fed_s = trio.current_time()
        self._peer_side: Side = "b" if side == "a" else "a"
        self._begin: Begin | None = None
        self._alignment: RecordingAlignment | None = None
        self._counters: CountersCompared | None = None
        self._unpacker = TimesUnpacker()
        self._next_own_index: int | None = None
        self._peers_end: End | None = None
        self._own_restart = ""
        self._finished: set[Side] = set()
        self._peer_rate = RateMeter()
        self._peer_seen_s = -math.inf
        self._machine: Synchronizer
        self._publisher: Publisher

    @property
    def buffer_fill(self) -> float:
        return self._machine.statistics().buffer_fill if self._begin else 0.0

    @property
    def peer_singles_per_s(self) -> float | None:
        return self._peer_rate.per_s if trio.current_time() - self._peer_seen_s < _STALE_RATE_S else None

    def look_around(self) -> None:
        if self._begin and not self.ending and self.peer.is_connected and self.peer.has_room:
            self._publisher.share_findings()

    def step(self) -> bool:
        self.due_s = math.inf
        if self.ending:
            return self._await_farewell()
        if self._begin is None:
            return self._start()
        if self._alignment:
            if (offset_ps := self._alignment.offset_ps(self._reporter)) is None:
                return False
            self._alignment = None
            self._machine.expect_offset(offset_ps)
        self._follow_the_pings()
        if not self.peer.has_room:
            return False
        try:
            return self._synchronize(self._begin)
        except OutsideRangeTable as error:
            self.failure, self.is_stopping = error, True
            self._finish_both()
            return True

    def close(self, reason: str) -> None:
        while self.ending and self._await_farewell():
            pass
        if self._begin:
            # It points back here, and a cycle would keep both sides' buffers until the next collection.
            del self._publisher

    def _start(self) -> bool:
        if (begin := self.peer.next_message) is None:
            return False
        if not isinstance(begin, Begin):
            raise out_of_turn(begin)
        own, settings = self._supply.traits, self._settings
        if begin.history_events is not None:
            most_events = max(int(_SHARE_OF_SHIPPERS_STORE * begin.history_events), _LEAST_BUFFER_EVENTS)
            settings = attrs.evolve(settings, buffer_events=min(settings.buffer_events, most_events))
        self._machine = Synchronizer(
            settings,
            warm_start=self._warm_start,
            live=all(source.live or not source.can_wait for source in (own, begin)),
            # It works a lag behind, which must not come out of the time that an outage may last.
            spare_ps=settings.lag_ps + PS_PER_S,
        )
        self._publisher = Publisher(self, self._machine, self._reporter)
        self._begin = begin
        self.peer.mark_used()
        if begin.first_ps is not None and own.first_ps is not None:
            self._alignment = RecordingAlignment(self.side, begin, settings, self.peer, self._supply)
        elif begin.first_ps is not None:
            self.peer.send(Question(None))
        elif begin.live and own.live:
            self._awaits_pings_until_s = trio.current_time() + _WAIT_FOR_PINGS_S
        return True

    def _follow_the_pings(self) -> None:
        if (counters := self.peer.counters) is not self._counters and counters:
            self._counters = counters
            offset_ps = counters.peer_ahead_ps if self.side == "a" else -counters.peer_ahead_ps
            self._machine.suggest_offset(
                offset_ps, counters.margin_ps + _LATENCY_PS, lateness_ps=MAX_LATENESS_S * PS_PER_S
            )

    @property
    def _is_leaving(self) -> bool:
        return (
            self.is_stopping or bool(self._own_restart) or bool(self._peers_end and self._peers_end.stopped)
        )

    def _synchronize(self, begin: Begin) -> bool:
        machine = self._machine
        if results := machine.poll():
            self.works += [result for result in results if isinstance(result, Work)]
            self._publisher.publish([result for result in results if not isinstance(result, Work)])
        elif not machine.done and self._feed(begin):
            self._last_fed_s = trio.current_time()
            self._publisher.publish([])
        elif machine.done or (self._is_leaving and machine.state is not State.TRACK):
            self._conclude()
        else:
            return self._stop_waiting_for_the_other_side(begin)
        return True

    def _stop_waiting_for_the_other_side(self, begin: Begin) -> bool:
        """Once one side has ended, a late or absent tagger must not keep the session from its proper end."""
        now_s, peers_end = trio.current_time(), self._peers_end
        if len(self._finished) != 1 or not self.peer.is_connected:
            self._last_fed_s = now_s
            return False
        if self.is_stopping or (peers_end and peers_end.stopped and not peers_end.cause):
            self._stop_by_s = until_s = min(self._stop_by_s, now_s + self._stop_within_s)
        elif self._is_leaving:
            until_s = self._last_fed_s + _SILENCE_AT_A_RESTART_S
        elif (self._supply.traits if peers_end else begin).can_wait:
            return False
        else:
            until_s = self._last_fed_s + max(self._settings.buffer_ps / PS_PER_S, _SILENCE_AT_A_RESTART_S)
        if now_s < until_s:
            self.due_s = min(self.due_s, until_s)
            return False
        self._finish_both()
        return True

    def _finish_both(self) -> None:
        for side in SIDES:
            self._finish(side)

    def _feed(self, begin: Begin) -> bool:
        """A live side cannot wait to be wanted, but it goes last, so that it does not crowd out the other."""
        if not self._counters and trio.current_time() < self._awaits_pings_until_s:
            # Without the pings' estimate, a search would only be begun in the wrong place.
            self.due_s = self._awaits_pings_until_s
            return False
        self._supply.ask_for_more()
        wants = self._machine.wants
        wants_own, wants_peers = wants(self.side), wants(self._peer_side)
        return self._feed_each(wants_own, wants_peers) or self._feed_each(
            not self._supply.traits.can_wait, not begin.can_wait
        )

    def _feed_each(self, may_feed_own: bool, may_feed_peers: bool) -> bool:
        supply, was_fed = self._supply, False
        if self.side not in self._finished:
            if supply.has_block and may_feed_own:
                self._feed_own()
                was_fed = True
            if supply.is_exhausted or supply.restart_cause:
                self._own_restart = supply.restart_cause
                self._finish(self.side)
                was_fed = True
        message = self.peer.next_message
        if message and (may_feed_peers or not isinstance(message, Times)):
            self._feed_peers(message)
            self.peer.mark_used()
            was_fed = True
        return was_fed

    def _feed_own(self) -> None:
        side, block = self.side, self._supply.take()
        self.store.add(block)
        if block.markers_ps.size:
            self._machine.feed_markers(side, block.markers_ps)
        self._machine.feed(side, block.times_ps, first_index=block.first_index, complete_ps=block.complete_ps)
        if gap := gap_between(side, self._next_own_index, block.first_index, _MISSING):
            self.peer.send(gap)
        self._next_own_index = stop_index(block)

    def _feed_peers(self, message: SessionMessage) -> None:
        if self._peers_end or not isinstance(message, Times | MarkerTimes | End):
            raise out_of_turn(message)
        try:
            if isinstance(message, End):
                self._peers_end = message
                self._finish(self._peer_side)
            elif self._peer_side in self._finished:
                pass
            elif isinstance(message, MarkerTimes):
                self._machine.feed_markers(self._peer_side, message.times_ps)
            else:
                self._feed_peers_times(message)
        except OutsideRangeTable:
            raise
        except InputError as error:
            raise PeerProtocolError(str(error)) from None

    def _feed_peers_times(self, message: Times) -> None:
        side = self._peer_side
        gap = gap_between(side, self._unpacker.next_index, message.first_index, _MISSING)
        times_ps = self._unpacker.unpack(message)
        self._reporter.gap(gap)
        self._machine.feed(side, times_ps, first_index=message.first_index, complete_ps=message.complete_ps)
        self._publisher.withhold(message.withheld)
        self.events_over_link += times_ps.size
        self._peer_rate.add(times_ps.size, message.complete_ps)
        self._peer_seen_s = trio.current_time()

    def _finish(self, side: Side) -> None:
        self._finished.add(side)
        self._machine.finish(side)

    def _conclude(self) -> None:
        self._publisher.conclude()
        self.ending = SessionEnding(
            stopped=self._is_leaving,
            refusal=None if self._machine.statistics().locks else self._machine.refusal(),
            own_restart=self._own_restart,
            peers_restart=self._peers_end.cause if self._peers_end else "",
        )
        self.peer.send(Finished(self.ending.stopped, self.ending.refusal, cause=self._own_restart))

    def _await_farewell(self) -> bool:
        if (message := self.peer.next_message) is None:
            return False
        self.is_complete |= isinstance(message, Farewell)
        self.peer.mark_used()
        return True
