"""A whole short experiment in memory."""

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.simulation.experiment import Experiment
from pairlock.simulation.photons import UNPAIRED, Hits
from pairlock.simulation.stream import Simulation
from pairlock.sync.settings import Side

MAX_EVENTS = 100_000_000


@attrs.frozen(kw_only=True, eq=False)
class Recording:
    times_a_ps: Ints
    times_b_ps: Ints
    detectors_a: NDArray[np.uint8]
    detectors_b: NDArray[np.uint8]
    index_a: Ints
    index_b: Ints
    """The true pairs, by rising index_a."""
    truth: Simulation
    peak_ps: Ints = attrs.field(
        default=attrs.Factory(lambda self: np.zeros_like(self.index_a), takes_self=True)
    )
    """The delay of each true pair's peak from `truth.offset_ps`, in B's clock."""
    markers_a_ps: Ints = attrs.field(factory=lambda: np.empty(0, np.int64))
    markers_b_ps: Ints = attrs.field(factory=lambda: np.empty(0, np.int64))


def simulate(experiment: Experiment, seed: int = 0) -> Recording:
    singles_per_s = experiment.alice.singles_per_s + experiment.bob.singles_per_s
    if singles_per_s * experiment.duration_ps / PS_PER_S > MAX_EVENTS:
        raise InputError(f"more than {MAX_EVENTS} events would not fit in memory; use Simulation.blocks")
    simulation = Simulation(experiment, seed)
    (a, markers_a_ps), (b, markers_b_ps) = _whole(simulation, "a"), _whole(simulation, "b")
    paired_a, paired_b = np.flatnonzero(a.pair_ids != UNPAIRED), np.flatnonzero(b.pair_ids != UNPAIRED)
    _, in_a, in_b = np.intersect1d(a.pair_ids[paired_a], b.pair_ids[paired_b], True, return_indices=True)
    order = np.argsort(in_a)
    index_a = paired_a[in_a[order]]
    return Recording(
        times_a_ps=a.times_ps,
        times_b_ps=b.times_ps,
        detectors_a=a.detectors,
        detectors_b=b.detectors,
        index_a=index_a,
        index_b=paired_b[in_b[order]],
        truth=simulation,
        peak_ps=simulation.peak_ps(a.pair_ids[index_a], a.times_ps[index_a]),
        markers_a_ps=markers_a_ps,
        markers_b_ps=markers_b_ps,
    )


def _whole(simulation: Simulation, side: Side) -> tuple[Hits, Ints]:
    blocks = list(simulation.blocks(side))
    clicks = Hits.join(Hits(each.times_ps, each.detectors, each.pair_ids) for each in blocks)
    return clicks, np.concatenate([each.markers_ps for each in blocks])
