"""Where to centre the search when both sides are finished recordings."""

import attrs

from pairlock.common.units import format_duration
from pairlock.sync.settings import Settings, Side


def wraps_apart_ps(first_a_ps: int, first_b_ps: int, wrap_period_ps: int | None, hint_ps: int) -> int:
    """What B's start is ahead by only because one counter had wrapped already: a whole number of periods."""
    if not wrap_period_ps:
        return 0
    return round((first_b_ps - first_a_ps - hint_ps) / wrap_period_ps) * wrap_period_ps


@attrs.frozen
class Placement:
    """Recordings are searched on their own times if those overlap, and otherwise from their starts."""

    first_a_ps: int
    first_b_ps: int
    own_offset_ps: int
    overlap_test: tuple[Side, int] | None
    """They overlap if this side's data reaches this time. None if there is nothing to decide."""

    @classmethod
    def of(cls, first_a_ps: int, first_b_ps: int, settings: Settings, wraps_ps: int = 0) -> "Placement":
        offset_ps = settings.offset_ps + wraps_ps
        late_b_ps = first_b_ps - first_a_ps - offset_ps
        if settings.offset_ps or abs(late_b_ps) <= settings.max_offset_ps:
            return cls(first_a_ps, first_b_ps, offset_ps, None)
        if late_b_ps > 0:
            return cls(first_a_ps, first_b_ps, offset_ps, ("a", first_b_ps - offset_ps))
        return cls(first_a_ps, first_b_ps, offset_ps, ("b", first_a_ps + offset_ps))

    @property
    def starts_offset_ps(self) -> int:
        return self.first_b_ps - self.first_a_ps

    @property
    def aligned_note(self) -> str:
        apart = format_duration(self.starts_offset_ps, 9)
        return f"the recordings' times do not overlap, so their starts were aligned: B less A is {apart}"
