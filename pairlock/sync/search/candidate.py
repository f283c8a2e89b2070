"""What passes from one state of the search to the next."""

import attrs

from pairlock.sync.search.outcome import Lock


@attrs.frozen
class Candidate:
    reason: str
    lock: Lock


@attrs.frozen
class Rejected:
    reason: str
