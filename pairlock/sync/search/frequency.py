"""The frequency state."""

from collections.abc import Callable

from pairlock.sync.search.candidate import Candidate, Rejected


def find_frequency(candidate: Candidate, cancelled: Callable[[], bool]) -> Candidate | Rejected:
    return Rejected("the search was cancelled") if cancelled() else candidate
