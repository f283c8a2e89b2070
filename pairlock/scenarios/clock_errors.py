"""Holds the clock rows of a run folder against the truth, on whichever peak the nodes chose."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.runfolder.reader import Rows, RunFolder
from pairlock.scenarios.faults import NAMES, SIDES, Name
from pairlock.scenarios.scenario import Nodes
from pairlock.simulation import Simulation
from pairlock.sync.states import State

_CELLS_AT_ONCE = 10**6
_HALF_BASELINE_PS = 10**11


class OffsetErrors(NamedTuple):
    offset_ps: Ints
    frequency: Floats
    peaks: Ints
    """Which true peak each offset is nearest to."""
    peak_delays_ps: Ints
    """A row for each true peak."""
    t_a_ps: Ints
    true_offset_ps: Ints
    """Free of the peaks' delays, for counters as they then stood. `t_a_ps` is as if A's was never reset."""


class TrueClocks:
    """The simulation's truth as the nodes can know it: through their counters and uncorrected detectors."""

    def __init__(
        self, truth: Simulation, nodes: Nodes, set_backs_a_ps: Iterable[int], set_backs_b_ps: Iterable[int]
    ) -> None:
        self.truth = truth
        self._set_backs_ps = np.array(list(itertools.product(set_backs_a_ps, set_backs_b_ps)), np.int64)
        left_a_ps, left_b_ps = (self._uncorrected_ps(nodes, name) for name in NAMES)
        self._detector_pairs_ps = {0} | {b_ps - a_ps for a_ps in left_a_ps for b_ps in left_b_ps}
        self.possible_peaks = len(
            truth.possible_delays_ps(np.array([truth.reading_ps("a", 0)]), also_ps=self._detector_pairs_ps)
        )
        experiment = truth.experiment
        self.peak_sigma_ps = math.hypot(experiment.alice.jitter_ps, experiment.bob.jitter_ps)

    def errors(self, t_a_ps: Ints, offset_ps: Ints, frequency: Floats) -> OffsetErrors:
        """Of estimates from one session, and so from between two resets."""
        set_back_a_ps, set_back_b_ps = self._counters_at(int(t_a_ps[0]), int(offset_ps[0]))
        t_a_ps = t_a_ps + set_back_a_ps
        true_offset_ps = self.truth.offset_ps(t_a_ps) + (set_back_a_ps - set_back_b_ps)
        earlier_ps, delays_ps, later_ps = (
            self.truth.possible_delays_ps(t_a_ps + shift_ps, also_ps=self._detector_pairs_ps)
            for shift_ps in (-_HALF_BASELINE_PS, 0, _HALF_BASELINE_PS)
        )
        misses_ps = offset_ps - true_offset_ps - delays_ps
        nearest = np.abs(misses_ps).argmin(axis=0), np.arange(t_a_ps.size)
        true_frequency = self.truth.frequency(t_a_ps) + (later_ps - earlier_ps)[nearest] / (
            2 * _HALF_BASELINE_PS
        )
        return OffsetErrors(
            misses_ps[nearest], frequency - true_frequency, nearest[0], delays_ps, t_a_ps, true_offset_ps
        )

    def _counters_at(self, t_a_ps: int, offset_ps: int) -> tuple[int, int]:
        """A reset moves a counter by far more than any error, so the estimate tells which it follows."""
        a_ps, b_ps = self._set_backs_ps.T
        first_ps, last_ps = (
            self.truth.reading_ps("a", t_ps) for t_ps in (0, self.truth.experiment.duration_ps)
        )
        true_offsets_ps = self.truth.offset_ps(np.clip(t_a_ps + a_ps, first_ps, last_ps)) + a_ps - b_ps
        nearest = np.abs(true_offsets_ps - offset_ps).argmin()
        return int(a_ps[nearest]), int(b_ps[nearest])

    def _uncorrected_ps(self, nodes: Nodes, name: Name) -> set[int]:
        site, configured_ps = self.truth.experiment.site(SIDES[name]), nodes.script(name).delays_ps
        return {
            delay_ps - (0 if configured_ps == "auto" else configured_ps.get(detector, 0))
            for detector, delay_ps in enumerate(site.detector_delays_ps, 1)
        }


class ClockErrors:
    def __init__(self, clocks: TrueClocks) -> None:
        self.largest_ps: int | None = None
        self.hops = 0
        self._clocks = clocks
        self._squares: defaultdict[str, float] = defaultdict(float)
        self._counts: Counter[str] = Counter()

    def add(self, folder: RunFolder) -> None:
        locks = Counter(event.get("session") or 0 for event in folder.events() if event["event"] == "lock")
        hops = 0
        for session in folder.sessions():
            moves, latest = 0, None
            for rows in _tracked(folder, session, _CELLS_AT_ONCE // self._clocks.possible_peaks):
                errors = self._clocks.errors(rows["t_a_ps"], rows["offset_ps"], rows["frequency"])
                self._add_rows(rows, errors)
                before = np.concatenate(([errors.peaks[0] if latest is None else latest], errors.peaks[:-1]))
                columns, latest = np.arange(rows.size), errors.peaks[-1]
                steps_ps = (
                    errors.peak_delays_ps[errors.peaks, columns] - errors.peak_delays_ps[before, columns]
                )
                # True peaks that overlap are one peak to the nodes.
                moves += int(np.sum(np.abs(steps_ps) > 5 * self._clocks.peak_sigma_ps))
            hops += max(moves - max(locks[session] - 1, 0), 0)
        self.hops = max(self.hops, hops)

    def rms(self, name: str) -> float | None:
        return math.sqrt(self._squares[name] / self._counts[name]) if self._counts[name] else None

    def _add_rows(self, rows: Rows, errors: OffsetErrors) -> None:
        self.largest_ps = max(self.largest_ps or 0, int(np.abs(errors.offset_ps).max()))
        misses = {
            "offset": errors.offset_ps.astype(float),
            "frequency": errors.frequency,
            "pull": errors.offset_ps / rows["sigma_ps"],
        }
        truth = self._clocks.truth
        if truth.experiment.light.two_way and "path_delay_ps" in (rows.dtype.names or ()):
            known = np.isfinite(rows["path_delay_ps"])
            misses["clock_offset"] = (rows["clock_offset_ps"] - errors.true_offset_ps)[known].astype(float)
            misses["path_delay"] = (rows["path_delay_ps"] - truth.path_delay_ps(errors.t_a_ps))[known]
        for name, values in misses.items():
            self._squares[name] += float(np.sum(values**2))
            self._counts[name] += values.size


def _tracked(folder: RunFolder, session: int, at_once: int) -> Iterator[Rows]:
    for chunk in folder.clock_chunks(session):
        rows = chunk[chunk["state"] == State.TRACK]
        for start in range(0, rows.size, at_once):
            yield rows[start : start + at_once]
