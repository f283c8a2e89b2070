"""A stretch whose fit is final, with all that its pairs and rows are made from."""

import attrs
import numpy as np

from pairlock.common.arrays import Bools, Floats
from pairlock.sync.peaks.two_way import two_way
from pairlock.sync.search.outcome import TwoWay
from pairlock.sync.tracking.followed_peak import FollowedPeak
from pairlock.sync.tracking.peak_candidates import PeakCandidates
from pairlock.sync.tracking.peak_delays import MovingDelay
from pairlock.sync.tracking.peak_set import PeakPlaces
from pairlock.sync.tracking.shape import PeakShape
from pairlock.sync.tracking.smoother import Smoother
from pairlock.sync.tracking.stretch import Stretch


@attrs.frozen(kw_only=True, eq=False)
class SettledPeak:
    peak: FollowedPeak
    part: PeakCandidates
    is_lit: bool
    line: MovingDelay
    """Its centre, from the path."""
    label_ps: int
    shape: PeakShape
    window_ps: float
    residual_ps: Floats
    coincident: Bools

    @property
    def accidentals(self) -> float:
        """Its candidates were counted in the automatic window."""
        return self.part.accidentals + self.part.floor_per_ps * (self.window_ps - self.shape.window_ps)


@attrs.frozen(kw_only=True, eq=False)
class SettledStretch:
    stretch: Stretch
    path: Smoother
    peaks: list[SettledPeak]
    reference: FollowedPeak
    reference_line: MovingDelay
    reference_variance_ps2: float
    two_way_ends: tuple[MovingDelay, MovingDelay, Floats] | None
    """The early and the late peak, and their covariance."""

    def two_way_at(self, t_ps: int, path_ps: float, variance_ps2: float) -> TwoWay | None:
        if self.two_way_ends is None:
            return None
        early, late, covariance = self.two_way_ends
        delays_ps = path_ps + np.array([early.at(t_ps), late.at(t_ps)])
        return two_way(self.path.prior.base_ps, variance_ps2, delays_ps, covariance)


def settle(
    stretch: Stretch,
    path: Smoother,
    places: PeakPlaces,
    reference: FollowedPeak,
    ends: tuple[FollowedPeak, FollowedPeak] | None,
    fixed_window_ps: int | None,
) -> SettledStretch:
    """`places` are as they stood just after the stretch was fitted."""
    t_ps = stretch.step.middle_ps

    def centre(line: MovingDelay, peak: FollowedPeak) -> MovingDelay:
        return MovingDelay(line.t_ps, line.delay_ps + peak.learner.moved_ps, line.slope)

    reference_line = centre(places.lines[reference], reference)
    peaks = []
    for peak, part in stretch.parts.items():
        shape, residual_ps = peak.learner.shape, part.residuals_ps(path)
        line = centre(part.gate.line, peak)
        if peak is reference and len(stretch.parts) > 1:
            # The reference's residuals count from the reported offset, which knows this stretch too.
            residual_ps += line.along(part.found.t_a_ps) - reference_line.along(part.found.t_a_ps)
        fixed = None if fixed_window_ps is None else np.abs(residual_ps) <= fixed_window_ps / 2
        peaks.append(
            SettledPeak(
                peak=peak,
                part=part,
                is_lit=part.was_lit or peak.is_lit,
                line=line,
                label_ps=0 if peak is reference else peak.label_ps(line.at(t_ps) - reference_line.at(t_ps)),
                shape=shape,
                window_ps=float(fixed_window_ps or shape.window_ps),
                residual_ps=residual_ps,
                coincident=shape.in_window(residual_ps) if fixed is None else fixed,
            )
        )
    two_way_ends = None
    if ends and all(end in places.lines for end in ends):
        early, late = (centre(places.lines[end], end) for end in ends)
        two_way_ends = early, late, places.covariance_of(*ends)
    return SettledStretch(
        stretch=stretch,
        path=path,
        peaks=peaks,
        reference=reference,
        reference_line=reference_line,
        reference_variance_ps2=places.variance_ps2(reference),
        two_way_ends=two_way_ends,
    )
