"""What the tracker knows of one peak, and where it looks for that peak's pairs."""

import math

import attrs

from pairlock.sync.tracking.peak_delays import MovingDelay
from pairlock.sync.tracking.shape_learner import ShapeLearner

_DARK_NATS = 10.0
_TESTED_SHARE = 0.25
_LEAST_SHARE, _SLIVER_SHARE = 0.005, 0.01
_WHOLE_PEAK_SIGMAS = 3.3
_LABEL_PLAY = 0.2


class FollowedPeak:
    def __init__(self, learner: ShapeLearner, share: float) -> None:
        self.learner = learner
        self.share = share
        """Of the link's pairs, lately."""
        self.dark_pairs = self.dark_s = 0.0
        """How long it has been dark: in pairs of the other peaks, and in seconds."""
        self._doubt_nats = 0.0
        self._label_ps: int | None = None

    @property
    def is_lit(self) -> bool:
        return self._doubt_nats < _DARK_NATS

    @property
    def is_surely_lit(self) -> bool:
        return self._doubt_nats < _DARK_NATS / 4

    @property
    def usual_share(self) -> float:
        return max(self.share, _LEAST_SHARE)

    @property
    def reach_ps(self) -> float:
        """How far from the peak's centre a candidate can be of use."""
        whole_ps = min(_WHOLE_PEAK_SIGMAS * self.learner.shape.rms_ps, self.learner.period_ps / 2)
        return max(self.learner.reach_ps, whole_ps)

    def watch(self, count: int, accidentals: float, link_pairs: float, seconds: float) -> None:
        """Page's test for its share having gone. It is measured by the link's pairs, since all fade alike."""
        # A sliver of the pairs is not worth delivering among more accidentals.
        sliver = min(2 * accidentals, _SLIVER_SHARE * link_pairs)
        if (tested := max(_TESTED_SHARE * self.usual_share * link_pairs, sliver)) > 0:
            self._doubt_nats += tested - count * math.log1p(tested / max(accidentals, 1e-3 * tested))
            self._doubt_nats = min(max(self._doubt_nats, 0.0), 2 * _DARK_NATS)
        if self.is_lit:
            self.dark_pairs = self.dark_s = 0.0
        else:
            self.dark_pairs, self.dark_s = self.dark_pairs + max(link_pairs, 0), self.dark_s + seconds

    def relight(self, share: float) -> None:
        self.share, self._doubt_nats = share, 0.0

    def label_ps(self, delay_ps: float) -> int:
        """The delay that its pairs are marked with. It changes only when the peak has clearly moved."""
        play_ps = _LABEL_PLAY * self.learner.shape.core_ps
        if self._label_ps is None or abs(delay_ps - self._label_ps) > play_ps:
            self._label_ps = round(delay_ps)
        return self._label_ps


@attrs.frozen(kw_only=True, eq=False)
class PeakGate:
    """Where one step looks for one peak."""

    peak: FollowedPeak
    line: MovingDelay
    """From the path. The peak's centre lies further by as much as its learner has moved it."""
    low_ps: int
    high_ps: int
    """From the step's predicted path."""
    territory_ps: tuple[float, float] | None
    """Residuals outside it belong to a neighbour."""
