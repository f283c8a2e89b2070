"""The fine-fit state."""

from collections.abc import Callable

from pairlock.sync.search.candidate import Candidate, Rejected
from pairlock.sync.search.outcome import Lock


def fine_fit(candidate: Candidate, cancelled: Callable[[], bool]) -> Lock | Rejected:
    return Rejected("the search was cancelled") if cancelled() else candidate.lock
