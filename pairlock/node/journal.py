"""Counts the faults and losses that actors report, and logs them at a pace that a reader can follow."""

import logging
import re
from collections import Counter, deque

import attrs
import trio

from pairlock.actors.messages import Fault
from pairlock.actors.reports import Notice
from pairlock.sync.results import Dropped

# Of each kind, so that a flood of strangers can neither fill the log nor hide another fault.
_BURST = 20
_SECONDS_PER_LINE = 10.0
_MAX_PENDING = 1000
_MAX_REASONS = 100
# A loss that goes on and on is reported ever more seldom. Its count is always up to date.
_FIRST_GAP_REPORT_S = 10.0
_SLOWEST_GAP_REPORT_S = 600.0

_log = logging.getLogger("pairlock.node")


class _Allowance:
    def __init__(self) -> None:
        self.lines = float(_BURST)
        self.skipped = 0
        self._updated_s = trio.current_time()

    def spend(self) -> bool:
        now_s = trio.current_time()
        self.lines = min(self.lines + (now_s - self._updated_s) / _SECONDS_PER_LINE, _BURST)
        self._updated_s = now_s
        if self.lines < 1:
            self.skipped += 1
            return False
        self.lines -= 1
        return True


class Journal:
    def __init__(self) -> None:
        self.faults: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self._allowances: dict[str, _Allowance] = {}
        self._pending: deque[Fault] = deque(maxlen=_MAX_PENDING)
        self._gaps: dict[str, Dropped] = {}
        self._next_gap_report_s = trio.current_time()
        self._gap_pause_s = _FIRST_GAP_REPORT_S

    def notice(self, notice: Notice) -> None:
        kind, reason = notice.kind, notice.reason
        if notice.is_fault:
            self.faults[kind] += 1
        allowance = self._allowances.setdefault(kind, _Allowance())
        if not (reason and allowance.spend()):
            return
        if allowance.skipped:
            reason, allowance.skipped = f"{reason} ({allowance.skipped} more like it were not logged)", 0
        _log.log(notice.level, "%s", reason)
        self._pending.append(Fault(kind, reason))

    def count(self, name: str, count: int) -> str:
        name = re.sub(r"\W+", "_", name.lower()).strip("_")[:80]
        name = name if name in self.dropped or len(self.dropped) < _MAX_REASONS else "other"
        if count:
            self.dropped[name] += count
        return name

    def gap(self, gap: Dropped) -> None:
        """Gaps of one cause that come close together are reported as one, with their summed count."""
        if not gap.count:
            return
        name = self.count(f"events_{gap.side}_{gap.reason}", gap.count)
        earlier = self._gaps.get(name)
        self._gaps[name] = attrs.evolve(earlier, count=earlier.count + gap.count) if earlier else gap

    def take(self, *, final: bool = False) -> list[Fault | Dropped]:
        taken: list[Fault | Dropped] = [*self._pending]
        self._pending.clear()
        is_due = final or trio.current_time() >= self._next_gap_report_s
        if is_due and not self._gaps:
            self._gap_pause_s = _FIRST_GAP_REPORT_S
        elif is_due:
            self._next_gap_report_s = trio.current_time() + self._gap_pause_s
            self._gap_pause_s = min(2 * self._gap_pause_s, _SLOWEST_GAP_REPORT_S)
            for gap in self._gaps.values():
                side = gap.side.upper()
                _log.warning(
                    "dropped %d of %s's events from index %d: %s",
                    gap.count,
                    side,
                    gap.first_index,
                    gap.reason,
                )
            taken += self._gaps.values()
            self._gaps.clear()
        return taken
