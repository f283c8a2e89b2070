"""What a node reads its clicks from."""

from collections.abc import AsyncIterable, Awaitable, Callable

import attrs

from pairlock.timetags.block import EventBlock
from pairlock.timetags.model.reports import CounterRestarted, TaggerAbsent, TaggerBack

MAX_LATENESS_S = 10
"""A tagger may hand its clicks over this late."""


@attrs.frozen(kw_only=True)
class Extent:
    """Where a recording lies in time."""

    first_ps: int
    wrap_period_ps: int | None
    reaches: Callable[[int], Awaitable[bool]]
    """Whether it lasts until a given time. Finding out may mean reading that far."""


@attrs.frozen(kw_only=True)
class SourceTraits:
    """What the synchronizer knows of a source."""

    live: bool
    can_wait: bool
    first_ps: int | None = None
    """Where a recording starts."""
    wrap_period_ps: int | None = None


@attrs.frozen
class Source:
    blocks: AsyncIterable[TaggerAbsent | TaggerBack | CounterRestarted | EventBlock]
    """Each block is copied, so a source may use its arrays again."""
    live: bool
    """Its newest time is now, so that two counters can be compared over the link."""
    can_wait: bool = attrs.Factory(lambda self: not self.live, takes_self=True)
    """It loses nothing when it is not read. Otherwise, past the buffer, the oldest clicks are shed."""
    extent: Extent | None = attrs.field(default=None, kw_only=True)
    assumptions: Callable[[], tuple[str, ...]] = attrs.field(default=tuple, kw_only=True)
    """What was assumed about the data so far, such as its unit."""

    @property
    def traits(self) -> SourceTraits:
        return SourceTraits(
            live=self.live,
            can_wait=self.can_wait,
            first_ps=self.extent.first_ps if self.extent else None,
            wrap_period_ps=self.extent.wrap_period_ps if self.extent else None,
        )
