"""Brings the epochs of two folders to a synchronizer as they appear."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

from pairlock.common.arrays import Ints
from pairlock.qcrypto.epoch_folder import EPOCH_S, Epoch
from pairlock.sync.results import Result
from pairlock.sync.settings import SIDES, Side
from pairlock.sync.states import State
from pairlock.sync.synchronizer import Synchronizer
from pairlock.sync.work import Work
from pairlock.timetags.formats.epochs import EPOCH_PS

POLL_S = 0.05


class EpochSupply(Protocol):
    def take(self) -> Epoch | None: ...


class Feeder:
    """Time is zero at the start of the folders' origin. `times_of` picks the clicks of an epoch to use."""

    def __init__(
        self,
        synchronizer: Synchronizer,
        supplies: Mapping[Side, EpochSupply],
        times_of: Callable[[Side, Epoch], Ints],
    ) -> None:
        self._synchronizer, self._supplies, self._times_of = synchronizer, dict(supplies), times_of
        self._fed_s = dict.fromkeys(SIDES, time.monotonic())
        self._misses_s: dict[Side, tuple[float, float]] = {}
        """The first and the latest look in a row that found no epoch."""
        self.has_moved = False
        """Whether the last step did anything."""

    def finish(self, side: Side) -> None:
        if self._supplies.pop(side, None):
            self._synchronizer.finish(side)

    def starved_s(self, side: Side) -> float:
        """For how long a side that is needed has given nothing."""
        first_s, last_s = self._misses_s.get(side, (0.0, 0.0))
        return last_s - first_s if side in self._supplies else 0.0

    def step(self, give_up: Callable[[], bool]) -> Iterator[Result]:
        """Feed at most one epoch a side, and do what follows from it up to the end of one piece of work."""
        self.has_moved = False
        for side, supply in list(self._supplies.items()):
            first_miss_s, _ = self._misses_s.pop(side, (time.monotonic(), 0.0))
            if not self._is_due(side):
                continue
            if (epoch := supply.take()) is None:
                self._misses_s[side] = first_miss_s, time.monotonic()
                continue
            start_ps = epoch.place * EPOCH_PS
            times_ps = self._times_of(side, epoch) + start_ps
            self._synchronizer.feed(side, times_ps, complete_ps=start_ps + EPOCH_PS)
            self._fed_s[side], self.has_moved = time.monotonic(), True
        while results := self._synchronizer.poll():
            self.has_moved = True
            yield from (result for result in results if not isinstance(result, Work))
            if work := next((result for result in results if isinstance(result, Work)), None):
                work.run(give_up)
                return

    def _is_due(self, side: Side) -> bool:
        """A long search must not keep out the later epochs, which may be the ones that lock."""
        is_searching = self._synchronizer.state is not State.TRACK
        return self._synchronizer.wants(side) or (
            is_searching and time.monotonic() > self._fed_s[side] + EPOCH_S / 2
        )
