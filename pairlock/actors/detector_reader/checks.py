"""A host program's blocks have been through none of the readers, and its arrays are its own."""

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, PS_PER_S
from pairlock.sync.instants import LATEST_TIME_PS
from pairlock.timetags.block import EventBlock

# Corrected and rounded times must still pass the synchronizer's own check, on either node.
_LIMIT_PS = LATEST_TIME_PS - PS_PER_S
_MAX_INDEX = MAX_TIME_PS // 4


def checked_copy(block: EventBlock, next_index: int, earliest_ps: int) -> EventBlock:
    if not hasattr(block, "complete_ps"):
        raise InputError(
            f"a Source must give EventBlocks, not {type(block).__name__}; pass an iterator of arrays as it is"
        )
    times_ps, detectors = np.array(block.times_ps), np.asarray(block.detectors)
    markers_ps = np.array(getattr(block, "markers_ps", ()), np.int64)
    first_index, complete_ps = int(block.first_index), int(block.complete_ps)
    if times_ps.dtype != np.int64 or times_ps.ndim != 1 or detectors.shape != times_ps.shape:
        raise InputError("the source must give int64 picoseconds in a flat array, and one detector for each")
    numbers = detectors.astype(np.uint8)
    if detectors.dtype != np.uint8 and (numbers != detectors).any():
        raise InputError("the source's detectors must be whole numbers from 0 to 255")
    if first_index < next_index:
        raise InputError(f"the source's index went back from {next_index} to {first_index}")
    if first_index > _MAX_INDEX:
        raise InputError(f"the source's index {first_index} is past the limit of {_MAX_INDEX}")
    if (times_ps.size and times_ps[0] < earliest_ps) or _falls(times_ps) or _falls(markers_ps):
        raise InputError(f"the source's times run backwards in the block from index {first_index}")
    ends_ps = (times_ps[:1], times_ps[-1:], markers_ps[:1], markers_ps[-1:])
    if (farthest_ps := max([complete_ps, *np.concatenate(ends_ps).tolist()], key=abs)) not in range(
        -_LIMIT_PS, _LIMIT_PS
    ):
        raise InputError(
            f"the source's time {farthest_ps} ps is past the limit of 106 days from zero;"
            " count from a later origin, and yield CounterRestarted whenever that moves"
        )
    return EventBlock(times_ps, numbers, first_index, complete_ps, markers_ps=markers_ps)


def _falls(times_ps: Ints) -> bool:
    return bool((times_ps[1:] < times_ps[:-1]).any())
