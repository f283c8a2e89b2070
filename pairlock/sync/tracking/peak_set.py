"""The peaks that the tracker follows. All of them time one pair of clocks."""

import math
from itertools import pairwise

import attrs
import numpy as np

from pairlock.common.arrays import Floats
from pairlock.common.units import PS_PER_S
from pairlock.sync.peaks.census import MAX_PEAKS
from pairlock.sync.peaks.found import FWHM_PER_SIGMA
from pairlock.sync.peaks.two_way import directions
from pairlock.sync.search.outcome import LinkPeak, Lock
from pairlock.sync.tracking.followed_peak import FollowedPeak, PeakGate
from pairlock.sync.tracking.peak_delays import MovingDelay, PeakDelays
from pairlock.sync.tracking.shape_learner import ShapeLearner
from pairlock.sync.tracking.stretch import Stretch

_SHARE_MEMORY_PAIRS, _SHARE_MEMORY_S = 100, 0.5
_FORGOTTEN_AFTER_PAIRS, _FORGOTTEN_AFTER_S = 1000, 20.0
_GATE_SIGMAS = 3.0
_TURNING_INFLATION = 2.0
_JUMP_WIDTHS, _COLLISION_WIDTHS, _TAIL_SHARE = 0.75, 1.25, 0.3


@attrs.frozen(eq=False)
class PeakPlaces:
    """The peaks' delays from the path, as they were known at one time."""

    lines: dict[FollowedPeak, MovingDelay]
    covariance: Floats

    def centre_ps(self, peak: FollowedPeak, t_ps: int) -> float:
        return self.lines[peak].at(t_ps) + peak.learner.moved_ps

    def covariance_of(self, *peaks: FollowedPeak) -> Floats:
        rows = [list(self.lines).index(peak) for peak in peaks]
        return self.covariance[rows][:, rows]

    def variance_ps2(self, peak: FollowedPeak) -> float:
        row = list(self.lines).index(peak)
        return abs(float(self.covariance[row, row]))


class PeakSet:
    def __init__(self, lock: Lock, fine_tick_ps: float, coarse_tick_ps: float) -> None:
        """The path starts on the lock's own relation."""
        self._fine_tick_ps, self.coarse_tick_ps, self._period_ps = (
            fine_tick_ps,
            coarse_tick_ps,
            lock.period_ps,
        )
        self._delays = PeakDelays(lock.t_ref_ps)
        self.peaks: list[FollowedPeak] = []
        self.is_settling = True
        """Until pairs are delivered."""
        self.has_lost_one = False
        """Whether a peak has gone dark since this was last cleared."""
        self.have_jumped = False
        """Whether the last stretch had the peaks at other distances than a drift explains."""
        self._directions: tuple[FollowedPeak, FollowedPeak] | None = None
        only = LinkPeak(delay_ps=0, pairs_per_s=lock.pairs_per_s, fwhm_ps=FWHM_PER_SIGMA * lock.peak_sigma_ps)
        listed = lock.peaks or (only,)
        total_per_s = sum(peak.pairs_per_s for peak in listed) + 1e-9
        span_s = (lock.stop_ps - lock.start_ps) / PS_PER_S
        for peak in listed:
            sigma_ps = peak.fwhm_ps / FWHM_PER_SIGMA
            # The lock's data will be followed again, so what it said is taken loosely.
            variance_ps2 = 4 * sigma_ps**2 / (min(peak.pairs_per_s * span_s, 1000) + 1) * (len(listed) > 1)
            self.add(peak.delay_ps, sigma_ps, peak.pairs_per_s / total_per_s, variance_ps2)
        self.reference = min(zip(listed, self.peaks, strict=True), key=lambda each: abs(each[0].delay_ps))[1]
        """The peak that the reported offset stays with, even while it is dark."""

    @property
    def lit(self) -> list[FollowedPeak]:
        return [peak for peak in self.peaks if peak.is_lit]

    @property
    def period_ps(self) -> float:
        return self.reference.learner.period_ps

    @property
    def information(self) -> float:
        """What the average pair tells about the path, in 1/ps^2."""
        return sum(peak.usual_share / peak.learner.shape.core_ps**2 for peak in self.peaks)

    @property
    def rms_ps(self) -> float:
        """Of the peak that holds most pairs."""
        return max(self.peaks, key=lambda peak: peak.share).learner.shape.rms_ps

    def add(self, delay_ps: float, sigma_ps: float, share: float, variance_ps2: float) -> FollowedPeak:
        learner = ShapeLearner(sigma_ps, tick_ps=self._fine_tick_ps, period_ps=self._period_ps)
        learner.settling = self.is_settling
        self.peaks.append(FollowedPeak(learner, share))
        self._delays.add(delay_ps, variance_ps2)
        self._place()
        return self.peaks[-1]

    def move(self, peak: FollowedPeak, delay_ps: float, variance_ps2: float) -> None:
        self._delays.move(self.peaks.index(peak), delay_ps - peak.learner.moved_ps, variance_ps2)
        self._place()

    def make_room(self) -> bool:
        """Whether one more peak can be followed, if need be in the place of a dark one."""
        dark = [peak for peak in self.peaks if not (peak.is_lit or peak is self.reference)]
        if len(self.peaks) >= MAX_PEAKS and dark:
            self._remove(max(dark, key=lambda peak: peak.dark_s))
        return len(self.peaks) < MAX_PEAKS

    def restart(self) -> None:
        """For another pass through the same data."""
        self.has_lost_one = self.have_jumped = False
        self._delays.loosen(_TURNING_INFLATION)
        for peak in self.peaks:
            peak.learner.settling = self.is_settling
            peak.learner.forget()

    def spacing_ps(self, t_ps: int) -> float:
        """The least distance between two lit peaks."""
        centres_ps = sorted(self.places.centre_ps(peak, t_ps) for peak in self.lit)
        return min((late - early for early, late in pairwise(centres_ps)), default=math.inf)

    def extent_ps(self, t_ps: int) -> float:
        """How far from the path a candidate can be of use."""
        return max(abs(self.places.centre_ps(peak, t_ps)) + peak.reach_ps for peak in self.peaks)

    def gates(self, start_ps: int, stop_ps: int, margin_ps: float, least_ps: float) -> list[PeakGate]:
        """By rising delay. `margin_ps` is for the path's error, and `least_ps` for a fixed window."""
        places = self.places
        peaks = sorted(self.peaks, key=lambda peak: places.centre_ps(peak, start_ps))
        centres_ps = [places.centre_ps(peak, start_ps) for peak in peaks]
        borders_ps = [-math.inf]
        for (early, early_ps), (late, late_ps) in pairwise(zip(peaks, centres_ps, strict=True)):
            early_rms, late_rms = early.learner.shape.rms_ps, late.learner.shape.rms_ps
            borders_ps.append(early_ps + (late_ps - early_ps) * early_rms / (early_rms + late_rms))
        gates = []
        for peak, centre_ps, borders in zip(
            peaks, centres_ps, pairwise([*borders_ps, math.inf]), strict=True
        ):
            below_ps, above_ps = centre_ps - borders[0], borders[1] - centre_ps
            peak.learner.keep_within(min(below_ps, above_ps))
            doubt_ps = min(_GATE_SIGMAS * math.sqrt(places.variance_ps2(peak)), peak.reach_ps)
            drift_ps = abs(places.centre_ps(peak, stop_ps) - centre_ps)
            reach_ps = max(peak.reach_ps, least_ps) + doubt_ps
            gates.append(
                PeakGate(
                    peak=peak,
                    line=places.lines[peak],
                    low_ps=math.floor(centre_ps - min(reach_ps, below_ps) - margin_ps - drift_ps),
                    high_ps=math.ceil(centre_ps + min(reach_ps, above_ps) + margin_ps + drift_ps),
                    territory_ps=(-below_ps, above_ps) if len(peaks) > 1 else None,
                )
            )
        return gates

    def learn(self, stretch: Stretch) -> None:
        """Take in how a fitted stretch's pairs are shared out, and where each peak lay."""
        self.have_jumped = False
        if len(self.peaks) == 1:
            return
        parts = [stretch.parts.get(peak) for peak in self.peaks]
        pairs = np.array([part.pairs if part else 0.0 for part in parts])
        total = float(pairs.sum())
        for peak, part in zip(self.peaks, parts, strict=True):
            if part:
                was_lit = peak.is_lit
                peak.watch(part.coincidences_ps.size, part.accidentals, total, stretch.seconds)
                self.has_lost_one |= was_lit and not peak.is_lit
        shares = np.array([peak.share for peak in self.peaks])
        if total > 0:
            turnover = min(total / (_SHARE_MEMORY_PAIRS * len(parts)), stretch.seconds / _SHARE_MEMORY_S)
            shares = (shares - math.expm1(-turnover) * (pairs / total - shares)).clip(0)
        for peak, share in zip(self.peaks, (shares / (shares.sum() + 1e-300)).tolist(), strict=True):
            peak.share = share

        t_ps = stretch.step.middle_ps
        weights = np.array([part.weight if part and part.gate.peak.is_surely_lit else 0.0 for part in parts])
        delays_ps = np.array([part.measured_delay_ps(t_ps) if part else 0.0 for part in parts])
        says = np.array(
            [(peak.share * peak.is_lit + 1e-9) / peak.learner.shape.core_ps**2 for peak in self.peaks]
        )
        jumps_ps = _JUMP_WIDTHS * np.array([peak.learner.shape.rms_ps for peak in self.peaks])
        self.have_jumped = not self._delays.update(t_ps, delays_ps, weights, says / says.sum(), jumps_ps)
        self._place()

    def have_collided(self, t_ps: int) -> bool:
        """Whether two peaks have drifted into each other. A new lock will take them for one.

        An emptied peak that lives on its neighbour's tail, and so creeps towards it, is only dropped.
        """
        centres_ps = {peak: self.places.centre_ps(peak, t_ps) for peak in self.lit}
        for early, late in pairwise(sorted(centres_ps, key=centres_ps.__getitem__)):
            widths_ps = early.learner.shape.core_ps + late.learner.shape.core_ps
            if centres_ps[late] - centres_ps[early] < _COLLISION_WIDTHS * widths_ps:
                weak, strong = sorted((early, late), key=lambda peak: peak.share)
                if weak is self.reference or weak.share > _TAIL_SHARE * strong.share:
                    return True
                self._remove(weak)
                break
        return False

    def forget_dark(self) -> None:
        for peak in self.peaks[::-1]:
            is_gone = peak.dark_pairs > _FORGOTTEN_AFTER_PAIRS and peak.dark_s > _FORGOTTEN_AFTER_S
            if is_gone and peak is not self.reference:
                self._remove(peak)

    def two_way_peaks(self, t_ps: int) -> tuple[FollowedPeak, FollowedPeak] | None:
        """One peak of each direction. The choice stands for as long as both are lit."""
        lit = self.lit
        if not (self._directions and all(peak in lit for peak in self._directions)):
            ends = directions(
                [self.places.centre_ps(peak, t_ps) for peak in lit], [each.share for each in lit]
            )
            self._directions = (lit[ends[0]], lit[ends[1]]) if ends else None
        return self._directions

    def _remove(self, peak: FollowedPeak) -> None:
        self._delays.remove(self.peaks.index(peak))
        self.peaks.remove(peak)
        if len(self.peaks) == 1:
            self.peaks[0].relight(1.0)
        self._place()

    def _place(self) -> None:
        self.places = PeakPlaces(
            dict(zip(self.peaks, self._delays.lines(), strict=True)), self._delays.covariance()
        )
