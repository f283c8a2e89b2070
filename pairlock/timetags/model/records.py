"""What a decoder yields: a tagger's records in the order written, before anything is judged."""

import attrs
import numpy as np

from pairlock.common.arrays import Bools, Ints
from pairlock.common.units import PS_PER_S
from pairlock.timetags.block import Detectors

DISORDER_PS = PS_PER_S // 100
"""How far a record may lie behind an earlier one and still be put in order."""

# In place of a detector, a record that is no wanted photon has one of these.
MARKER = 252
BLANK = 253
UNSELECTED = 254
DUMMY = 255


@attrs.frozen(eq=False)
class Records:
    times_ps: Ints
    """As the tagger's counter reads, so perhaps wrapped."""
    detectors: Detectors

    def __len__(self) -> int:
        return self.times_ps.size

    def __getitem__(self, which: slice | Bools | Ints) -> "Records":
        return Records(self.times_ps[which], self.detectors[which])

    @property
    def is_photon(self) -> Bools:
        return self.detectors < MARKER

    @property
    def all_photons(self) -> bool:
        return bool(self.detectors.max(initial=0) < MARKER)

    def count_photons(self) -> int:
        return int(np.count_nonzero(self.is_photon))

    def where(self, wanted: Bools) -> "Records":
        # Taking by index is several times faster than by a mask with no pattern in it.
        return self[np.flatnonzero(wanted)]


NO_RECORDS = Records(np.empty(0, np.int64), np.empty(0, np.uint8))


def join(*parts: Records) -> Records:
    filled = [part for part in parts if len(part)]
    if len(filled) <= 1:
        return filled[0] if filled else NO_RECORDS
    return Records(
        np.concatenate([part.times_ps for part in filled]),
        np.concatenate([part.detectors for part in filled]),
    )
