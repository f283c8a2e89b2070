"""What a search is asked, and what it answers."""

import math
from typing import Literal

import attrs

from pairlock.common.arrays import Floats, Ints


@attrs.frozen(kw_only=True)
class SearchRegion:
    """The clock relations to try: a box around t_b = t_a + offset + frequency * (t_a - t_ref)."""

    t_ref_ps: int
    offset_ps: int
    max_offset_ps: int
    frequency: float = 0.0
    max_frequency: float

    def at(self, t_ref_ps: int) -> "SearchRegion":
        """A box that holds the same clock relations, stated at another instant."""
        since_ps = t_ref_ps - self.t_ref_ps
        return SearchRegion(
            t_ref_ps=t_ref_ps,
            offset_ps=self.offset_ps + round(self.frequency * since_ps),
            max_offset_ps=self.max_offset_ps + math.ceil(self.max_frequency * abs(since_ps)),
            frequency=self.frequency,
            max_frequency=self.max_frequency,
        )


@attrs.frozen(kw_only=True, eq=False)
class Peak:
    """A histogram of B's times less A's around a fitted clock relation."""

    delay_ps: Floats
    """Bin centres."""
    counts: Ints
    accidentals_per_bin: float


@attrs.frozen(kw_only=True)
class LinkPeak:
    """One of the delays at which a link's pairs arrive."""

    delay_ps: int
    """From the lock's `offset_ps`, in B's clock."""
    pairs_per_s: float
    fwhm_ps: float
    histogram: Peak | None = attrs.field(default=None, eq=False, repr=False)
    """Its delays count from this peak."""


@attrs.frozen(kw_only=True)
class TwoWay:
    """What a source at each site tells: the midpoint of the two peaks, and half their distance."""

    clock_offset_ps: int
    sigma_clock_offset_ps: float
    path_delay_ps: float
    sigma_path_delay_ps: float


@attrs.frozen(kw_only=True)
class Lock:
    """A confirmed clock relation: t_b = t_a + offset_ps + frequency * (t_a - t_ref_ps) near t_ref_ps."""

    t_ref_ps: int
    offset_ps: int
    frequency: float
    drift_per_s: float
    sigma_offset_ps: float
    sigma_frequency: float
    sigma_drift_per_s: float
    start_ps: int
    stop_ps: int
    """The stretch of A's clock that was fitted. With the drift, the relation holds all along it."""
    pairs_per_s: float
    peak_sigma_ps: float
    """RMS width of the peak at `offset_ps`."""
    false_alarm_probability: float
    data_ps: int
    """How much data the search looked at."""
    period_ps: float | None = None
    """The period of a pulsed pump or a beacon, if the peak was one tooth of a comb."""
    peak: Peak = attrs.field(eq=False, repr=False)
    peaks: tuple[LinkPeak, ...] = ()
    """Every peak of the link, by rising delay."""
    warnings: tuple[str, ...] = ()
    two_way: TwoWay | None = None
    locked: Literal[True] = attrs.field(default=True, init=False, repr=False)


@attrs.frozen(kw_only=True)
class Refusal:
    """Why there is no lock."""

    reason: str
    """What was searched, the weakest pair rate that would have shown, and what would help."""
    weakest_pairs_per_s: float | None = None
    period_ps: float | None = None
    peak: Peak | None = attrs.field(default=None, eq=False, repr=False)
    """Around the best candidate that was turned down."""
    locked: Literal[False] = attrs.field(default=False, init=False, repr=False)


@attrs.frozen(kw_only=True)
class SearchPass:
    """One pass of the search over its region, for progress lines and plots."""

    description: str
    data_ps: int
    weakest_pairs_per_s: float
    share_done: float
    best_significance: float
    """Of the highest cell so far, in standard deviations."""
    noise_significance: float
    """What the highest cell would be with no pairs."""
    offset_ps: int | None = None
    """The centre of the offsets that were searched."""
    max_offset_ps: int | None = None
    max_frequency: float | None = None
    """How far either way the pass went."""
