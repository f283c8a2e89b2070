"""This node's clicks on their way in: the few blocks that have arrived, and the credit for more."""

from collections import deque

import trio

from pairlock.actors.blocks import loss_of
from pairlock.actors.mail import Recipient, Reporter, tell
from pairlock.actors.messages import Drained, FromReader, Probe, Probed, SourceEnded, ToReader, Want
from pairlock.actors.source import SourceTraits
from pairlock.sync.settings import Side
from pairlock.timetags.correction.corrector import CorrectedBlock
from pairlock.timetags.model.reports import CounterRestarted

# Enough that a side with a backlog never runs dry between two steps.
BLOCKS_AHEAD = 4
# The reader sheds what grows old. Blocks that wait here for a session must go likewise.
_STALE_S = 10.0


class ClickSupply:
    def __init__(
        self, side: Side, traits: SourceTraits, reader: Recipient[ToReader], reporter: Reporter
    ) -> None:
        self.traits = traits
        self.ending: SourceEnded | None = None
        self.is_drained = False
        self._side = side
        self._reader = reader
        self._reporter = reporter
        self._items: deque[CorrectedBlock | CounterRestarted] = deque()
        self._asked = 0
        self._probed: Probed | None = None
        self._idle_since_s: float | None = None

    @property
    def has_block(self) -> bool:
        return bool(self._items) and isinstance(self._items[0], CorrectedBlock)

    @property
    def restart_cause(self) -> str:
        """Set once every click from before a restart of the counter has been taken."""
        return self._items[0].cause if self._items and isinstance(self._items[0], CounterRestarted) else ""

    @property
    def is_exhausted(self) -> bool:
        return self.is_drained and not self._items

    def receive(self, message: FromReader) -> None:
        match message:
            case CorrectedBlock():
                self._asked -= 1
                self._items.append(message)
            case CounterRestarted():
                # With nothing between two restarts, one new session serves both.
                if not (self._items and isinstance(self._items[-1], CounterRestarted)):
                    self._items.append(message)
            case Probed():
                self._probed = message
            case SourceEnded():
                self.ending = message
            case Drained():
                self.is_drained = True

    def ask_for_more(self) -> None:
        if (count := BLOCKS_AHEAD - self._asked - len(self._items)) > 0 and not self.is_drained:
            self._asked += count
            tell(self._reader, Want(count))

    def take(self) -> CorrectedBlock:
        block = self._items.popleft()
        assert isinstance(block, CorrectedBlock)
        return block

    def probe(self, time_ps: int) -> None:
        tell(self._reader, Probe(time_ps))

    def reaches(self, time_ps: int) -> bool | None:
        """The answer to `probe`, once it has come."""
        return self._probed.reaches if self._probed and self._probed.time_ps == time_ps else None

    def end_session(self, unused: list[CorrectedBlock]) -> None:
        self._items.extendleft(reversed(unused))
        self._idle_since_s = trio.current_time()

    def begin_session(self) -> None:
        while any(isinstance(item, CounterRestarted) for item in self._items):
            if isinstance(item := self._items.popleft(), CorrectedBlock):
                self._reporter.gap(loss_of(self._side, item, "counter restarted"))
        idle_s = 0.0 if self._idle_since_s is None else trio.current_time() - self._idle_since_s
        if idle_s > _STALE_S and not self.traits.can_wait:
            self.abandon()

    def abandon(self) -> None:
        while self._items:
            if isinstance(item := self._items.popleft(), CorrectedBlock):
                self._reporter.gap(loss_of(self._side, item, "session ended"))
