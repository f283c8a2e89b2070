"""What the shipper and the solver have in common. Neither ever waits: the actor calls `step`."""

import logging
import math
import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator

import attrs

from pairlock.actors.mail import Reporter
from pairlock.actors.messages import Entry, PairBlock, PeaksSeen
from pairlock.actors.synchronizer.click_store import ClickStore
from pairlock.actors.synchronizer.conversation import Conversation
from pairlock.actors.synchronizer.supply import ClickSupply
from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Locked
from pairlock.sync.search.outcome import Refusal
from pairlock.sync.settings import Side
from pairlock.sync.work import Work
from pairlock.transport.messages import Findings, Matches

SESSION_COMPLETE = "the session is complete"
"""The solver's parting words, in every version of the protocol."""
_FIGURES = re.compile(r"[\d.,]+")


@attrs.frozen(kw_only=True)
class SessionEnding:
    """How a session came to its proper end."""

    stopped: bool
    """A node was told to stop or a counter restarted, as opposed to a source running out."""
    refusal: Refusal | None = None
    own_restart: str = ""
    peers_restart: str = ""
    """Why that site's counter started afresh, if it did."""


class Role(ABC):
    steps_per_turn = 1
    """How many it may take before the other actors have theirs."""

    def __init__(self, side: Side, peer: Conversation, supply: ClickSupply, reporter: Reporter) -> None:
        self.side = side
        self.peer = peer
        self.store = ClickStore()
        self.findings = Findings(peaks=(), warnings=())
        self.events_over_link = 0
        self.is_stopping = False
        """This node was told to stop."""
        self.failure: InputError | None = None
        """Why this node cannot go on."""
        self.ending: SessionEnding | None = None
        self.is_complete = False
        """The peer is known to have every pair, so the session can be closed."""
        self.due_s = math.inf
        """When there will be a step to take even without a message."""
        self.works: list[Work] = []
        """For the actor to run."""
        self._supply = supply
        self._reporter = reporter
        self._entries: deque[tuple[int, Entry]] = deque()
        self._model: ClockModel | None = None
        self._t_a_ps: int | None = None

    @abstractmethod
    def step(self) -> bool:
        """Do a little, if there is anything to do. Raises `PeerProtocolError`."""

    @abstractmethod
    def close(self, reason: str) -> None:
        """The session has ended, and no more steps follow."""

    @property
    def buffer_fill(self) -> float:
        return 0.0

    @property
    def peer_singles_per_s(self) -> float | None:
        return None

    def look_around(self) -> None:  # noqa: B027 (only the solver has anything to do)
        """Called before each report."""

    def take_entries(self) -> Iterator[Entry]:
        """In order, and no pair before the peer has confirmed it. A model is for now, so it goes first."""
        if model := self._model:
            self._model = None
            yield model
        confirmed = self.peer.sent if self.is_complete else self.peer.progress.confirmed
        while self._entries and self._entries[0][0] <= confirmed:
            yield self._entries.popleft()[1]

    def drop_unconfirmed(self) -> int:
        """After `take_entries`, at the end. Returns the number of pairs, and frees all other entries."""
        entries = [entry for _, entry in self._entries]
        self._entries = deque((0, entry) for entry in entries if not isinstance(entry, PairBlock))
        return sum(entry.index_a.size for entry in entries if isinstance(entry, PairBlock))

    def publish(self, entry: Entry) -> None:
        if isinstance(entry, ClockModel):
            self._model = entry
            return
        if isinstance(entry, ClockRow | Locked):
            self._t_a_ps = entry.t_a_ps if isinstance(entry, ClockRow) else entry.lock.t_ref_ps
        self._entries.append((0, entry))

    def take_findings(self, findings: Findings) -> None:
        # A warning whose figures have moved a little is no news.
        known = {_FIGURES.sub("", warning) for warning in self.findings.warnings}
        for warning in findings.warnings:
            if _FIGURES.sub("", warning) not in known:
                self._reporter.note("warning", warning, logging.WARNING)
        if findings.peaks and self._t_a_ps is not None:
            self.publish(PeaksSeen(self._t_a_ps, findings.peaks))
        self.findings = findings

    def own_indices(self, matches: Matches) -> Ints:
        return matches.index_a if self.side == "a" else matches.index_b

    def deliver(self, matches: Matches, *, once_confirmed: int = 0) -> None:
        """Both nodes make their pairs here, from the same message, which is why their lists agree."""
        self._reporter.count("pairs_withheld", matches.withheld)
        if not matches.index_a.size:
            return
        times_ps, detectors = self.store.claim(self.own_indices(matches))
        pairs = PairBlock(
            session=self.peer.session,
            index_a=matches.index_a,
            index_b=matches.index_b,
            times_ps=times_ps,
            detectors=detectors,
            residual_ps=matches.residual_ps,
            peak_ps=matches.peak_ps,
        )
        self._entries.append((once_confirmed, pairs))
