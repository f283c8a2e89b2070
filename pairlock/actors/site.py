"""What the synchronizing actors of one node have to work with, whichever session is running."""

from collections.abc import Awaitable, Callable

import attrs
import trio

from pairlock.actors.history import History
from pairlock.actors.journal import Journal
from pairlock.actors.messages import PairBlock, Record
from pairlock.actors.reader import DetectorReader
from pairlock.common.arrays import Ints
from pairlock.sync.settings import Settings, Side
from pairlock.sync.work import Work
from pairlock.transport.heartbeat import Heartbeat
from pairlock.transport.messages import Matches
from pairlock.transport.session import Session
from pairlock.transport.settings import LinkSettings

RunWork = Callable[[Work], Awaitable[None]]


@attrs.define(kw_only=True)
class Site:
    side: Side
    settings: Settings
    link_settings: LinkSettings
    reader: DetectorReader
    heartbeat: Heartbeat
    journal: Journal
    records: trio.MemorySendChannel[Record]
    run_work: RunWork
    on_events: Callable[[Side, int, int], None]
    events_over_link: int = 0

    @property
    def peer_side(self) -> Side:
        return "b" if self.side == "a" else "a"

    @property
    def ships(self) -> bool:
        return self.link_settings.shipper == self.side

    def own_indices(self, matches: Matches) -> Ints:
        return matches.index_a if self.side == "a" else matches.index_b

    async def deliver(self, session: Session, matches: Matches, history: History) -> None:
        """Both nodes make their pairs here, from the same message, which is why their lists agree."""
        self.journal.count("pairs_withheld", matches.withheld)
        if not matches.index_a.size:
            return
        times_ps, detectors = history.claim(self.own_indices(matches))
        await self.records.send(
            PairBlock(
                session=session.number,
                index_a=matches.index_a,
                index_b=matches.index_b,
                times_ps=times_ps,
                detectors=detectors,
                residual_ps=matches.residual_ps,
            )
        )
