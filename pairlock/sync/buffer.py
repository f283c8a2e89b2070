"""One side's recent click times."""

from collections import deque

import numpy as np

from pairlock.common.arrays import Ints


class EventBuffer:
    """Sorted times in chunks that are never written to, so that a search may read them from a thread."""

    def __init__(self) -> None:
        self._chunks: deque[Ints] = deque()
        self.first_ps: int | None = None
        """The time from which nothing has been discarded. None until the first event."""
        self.complete_ps: int | None = None
        """Every event before this time has arrived."""
        self.ended = False

    def append(self, times_ps: Ints) -> None:
        if times_ps.size:
            self._chunks.append(times_ps)
            self.first_ps = int(times_ps[0]) if self.first_ps is None else self.first_ps
            self.complete_ps = int(times_ps[-1])

    def pieces(self, start_ps: int, stop_ps: int) -> list[Ints]:
        """The times in [start_ps, stop_ps), as views: nothing is copied."""
        return [
            chunk[np.searchsorted(chunk, start_ps) : np.searchsorted(chunk, stop_ps)]
            for chunk in self._chunks
            if chunk[0] < stop_ps and chunk[-1] >= start_ps
        ]
