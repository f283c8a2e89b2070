"""A whole short experiment in memory."""

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.simulation.experiment import Experiment
from pairlock.simulation.photons import UNPAIRED, Clicks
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


def simulate(experiment: Experiment, seed: int = 0) -> Recording:
    singles_per_s = experiment.alice.singles_per_s + experiment.bob.singles_per_s
    if singles_per_s * experiment.duration_ps / PS_PER_S > MAX_EVENTS:
        raise InputError(f"more than {MAX_EVENTS} events would not fit in memory; use Simulation.blocks")
    simulation = Simulation(experiment, seed)
    a, b = _whole(simulation, "a"), _whole(simulation, "b")
    paired_a, paired_b = np.flatnonzero(a.pair_ids != UNPAIRED), np.flatnonzero(b.pair_ids != UNPAIRED)
    _, in_a, in_b = np.intersect1d(a.pair_ids[paired_a], b.pair_ids[paired_b], True, return_indices=True)
    order = np.argsort(in_a)
    return Recording(
        times_a_ps=a.times_ps,
        times_b_ps=b.times_ps,
        detectors_a=a.detectors,
        detectors_b=b.detectors,
        index_a=paired_a[in_a[order]],
        index_b=paired_b[in_b[order]],
        truth=simulation,
    )


def _whole(simulation: Simulation, side: Side) -> Clicks:
    return Clicks.join(
        Clicks(each.times_ps, each.detectors, each.pair_ids) for each in simulation.blocks(side)
    )
