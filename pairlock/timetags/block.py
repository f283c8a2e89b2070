"""The one shape in which events leave every source."""

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pairlock.common.arrays import Ints

Detectors = NDArray[np.uint8]

NO_MARKERS: Ints = np.empty(0, np.int64)


@attrs.frozen(eq=False)
class EventBlock:
    """Photon events in time order, none earlier than those of the block before. May be empty."""

    times_ps: Ints
    detectors: Detectors
    """The input that clicked, numbered as the format numbers it. Key material: never sent or logged."""
    first_index: int
    """Photon events that the source recorded before this block. It jumps where events were shed."""
    complete_ps: int
    """No later block holds an event before this time, so that a dark source still moves time on."""
    markers_ps: Ints = attrs.field(default=NO_MARKERS, kw_only=True)
    """The rising times of the pulses on the PPS input. They are no events, and have no index."""

    @staticmethod
    def whole(times_ps: ArrayLike, detectors: ArrayLike | None = None) -> "EventBlock":
        """A whole stream as one block. Without detectors, every event is on input 1."""
        times = np.asarray(times_ps, np.int64)
        inputs = np.ones(times.size, np.uint8) if detectors is None else np.asarray(detectors, np.uint8)
        return EventBlock(times, inputs, 0, int(times[-1]) + 1 if times.size else 0)
