"""From records as written to blocks of photon events in time order."""

from collections.abc import Iterator

import numpy as np

from pairlock.common.errors import InputError
from pairlock.timetags.block import NO_MARKERS, EventBlock
from pairlock.timetags.model.records import (
    BLANK,
    DISORDER_PS,
    DUMMY,
    MARKER,
    NO_RECORDS,
    UNSELECTED,
    Records,
    join,
)
from pairlock.timetags.model.reports import CounterRestarted
from pairlock.timetags.model.tally import Tally
from pairlock.timetags.ordering.timeline import Pace, Timeline

MAX_HELD = 2**22
"""Events held back for sorting. Only a stuck counter or a wrong unit puts so many into 10 ms."""

Sequenced = EventBlock | CounterRestarted


class Sequencer:
    def __init__(self, wrap_period_ps: int | None, tally: Tally, pace: Pace) -> None:
        self._timeline = Timeline(wrap_period_ps, tally, pace)
        self._counts = tally.counts
        self._live = pace.live
        self._held = NO_RECORDS
        self._markers_ps = NO_MARKERS
        self._previous_ps: int | None = None
        self._complete_ps: int | None = None
        self._next_index = 0

    def push(self, records: Records, *, final: bool = False) -> Iterator[Sequenced]:
        records = self._timekeepers(records)
        while True:
            placed = self._timeline.place(records, final=final)
            cause = self._timeline.ended_by
            yield from self._release(placed, final=final or cause is not None)
            if cause is None:
                return
            yield CounterRestarted(cause)
            self._timeline.begin_afresh()
            records, self._previous_ps, self._complete_ps = NO_RECORDS, None, None

    def _release(self, placed: Records, *, final: bool) -> Iterator[EventBlock]:
        latest_ps = self._timeline.latest_ps
        if latest_ps is None:
            return
        if not placed.all_photons:
            pulses_ps = placed.times_ps[placed.detectors == MARKER]
            if pulses_ps.size:
                self._markers_ps = np.sort(np.concatenate((self._markers_ps, pulses_ps)))
            placed = placed.where(placed.is_photon)
        self._hold(placed)
        complete_ps = latest_ps + 1 if final else latest_ps - DISORDER_PS
        count = int(np.searchsorted(self._held.times_ps, complete_ps))
        pulses = int(np.searchsorted(self._markers_ps, complete_ps)) if self._markers_ps.size else 0
        if len(self._held) - count + self._markers_ps.size - pulses > MAX_HELD:
            raise InputError(f"more than {MAX_HELD} events lie within 10 ms; is the unit right?")
        if complete_ps != self._complete_ps:
            self._complete_ps = complete_ps
            ready, self._held = self._held[:count], self._held[count:]
            markers_ps, self._markers_ps = self._markers_ps[:pulses], self._markers_ps[pulses:]
            first_index, self._next_index = self._next_index, self._next_index + count
            self._counts.events += count
            self._counts.markers += pulses
            yield EventBlock(ready.times_ps, ready.detectors, first_index, complete_ps, markers_ps=markers_ps)

    def _timekeepers(self, records: Records) -> Records:
        """Count what is no wanted photon, and keep as much of it as tells the time."""
        if records.all_photons:
            return records
        is_unselected = records.detectors == UNSELECTED
        is_useless = records.detectors == BLANK
        self._counts.unselected += int(np.count_nonzero(is_unselected))
        self._counts.dummies += int(np.count_nonzero(is_useless | (records.detectors == DUMMY)))
        # Live, other channels move time on while the selected ones are dark. In a file they may
        # be listed one after another, and so tell nothing.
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
