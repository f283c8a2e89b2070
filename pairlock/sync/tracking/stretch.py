"""The candidate pairs of one step of the tracker, and what they say about the offset."""

import itertools
from collections.abc import Iterator

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.tracking.followed_peak import FollowedPeak, PeakGate
from pairlock.sync.tracking.matching import Events, neighbours
from pairlock.sync.tracking.measurements import CellOffsets
from pairlock.sync.tracking.peak_candidates import CellGrid, Combinations, PeakCandidates
from pairlock.sync.tracking.smoother import Smoother
from pairlock.sync.tracking.step import TrackingStep


class Stretch:
    """Candidates and cells stand in the order of travel."""

    def __init__(
        self, step: TrackingStep, a: EventBuffer, b: EventBuffer, *, usual_per_s: float, period_ps: float
    ) -> None:
        self.step = step
        self.seconds = abs(step.stop_ps - step.start_ps) / PS_PER_S
        self._direction = 1 if step.stop_ps > step.start_ps else -1
        events_a, events_b = Events.between(a, *step.range_a_ps), Events.between(b, *step.range_b_ps)

        cell_ps = -(-abs(step.stop_ps - step.start_ps) // step.cells)
        edges_ps = step.start_ps + self._direction * cell_ps * np.arange(step.cells + 1)
        before_a = events_a.times_ps.searchsorted(edges_ps)
        before_b = events_b.times_ps.searchsorted(step.model.a_to_b(edges_ps))
        product = (before_a[1:] - before_a[:-1]) * (before_b[1:] - before_b[:-1])
        self._grid = CellGrid(
            step.start_ps, cell_ps, step.model.offset_ps, np.maximum(product, 0.5) / cell_ps
        )
        self.predicted_per_ps = float(self._grid.predicted_per_ps.sum())
        """Accidentals per picosecond of delay, from the singles."""
        clicks_a, clicks_b = events_a.times_ps.size, abs(int(before_b[-1] - before_b[0]))
        self.events = clicks_a + clicks_b
        self.singles_a_per_s, self.singles_b_per_s = clicks_a / self.seconds, clicks_b / self.seconds

        self._usual_pairs = usual_per_s * cell_ps / PS_PER_S
        self.parts: dict[FollowedPeak, PeakCandidates] = {}
        self._gather(step, events_a, events_b, period_ps)

        nothing = np.zeros(step.cells)
        self.cells = CellOffsets(
            times_ps=edges_ps[:-1] + self._direction * (cell_ps // 2),
            base_ps=self._grid.base_ps,
            offsets_ps=nothing,
            weights=nothing,
            evidence_nats=nothing,
        )
        self.fitting_nats: Floats = nothing
        # Set by `total`.
        self.coincidences_ps = self.strays_ps = edges_ps[:0]
        self.pairs_per_s = self.accidentals_per_s = self.stray_accidentals_per_s = 0.0

    @property
    def candidates(self) -> int:
        return sum(part.found.t_a_ps.size for part in self.parts.values())

    def add_peaks(self, gates: list[PeakGate], a: EventBuffer, b: EventBuffer, path: Smoother) -> None:
        """Gather the pairs of peaks that were found after the stretch had been fitted."""
        step = attrs.evolve(self.step, gates=gates)
        events = Events.between(a, *step.range_a_ps), Events.between(b, *step.range_b_ps)
        self._gather(step, *events, gates[0].peak.learner.period_ps)
        for gate in gates:
            self.parts[gate.peak].count(path)

    def measure(self, path: Smoother, blur_ps2: float) -> bool:
        """One step of Fisher scoring, over all peaks. Says whether the blur made any of them look wider."""
        sums, is_rough = [], False
        for peak, part in self.parts.items():
            profile = peak.learner.shape.profile(blur_ps2)
            rough = profile is not peak.learner.shape.profile()
            sums.append(part.measure(path, profile, rough=rough))
            is_rough |= rough
        score, weights, evidence_nats = sums[0] if len(sums) == 1 else np.sum(sums, axis=0)
        times_ps, base_ps = self.cells.times_ps, self._grid.base_ps
        self.cells = CellOffsets(
            times_ps=times_ps,
            base_ps=base_ps,
            offsets_ps=path.offsets_ps(times_ps, base_ps) + score / (weights + 1e-200),
            weights=weights,
            evidence_nats=evidence_nats,
        )
        return is_rough

    def count(self, path: Smoother) -> None:
        for part in self.parts.values():
            part.count(path)

    def total(self) -> None:
        """Sum the counts of the peaks that are lit."""
        for peak, part in self.parts.items():
            part.was_lit = peak.is_lit
        lit = [part for part in self.parts.values() if part.was_lit] or [*self.parts.values()]
        self.coincidences_ps = self._in_order([part.coincidences_ps for part in lit])
        self.strays_ps = self._in_order([part.strays_ps for part in lit])
        self.accidentals_per_s = sum(part.accidentals for part in lit) / self.seconds
        self.stray_accidentals_per_s = sum(part.stray_accidentals for part in lit) / self.seconds
        self.pairs_per_s = self.coincidences_ps.size / self.seconds - self.accidentals_per_s

    def _in_order(self, times_ps: list[Ints]) -> Ints:
        return times_ps[0] if len(times_ps) == 1 else np.sort(np.concatenate(times_ps))[:: self._direction]

    def _gather(self, step: TrackingStep, a: Events, b: Events, period_ps: float) -> None:
        for gate, found in self._combinations(step, a, b, 0):
            usual_pairs = gate.peak.usual_share * self._usual_pairs
            self.parts[gate.peak] = PeakCandidates(gate, found, self._grid, usual_pairs)
        length_ps = self.seconds * PS_PER_S
        if 2 * period_ps < length_ps and 2 * (shift_ps := self._empty_tooth_ps(period_ps)) < length_ps:
            for by_ps in (-shift_ps, shift_ps):
                for gate, found in self._combinations(step, a, b, by_ps):
                    self.parts[gate.peak].add_tooth(found, 1 - shift_ps / length_ps)

    def _empty_tooth_ps(self, period_ps: float) -> int:
        """The fewest periods that take no peak onto another, as one does where time bins match the pump."""
        gates = self.step.gates
        centres_ps = np.array([gate.line.at(self.step.start_ps) for gate in gates])
        apart_ps = (centres_ps[:, None] - centres_ps).ravel()
        near_ps = min(period_ps / 2, max(gate.peak.reach_ps for gate in gates))
        shifts_ps = (periods * period_ps for periods in itertools.count(1))
        return round(next(shift_ps for shift_ps in shifts_ps if np.abs(apart_ps - shift_ps).min() > near_ps))

    def _combinations(
        self, step: TrackingStep, a: Events, b: Events, shift_ps: int
    ) -> Iterator[tuple[PeakGate, Combinations]]:
        """Each gate's, as if A's clicks had come later by the shift."""
        a_ps, b_ps, first = a.times_ps, b.times_ps, 0
        if shift_ps:
            first, last = a_ps.searchsorted([edge_ps - shift_ps for edge_ps in step.range_a_ps]).tolist()
            a_ps = a_ps[first:last] + shift_ps
        for group in step.groups(max(a_ps.size, b_ps.size) / (self.seconds * PS_PER_S)):
            low_ps, high_ps = group[0].low_ps, max(gate.high_ps for gate in group)
            model = attrs.evolve(step.model, offset_ps=step.model.offset_ps + (low_ps + high_ps) // 2)
            within = neighbours(a_ps, b_ps, model, (high_ps - low_ps) // 2 + 1)
            in_a, in_b = (positions[:: self._direction] for positions in within)
            found = Combinations(a.indices(in_a + first), b.indices(in_b), a_ps[in_a], b_ps[in_b])
            if len(group) == 1:
                yield group[0], found
                continue
            delay_ps = found.t_b_ps - step.model.a_to_b(found.t_a_ps)
            for gate in group:
                own = np.flatnonzero((delay_ps >= gate.low_ps) & (delay_ps <= gate.high_ps))
                yield gate, Combinations(*(column[own] for column in found))
