"""One side's delays as they were learned, and what may be made of them."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Bools, Floats

Detectors = NDArray[np.uint8]

MAX_DELAY_PS = 10**9
"""Of one detector, in a config."""

_SIGNIFICANCE = 5.0
# Delays within the width of a peak cost few pairs, and the peer's then cannot be told from our own.
_NEGLIGIBLE_SHARE_OF_WIDTH = 0.4


@attrs.frozen
class SideDelays:
    """How much later than its lowest-numbered detector each of one side's detectors is."""

    late_ps: Mapping[int, float] = attrs.Factory(dict)
    sigma_ps: Mapping[int, float] = attrs.Factory(dict)
    width_ps: float = 0.0
    """The RMS width of one peak."""

    def differ(self, share_of_width: float = _NEGLIGIBLE_SHARE_OF_WIDTH) -> bool:
        """Beyond doubt, and by more than this."""
        is_sure = any(abs(late) > _SIGNIFICANCE * self.sigma_ps[n] + 1 for n, late in self.late_ps.items())
        return is_sure and float(np.std(list(self.late_ps.values()))) > share_of_width * self.width_ps

    def added_to(self, configured: Mapping[int, int] | None) -> dict[int, int]:
        delays = dict(configured or {})
        for number, late_ps in self.late_ps.items():
            delays[number] = delays.get(number, 0) + round(late_ps)
        if max(map(abs, delays.values()), default=0) > MAX_DELAY_PS:
            middle_ps = (min(delays.values()) + max(delays.values())) // 2
            delays = {number: delay_ps - middle_ps for number, delay_ps in delays.items()}
        return dict(sorted(delays.items()))

    def config_line(self, configured: Mapping[int, int] | None) -> str | None:
        """None while there are no two detectors to compare, or if a config could not hold their delays."""
        delays = self.added_to(configured)
        if len(self.late_ps) < 2 or max(map(abs, delays.values())) > MAX_DELAY_PS:
            return None
        entries = (f'{number} = "{delay_ps}ps"' for number, delay_ps in delays.items())
        return f"delays = {{{', '.join(entries)}}}"

    @property
    def uncertainty(self) -> str:
        return f"each good to {max(1, round(max(self.sigma_ps.values(), default=0)))} ps (one sigma)"

    def of(self, detectors: Detectors) -> Floats:
        return by_detector(self.late_ps, detectors)


def by_detector(values: Mapping[int, float], detectors: Detectors) -> Floats:
    table = np.zeros(256)
    table[list(values)] = list(values.values())
    return table[detectors]


def anchor_ps(moved_ps: Floats, residual_ps: Floats, is_in_reference: Bools) -> float:
    """What to take off every delay so that the reference peak, and with it the offset, stays where it is."""
    if not is_in_reference.any():
        return 0.0
    moved_ps = moved_ps[is_in_reference]
    values, counts = np.unique(moved_ps, return_counts=True)
    is_near = np.abs(moved_ps - values[counts.argmax()]) <= 4 * residual_ps[is_in_reference].std()
    return float(moved_ps[is_near].mean())
