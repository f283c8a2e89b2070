"""The one shape in which events leave every source."""

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints


@attrs.frozen(eq=False)
class EventBlock:
    """Photon events in time order, none earlier than those of the block before. May be empty."""

    times_ps: Ints
    detectors: NDArray[np.uint8]
    """The input that clicked, numbered as the format numbers it. Key material: never sent or logged."""
    first_index: int
    """Photon events that the source recorded before this block. It jumps where events were shed."""
    complete_ps: int
    """No later block holds an event before this time, so that a dark source still moves time on."""
