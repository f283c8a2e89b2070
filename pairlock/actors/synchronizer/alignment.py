"""Where to centre the search on two recordings, before a single pair has been seen."""

from pairlock.actors.mail import Reporter
from pairlock.actors.synchronizer.conversation import Conversation
from pairlock.actors.synchronizer.supply import ClickSupply
from pairlock.common.units import MAX_TIME_PS
from pairlock.sync.placement import Placement, wraps_apart_ps
from pairlock.sync.settings import Settings, Side
from pairlock.transport.errors import PeerProtocolError
from pairlock.transport.messages import Answer, Begin, Question, out_of_turn


class RecordingAlignment:
    """Their own times if those overlap, and otherwise their starts. One side may read ahead to tell."""

    def __init__(
        self, side: Side, begin: Begin, settings: Settings, peer: Conversation, supply: ClickSupply
    ) -> None:
        own = supply.traits
        assert own.first_ps is not None and begin.first_ps is not None
        if abs(begin.first_ps - own.first_ps) > MAX_TIME_PS // 2:
            raise PeerProtocolError("the start of its recording is out of range")
        a_ps, b_ps = (own.first_ps, begin.first_ps) if side == "a" else (begin.first_ps, own.first_ps)
        period_ps = own.wrap_period_ps if own.wrap_period_ps == begin.wrap_period_ps else None
        wraps_ps = wraps_apart_ps(a_ps, b_ps, period_ps, settings.offset_ps)
        self._placement = Placement.of(a_ps, b_ps, settings, wraps_ps)
        self._side = side
        self._peer = peer
        self._supply = supply
        test = self._placement.overlap_test
        peer.send(Question(min(test[1], MAX_TIME_PS) if test and test[0] != side else None))
        if test and test[0] == side:
            supply.probe(test[1])

    def offset_ps(self, reporter: Reporter) -> int | None:
        """None while the answer is awaited."""
        if (overlap := self._overlap()) is None:
            return None
        if overlap:
            return self._placement.own_offset_ps
        reporter.note("aligned", self._placement.aligned_note)
        return self._placement.starts_offset_ps

    def _overlap(self) -> bool | None:
        if (test := self._placement.overlap_test) is None:
            return True
        if test[0] == self._side:
            return self._supply.reaches(test[1])
        if (answer := self._peer.next_message) is None:
            return None
        if not isinstance(answer, Answer):
            raise out_of_turn(answer)
        self._peer.mark_used()
        return answer.reaches
