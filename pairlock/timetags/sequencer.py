"""From records as written to blocks of photon events in time order."""

from collections.abc import Iterator

import numpy as np

from pairlock.common.errors import InputError
from pairlock.timetags.block import EventBlock
from pairlock.timetags.records import BLANK, NO_RECORDS, UNSELECTED, Records, join
from pairlock.timetags.tally import Tally
from pairlock.timetags.timeline import DISORDER_PS, Timeline

MAX_HELD = 2**22
"""Events held back for sorting. Only a stuck counter or a wrong unit puts so many into 10 ms."""


class Sequencer:
    def __init__(self, wrap_period_ps: int | None, tally: Tally, *, live: bool) -> None:
        self._timeline = Timeline(wrap_period_ps, tally)
        self._counts = tally.counts
        self._live = live
        self._held = NO_RECORDS
        self._previous_ps: int | None = None
        self._complete_ps: int | None = None
        self._next_index = 0

    def push(self, records: Records, *, final: bool = False) -> Iterator[EventBlock]:
        placed = self._timeline.place(self._timekeepers(records), final=final)
        latest_ps = self._timeline.latest_ps
        if latest_ps is None:
            return
        self._hold(placed if placed.all_photons else placed.where(placed.is_photon))
        complete_ps = latest_ps + 1 if final else latest_ps - DISORDER_PS
        count = int(np.searchsorted(self._held.times_ps, complete_ps))
        if len(self._held) - count > MAX_HELD:
            raise InputError(f"more than {MAX_HELD} events lie within 10 ms; is the unit right?")
        if complete_ps != self._complete_ps:
            self._complete_ps = complete_ps
            ready, self._held = self._held[:count], self._held[count:]
            self._next_index += count
            self._counts.events += count
            yield EventBlock(ready.times_ps, ready.detectors, self._next_index - count, complete_ps)

    def _timekeepers(self, records: Records) -> Records:
        """Count what is no wanted photon, and keep as much of it as tells the time."""
        if records.all_photons:
            return records
        is_unselected = records.detectors == UNSELECTED
        unselected = int(np.count_nonzero(is_unselected))
        self._counts.unselected += unselected
        self._counts.dummies += len(records) - records.count_photons() - unselected
        # Live, other channels move time on while the selected ones are dark. In a file they may
        # be listed one after another, and so tell nothing.
        is_useless = records.detectors == BLANK
        if not self._live:
            is_useless |= is_unselected
        return records.where(~is_useless) if is_useless.any() else records

    def _hold(self, photons: Records) -> None:
        if not len(photons):
            return
        times_ps = photons.times_ps
        steps_back = int(np.count_nonzero(times_ps[1:] < times_ps[:-1]))
        overlaps = len(self._held) and times_ps[0] < self._held.times_ps[-1]
        self._counts.backward_steps += steps_back
        self._counts.backward_steps += self._previous_ps is not None and int(times_ps[0]) < self._previous_ps
        self._previous_ps = int(times_ps[-1])
        self._held = join(self._held, photons)
        if steps_back or overlaps:
            self._held = self._held[np.argsort(self._held.times_ps, kind="stable")]
