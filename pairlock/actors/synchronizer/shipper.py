"""The shipper's half of a session: sends its times, and follows what the peer answers."""

import math
from contextlib import suppress

from pairlock.actors.blocks import GATHER_EVENTS, GATHER_S  # noqa: F401
from pairlock.actors.mail import Reporter
from pairlock.actors.synchronizer.conversation import Conversation
from pairlock.actors.synchronizer.role import SESSION_COMPLETE, Role, SessionEnding
from pairlock.actors.synchronizer.supply import ClickSupply
from pairlock.common.arrays import distinct
from pairlock.common.units import MAX_TIME_PS, PS_PER_S
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.settings import Side
from pairlock.timetags.correction.corrector import CorrectedBlock
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.messages import (
    MAX_MARKERS,
    Answer,
    Begin,
    End,
    Farewell,
    Findings,
    Finished,
    MarkerTimes,
    Matches,
    Model,
    Question,
    Rows,
    SessionMessage,
    Settled,
    out_of_turn,
)
from pairlock.transport.times import TimesPacker

# The peer holds up to a buffer of this node's events, and this many more may be on their way.
EVENTS_IN_FLIGHT = 16_000_000
_MAX_PEAK_PS = 100 * PS_PER_S


class Shipper(Role):
    steps_per_turn = 16

    def __init__(
        self,
        side: Side,
        peer: Conversation,
        supply: ClickSupply,
        reporter: Reporter,
        *,
        resolution_ps: int,
        buffer_events: int,
    ) -> None:
        super().__init__(side, peer, supply, reporter)
        self._most_events = buffer_events + EVENTS_IN_FLIGHT
        self._given_up_before = 0
        self._packer = TimesPacker(resolution_ps)
        self._has_sent_all = False
        self._own_restart = ""
        self._last_row_ps = -MAX_TIME_PS
        traits = supply.traits
        self._is_introduced = traits.first_ps is None
        self._asked_about_ps: int | None = None
        peer.send(
            Begin(
                live=traits.live,
                can_wait=traits.can_wait,
                first_ps=traits.first_ps,
                wrap_period_ps=traits.wrap_period_ps,
                history_events=self._most_events,
            )
        )

    def step(self) -> bool:
        if not self._is_introduced:
            return self._introduce_recording()
        has_followed = self._follow()
        return self._ship() or has_followed

    def close(self, reason: str) -> None:
        if self.peer.protocol == 1 and self._is_introduced:
            # Such a peer has delivered its pairs without waiting to hear from here.
            with suppress(PeerProtocolError):
                while self._follow():
                    pass
        self.is_complete = self.ending is not None and reason.endswith(SESSION_COMPLETE)

    def _introduce_recording(self) -> bool:
        if self._asked_about_ps is not None:
            if (reaches := self._supply.reaches(self._asked_about_ps)) is None:
                return False
            self.peer.send(Answer(reaches))
            self._is_introduced = True
            return True
        if (question := self.peer.next_message) is None:
            return False
        if not isinstance(question, Question):
            raise out_of_turn(question)
        self.peer.mark_used()
        self._asked_about_ps, self._is_introduced = question.reaches_ps, question.reaches_ps is None
        if question.reaches_ps is not None:
            self._supply.probe(question.reaches_ps)
        return True

    def _ship(self) -> bool:
        """While the link is down the clicks stay with the reader, which is where the oldest are shed."""
        supply, peer = self._supply, self.peer
        if self._has_sent_all or self.ending or not (peer.is_connected and peer.has_room):
            return False
        if supply.is_exhausted or supply.restart_cause:
            for message in self._packer.flush():
                peer.send(message)
            self._has_sent_all, self._own_restart = True, supply.restart_cause
            peer.send(End(self.is_stopping or bool(self._own_restart), cause=self._own_restart))
            return True
        if self.store.events >= self._most_events:
            return self._give_up_oldest()
        supply.ask_for_more()
        if not supply.has_block:
            return False
        self._send(supply.take())
        return True

    def _give_up_oldest(self) -> bool:
        """A peer of protocol 1 is not told how much this node can keep, and may wait for more than that."""
        peer = self.peer
        if peer.protocol > 1 or peer.progress.confirmed < peer.sent or peer.next_message:
            return False
        first_index, count = self.store.forget_oldest()
        self._given_up_before = first_index + count
        self._reporter.gap(
            Dropped(side=self.side, first_index=first_index, count=count, reason="buffer full")
        )
        return True

    def _send(self, block: CorrectedBlock) -> None:
        self.store.add(block)
        for start in range(0, block.markers_ps.size, MAX_MARKERS):
            self.peer.send(MarkerTimes(block.markers_ps[start : start + MAX_MARKERS]))
        for message in self._packer.pack(
            block.times_ps, block.first_index, block.complete_ps, block.displaced
        ):
            self.peer.send(message)
        self.events_over_link += block.times_ps.size

    def _follow(self) -> bool:
        if (message := self.peer.next_message) is None:
            return False
        if self.ending:
            raise out_of_turn(message)
        self._act_on(message)
        self.peer.mark_used()
        return True

    def _act_on(self, message: SessionMessage) -> None:
        match message:
            case Matches():
                self._check_matches(message)
                self.deliver(message)
            case Rows(rows):
                for row in rows:
                    self._check_row(row)
                    self.publish(row)
            case Settled(index):
                self.store.forget_before(index)
            case Model():
                self.publish(message.clock_model())
            case StateChanged() | Searched() | Locked():
                self.publish(message)
            case Findings():
                self.take_findings(message)
            case Dropped() if message.count > 0 and message.first_index >= 0:
                if message.side != self.side or message.first_index >= self._given_up_before:
                    self._reporter.gap(message)
            case Finished():
                self.ending = SessionEnding(
                    stopped=message.stopped,
                    refusal=message.refusal,
                    own_restart=self._own_restart,
                    peers_restart=message.cause,
                )
                # The peer closes the session, since only then can both know that the lists agree.
                self.peer.send(Farewell())
            case _:
                raise out_of_turn(message)

    def _check_matches(self, matches: Matches) -> None:
        index_a, index_b = matches.index_a, matches.index_b
        if (
            not index_a.size == index_b.size == matches.residual_ps.size == matches.peak_ps.size
            or matches.withheld < 0
        ):
            raise PeerProtocolError("its matches have columns of unequal length")
        if (index_a < 0).any() or (index_b < 0).any():
            raise PeerProtocolError("an index in its matches is out of range")
        if ((matches.peak_ps < -_MAX_PEAK_PS) | (matches.peak_ps > _MAX_PEAK_PS)).any():
            raise PeerProtocolError("a peak in its matches is out of range")
        if (index_a[1:] <= index_a[:-1]).any() or distinct(index_b).size < index_b.size:
            raise PeerProtocolError("its matches are out of order, or use an event twice")
        if not self.store.are_free(own := self.own_indices(matches)).all():
            if own.min() < self._given_up_before:
                raise PeerProtocolError(
                    "it pairs clicks that this node could not keep; give both the same sync.buffer_events"
                )
            raise PeerProtocolError("an index in its matches is out of range, or was paired before")

    def _check_row(self, row: ClockRow) -> None:
        if row.t_a_ps < self._last_row_ps:
            raise PeerProtocolError("the times of its clock rows run backwards")
        if not (abs(row.frequency) < 1 and row.sigma_ps >= 0 and math.isfinite(row.window_ps)):
            raise PeerProtocolError("a clock row is out of range")
        self._last_row_ps = row.t_a_ps
