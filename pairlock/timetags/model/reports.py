"""What a live source says about its tagger, in order with its blocks."""

import attrs

from pairlock.timetags.block import EventBlock


@attrs.frozen
class TaggerAbsent:
    """Nothing delivers clicks, and the source keeps trying. It comes again if the cause changes."""

    cause: str


@attrs.frozen
class TaggerBack:
    """Comes just before the first block after an absence."""


@attrs.frozen
class CounterRestarted:
    """The times after this are on a new time line, and may be earlier. Indices count on."""

    cause: str


SourceItem = EventBlock | TaggerAbsent | TaggerBack | CounterRestarted
