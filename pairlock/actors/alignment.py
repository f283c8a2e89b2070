"""Where to centre the search, before a single pair has been seen."""

from pairlock.actors.journal import Journal
from pairlock.actors.source import Extent
from pairlock.common.units import PS_PER_S
from pairlock.sync.placement import Placement, wraps_apart_ps
from pairlock.sync.settings import Settings, Side
from pairlock.sync.states import State
from pairlock.sync.synchronizer import Synchronizer
from pairlock.transport.heartbeat import Heartbeat

# Allows for the two taggers delivering their blocks unequally late, even if max_offset is small.
_LATENCY_PS = PS_PER_S // 20


async def align_recordings(a: Extent, b: Extent, settings: Settings, journal: Journal) -> int:
    """Their own times if those overlap, and otherwise their starts. Asks each `reaches` at most once."""
    period_ps = a.wrap_period_ps if a.wrap_period_ps == b.wrap_period_ps else None
    wraps_ps = wraps_apart_ps(a.first_ps, b.first_ps, period_ps, settings.offset_ps)
    placement = Placement.of(a.first_ps, b.first_ps, settings, wraps_ps)
    if placement.overlap_test:
        side, time_ps = placement.overlap_test
        if not await (a if side == "a" else b).reaches(time_ps):
            journal.note("aligned", placement.aligned_note)
            return placement.starts_offset_ps
    return placement.own_offset_ps


class LiveAlignment:
    """Keeps the search centred on what the pings say, as two live counters drift apart."""

    def __init__(self, side: Side, heartbeat: Heartbeat, settings: Settings) -> None:
        self.is_known = False
        self._told_ps: int | None = None
        self._sign = 1 if side == "a" else -1
        self._heartbeat = heartbeat
        self._settings = settings

    def update(self, synchronizer: Synchronizer) -> None:
        if synchronizer.state is State.TRACK:
            # It is not listening now, and must be told again if it loses its lock: a counter may have jumped.
            self._told_ps = None
            return
        if (gross := self._heartbeat.gross_offset()) is None:
            return
        offset_ps = self._sign * gross.peer_ahead_ps
        tolerance_ps = self._settings.max_offset_ps // 4 + gross.margin_ps + _LATENCY_PS
        if self._told_ps is None or abs(offset_ps - self._told_ps) > tolerance_ps:
            self.is_known, self._told_ps = True, offset_ps
            synchronizer.expect_offset(offset_ps, gross.margin_ps + _LATENCY_PS)
