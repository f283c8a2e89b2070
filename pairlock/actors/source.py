"""What a node reads its clicks from."""

from collections.abc import AsyncIterable, Awaitable, Callable

import attrs

from pairlock.timetags.block import EventBlock


@attrs.frozen(kw_only=True)
class Extent:
    """Where a recording lies in time."""

    first_ps: int
    wrap_period_ps: int | None
    reaches: Callable[[int], Awaitable[bool]]
    """Whether it lasts until a given time. Finding out may mean reading that far."""


@attrs.frozen
class Source:
    blocks: AsyncIterable[EventBlock]
    live: bool
    """Its newest time is now, so that two counters can be compared over the link."""
    can_wait: bool = attrs.Factory(lambda self: not self.live, takes_self=True)
    """It loses nothing when it is not read. Otherwise, past the buffer, the oldest clicks are shed."""
    extent: Extent | None = attrs.field(default=None, kw_only=True)
