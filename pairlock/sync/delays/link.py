"""Learns both sides' delays from pairs whose two detectors are known, as with two recordings."""

from collections.abc import Mapping

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.sync.delays.fit import fit_delays
from pairlock.sync.delays.learner import FEWEST_PAIRS, SAMPLE_PAIRS, SIGNS, summits_by_label
from pairlock.sync.delays.lining_up import Shifts, line_up, line_up_both
from pairlock.sync.delays.side import Detectors, SideDelays, anchor_ps, by_detector
from pairlock.sync.delays.summits import smoothed
from pairlock.sync.settings import SIDES, Side

_FEWEST_PAIRS_IN_A_CELL = 10


@attrs.frozen(kw_only=True)
class CellDelay:
    """Where the highest peak of one pair of detectors lies, from the offset."""

    detector_a: int
    detector_b: int
    delay_ps: int
    sigma_ps: float
    pairs: int


@attrs.frozen
class LinkDelays:
    """All empty if the pairs do not settle the delays."""

    sides: Mapping[Side, SideDelays] = attrs.Factory(lambda: dict.fromkeys(SIDES, SideDelays()))
    table: tuple[CellDelay, ...] = ()
    anchor_ps: float = 0.0
    """What the delays add to the reference peak."""

    def to_apply(self) -> dict[Side, dict[int, int]] | None:
        """Corrections that leave the offset where it is, if any are worth making."""
        if not any(delays.differ() for delays in self.sides.values()):
            return None
        return {
            side: {n: round(late - (side == "b") * self.anchor_ps) for n, late in delays.late_ps.items()}
            for side, delays in self.sides.items()
        }


def learn_link(
    detector_a: Detectors, detector_b: Detectors, residual_ps: Floats | Ints, peak_ps: Ints
) -> LinkDelays:
    """From the first `SAMPLE_PAIRS` pairs."""
    detectors: dict[Side, Detectors] = {"a": detector_a[:SAMPLE_PAIRS], "b": detector_b[:SAMPLE_PAIRS]}
    residual_ps, peak_ps = np.asarray(residual_ps[:SAMPLE_PAIRS], np.float64), peak_ps[:SAMPLE_PAIRS]
    if residual_ps.size < FEWEST_PAIRS:
        return LinkDelays()
    cells, labels = np.unique(256 * detectors["a"].astype(np.intp) + detectors["b"], return_inverse=True)
    late_ps, width_ps = smoothed(peak_ps + residual_ps, residual_ps, labels)
    summits = summits_by_label(late_ps, labels, width_ps)
    by_cell = {divmod(int(cells[label]), 256): each for label, each in summits.items()}
    rough = line_up_both(by_cell, width_ps) or _line_up_in_turn(detectors, late_ps, width_ps)
    if rough is None:
        return LinkDelays()
    sides = [(SIGNS[side], detectors[side], shifts) for side, shifts in zip(SIDES, rough, strict=True)]
    if (fit := fit_delays(late_ps, labels, summits, width_ps, sides)) is None:
        return LinkDelays()
    a, b = fit.sides
    table = tuple(
        CellDelay(
            detector_a=int(cells[label]) // 256,
            detector_b=int(cells[label]) % 256,
            delay_ps=round(delay_ps),
            sigma_ps=sigma_ps,
            pairs=round(pairs),
        )
        for label, (delay_ps, sigma_ps, pairs) in fit.groups.items()
        if summits[label].place_ps.size and pairs >= _FEWEST_PAIRS_IN_A_CELL and sigma_ps < width_ps / 3
    )
    if not _joins_all(table, len(a.late_ps) + len(b.late_ps)):
        return LinkDelays()
    moved_ps = b.of(detectors["b"]) - a.of(detectors["a"])
    return LinkDelays(
        {"a": a, "b": b},
        table,
        anchor_ps(moved_ps, residual_ps, fit.is_in_a_peak & (peak_ps == 0)),
    )


def _line_up_in_turn(
    detectors: Mapping[Side, Detectors], late_ps: Floats, width_ps: float
) -> tuple[Shifts, Shifts] | None:
    """Each side by itself. What interferes in one pair of detectors cancels over the other side's."""
    shifts: dict[Side, Shifts | None] = dict.fromkeys(SIDES)
    for side, other in (SIDES, SIDES[::-1]) * 2:
        own_ps = SIGNS[side] * late_ps + by_detector(shifts[other] or {}, detectors[other])
        lined_up = line_up(summits_by_label(own_ps, detectors[side].astype(np.intp), width_ps), width_ps)
        shifts[side] = None if lined_up.is_ambiguous else lined_up.shifts_ps
    return (shifts["a"], shifts["b"]) if shifts["a"] and shifts["b"] else None


def _joins_all(table: tuple[CellDelay, ...], detectors: int) -> bool:
    """Whether clear peaks lead from every detector to every other. If not, a delay may be either side's."""
    links = [{("a", cell.detector_a), ("b", cell.detector_b)} for cell in table]
    reached = links[0] if links else set()
    for _ in range(detectors):
        reached = reached.union(*(link for link in links if link & reached))
    return len(reached) == detectors
