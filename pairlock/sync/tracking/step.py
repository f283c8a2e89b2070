"""Where the tracker looks next."""

from collections.abc import Iterator

import attrs

from pairlock.sync.model import ClockModel
from pairlock.sync.tracking.followed_peak import PeakGate

# Peaks are looked up together while the gap between them holds so few clicks, and all of them not too many.
_GAP_CLICKS, _GROUP_CLICKS = 0.1, 4.0


@attrs.frozen(kw_only=True, eq=False)
class TrackingStep:
    """Going backwards, start_ps is the later time."""

    start_ps: int
    stop_ps: int
    cells: int
    model: ClockModel
    """The predicted path."""
    sigma_ps: float
    """Its error at the far end."""
    gates: list[PeakGate]
    """By rising delay."""
    beyond_ps: int
    """How far beyond the path B's clicks must have come, for these peaks and any that may yet be found."""

    @property
    def middle_ps(self) -> int:
        return (self.start_ps + self.stop_ps) // 2

    @property
    def range_a_ps(self) -> tuple[int, int]:
        return min(self.start_ps, self.stop_ps), max(self.start_ps, self.stop_ps)

    @property
    def range_b_ps(self) -> tuple[int, int]:
        low_ps, high_ps = map(self.model.a_to_b, self.range_a_ps)
        return low_ps + min(self.gates[0].low_ps, 0), high_ps + max(self.gates[-1].high_ps, 0)

    def needed_b_ps(self, stop_ps: int) -> int:
        """How far B must be complete, for a step that ends there."""
        return self.model.a_to_b(stop_ps) + self.beyond_ps

    def groups(self, clicks_per_ps: float) -> Iterator[list[PeakGate]]:
        group = self.gates[:1]
        for gate in self.gates[1:]:
            gap_ps, whole_ps = gate.low_ps - group[-1].high_ps, gate.high_ps - group[0].low_ps
            if gap_ps * clicks_per_ps > _GAP_CLICKS or whole_ps * clicks_per_ps > _GROUP_CLICKS:
                yield group
                group = []
            group.append(gate)
        yield group
