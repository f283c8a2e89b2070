"""The test that a ridge must pass to become a lock: could chance have put it anywhere that was tried?"""

import math

import attrs
import numpy as np

from pairlock.common.arrays import Ints, distinct
from pairlock.common.units import PS_PER_S
from pairlock.sync.search.clicks import SearchWindow, Span
from pairlock.sync.search.coincidences import Coincidences, coincidences, highest_window
from pairlock.sync.search.comb import comb_lags_ps, lowest_period_ps, of_the_light
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.ridge import Ridge, affordable_ps, largest_bend_ps
from pairlock.sync.search.statistics import binomial_tail

MAX_FALSE_ALARM = 1e-9

_WIDTHS = 30  # From 16 ps to 1.5 us, in steps that change a count noticeably.
_BEND_OCTAVES = 15
_MIN_REACH_PS = 1_500_000
_MIN_REACH_WIDTHS = 40
_MAX_COINCIDENCES = 1_000_000
_MIN_SLOT_PS = 2**20  # Holds a click with its afterpulses.
_FAR_PS = 2_500_000_000  # Beyond the delay lines of a lab, and near enough for a pump to keep its phase.
_FAR_SHARES = (0.937, -1.093, 1.619, -1.741)  # Not round, as a beacon's period is.
_FAR_MULTIPLE = 17
_SPECTRUM_BIN_PS = 100
_FEW_COINCIDENCES = 300
_MAX_LOOKUPS = 3_000_000


@attrs.frozen
class Trials:
    """Everything that a search could have settled on in place of the ridge that it did."""

    region: SearchRegion
    looks: int = 1
    """Windows searched and ridges tested so far, this one included."""
    searches: int = 1
    """How many searches, in different places, run side by side."""

    @property
    def repeats(self) -> int:
        """Look number k gets 1 / (k (k + 1)) of the allowance, and those shares never add up to 1."""
        return self.searches * self.looks * (self.looks + 1)

    def paths(self, window: SearchWindow, ridge: Ridge, sharpness: float) -> float:
        """How many independent ridges there are like this one, in offset, slope, bend, width and span.

        A window that slides has `sharpness` chances in its own width: the square of the significance.
        """
        span, region = ridge.span, self.region
        path = ridge.path.at(span.middle_ps)
        tilt_ps = max(region.max_frequency, abs(path.frequency - region.frequency)) * span.length_ps / 2
        # No limit is given on the drift, so a bend pays for its own size, each octave having an equal share.
        ranges_ps = (self.offsets_ps(ridge), tilt_ps, 2 * largest_bend_ps(span, abs(path.drift_per_s)))
        places = math.prod(1 + sharpness * (1 + range_ps / ridge.width_ps) for range_ps in ranges_ps)
        return places * _BEND_OCTAVES * _WIDTHS * 2 * window.span.length_ps / span.length_ps

    def offsets_ps(self, ridge: Ridge) -> float:
        """The full range of offsets, out to the ridge if that lies beyond the limits."""
        region = self.region.at(ridge.span.middle_ps)
        return 2 * max(region.max_offset_ps, abs(ridge.path.at(region.t_ref_ps).offset_ps - region.offset_ps))


@attrs.frozen
class Evidence:
    """The coincidences on a ridge, against those in windows of the same width elsewhere."""

    count: int
    background: float
    trials: float
    against_background: float
    against_comb: float = 0.0
    """The chance that any path which was tried does as well with no pairs: in even light, and on a comb."""
    tooth: int = 0
    """The count on a tooth, if the light makes a comb."""
    period_ps: float | None = None

    @property
    def is_comb(self) -> bool:
        return self.tooth > 0

    @property
    def probability(self) -> float:
        """A bound, which passes 1 where chance would do as well many times over."""
        return max(self.against_background, self.against_comb)


def testable(window: SearchWindow, ridge: Ridge, most: float = _MAX_COINCIDENCES) -> Ridge:
    """As much of the ridge as can be tested in bounded memory."""
    reach_ps = max(_MIN_REACH_PS, _MIN_REACH_WIDTHS * ridge.width_ps)
    return attrs.evolve(ridge, span=ridge.span.centred(affordable_ps(window, reach_ps, 4 * most)))


def weigh(window: SearchWindow, ridge: Ridge, trials: Trials, give_up_above: float = math.inf) -> Evidence:
    """Combs are looked for only if the test against the background gives `give_up_above` or less."""
    around = _Surroundings(window, ridge)
    count, background = around.count, around.background
    sharpness = max(1.0, max(count - background, 0) ** 2 / max(count, 1))
    paths = trials.paths(window, ridge, sharpness) * trials.repeats
    evidence = Evidence(count, background, paths, paths * around.chance())
    if evidence.against_background > give_up_above:
        return evidence
    tooth, period_ps = around.comb()
    if not tooth:
        return attrs.evolve(evidence, against_comb=paths * around.chance_on_hidden_comb())
    # Teeth lie along one slope only, and the tooth was chosen over widths and spans less than the ridge was.
    teeth = (1 + trials.offsets_ps(ridge) / period_ps) * _WIDTHS * trials.repeats
    return attrs.evolve(
        evidence,
        against_comb=teeth * binomial_tail(count, count + tooth, 0.5),
        tooth=tooth,
        period_ps=of_the_light(period_ps, window.step_ps),
    )


class _Surroundings:
    """The delays on a ridge and beside it, and those around any lag from it."""

    def __init__(self, window: SearchWindow, ridge: Ridge) -> None:
        self._window, self._ridge, span = window, ridge, ridge.span
        self._width_ps = width_ps = 2 * (int(ridge.width_ps) // 2) + 1
        # Combs up to this period show beside the ridge. It balances their cost against that of longer ones.
        balanced_ps = PS_PER_S / math.sqrt(max(window.a.per_s * window.b.per_s, 1.0))
        most_ps = _MAX_COINCIDENCES / max(window.accidentals(span.length_ps, 2), 1e-30)
        reach_ps = min(balanced_ps, most_ps, span.length_ps / 32)
        self._reach_ps = int(max(_MIN_REACH_PS, _MIN_REACH_WIDTHS * width_ps, reach_ps))
        near = self._around(0, self._reach_ps)
        self._on_ridge_ps = np.sort(near.t_a_ps[np.abs(near.delay_ps) <= width_ps // 2])
        # True pairs seldom share a slot that is this short, and a burst of any shorter length counts once.
        self._slot_ps = max(_MIN_SLOT_PS, span.length_ps // (16 * self._on_ridge_ps.size + 1))
        delays_ps = self._one_a_slot(near)
        self.count = int(np.count_nonzero(np.abs(delays_ps) <= width_ps // 2))
        self._guard_ps = 2 * width_ps
        self._beside_ps = delays_ps[np.abs(delays_ps) > self._guard_ps]
        self._windows = self._windows_within(self._reach_ps)
        self.background = self._beside_ps.size / self._windows

    def chance(self) -> float:
        """Of the count, given all that is beside the ridge, or its nearer part if that is clearly raised."""
        total, distances_ps = self._beside_ps.size, np.abs(self._beside_ps)
        chance, reach_ps = self._against(total, self._windows), 4 * self._guard_ps
        while 4 * reach_ps < self._reach_ps:
            nearer, windows = int(np.count_nonzero(distances_ps <= reach_ps)), self._windows_within(reach_ps)
            # A few strays from the peak's own tails are no hump.
            if nearer > self.count / 4 and binomial_tail(nearer, total, windows / self._windows) < 1e-3:
                chance = max(chance, self._against(nearer, windows))
            reach_ps *= 4
        return chance

    def comb(self) -> tuple[int, float]:
        """The count on a tooth and the period, or zeros if no comb shows.

        A link's other peaks are few, and a comb has no end. So teeth are counted far from the ridge.
        """
        reach_ps, width_ps = self._reach_ps, self._width_ps
        far_ps = max(2 * reach_ps, min(_FAR_PS, self._ridge.span.length_ps / 16))
        far = sorted(self._highest(share * far_ps, reach_ps / 2)[0] for share in _FAR_SHARES)
        tooth = far[-2]  # One of the four may have met a true peak.
        height, lag_ps = highest_window(self._beside_ps, width_ps)
        if self._is_tooth(height) and height > 1.5 * tooth:
            # A short train of pulses makes teeth that end, but still too many to be a link's peaks.
            far_ps = _FAR_MULTIPLE * self._nearest_lag_ps(height / 2) / (1 + self._ridge.path.frequency)
            tooth = max(tooth, min(self._highest(sign * far_ps, 8 * width_ps)[0] for sign in (1, -1)))
        has_short_period = self._is_tooth(min(tooth, height))
        gaps_ps = comb_lags_ps(self._on_ridge_ps, reach_ps, width_ps)
        slow = [self._highest(sign * gap_ps, 4 * width_ps) for gap_ps in gaps_ps for sign in (1, -1)]
        tooth = max([tooth, *(height for height, _ in slow)])
        if not self._is_tooth(tooth):
            return 0, 0.0
        lags_ps = [abs(lag_ps) for height, lag_ps in slow if 2 * height >= tooth]
        short_ps = self._short_period_ps(tooth) if has_short_period else None
        lags_ps += [abs(lag_ps) / (1 + self._ridge.path.frequency)] * has_short_period
        return tooth, short_ps or self._long_period_ps(tooth, min(lags_ps, default=reach_ps))

    def chance_on_hidden_comb(self) -> float:
        """Of a small count, if it is the tooth of a comb that is too thin to show in any one window.

        Were it so, the gaps between its coincidences would be whole periods, and lead to other teeth.
        """
        times_ps, window, span = self._on_ridge_ps, self._window, self._ridge.span
        if not 4 <= times_ps.size <= _FEW_COINCIDENCES:
            return 0.0
        gaps_ps = distinct(times_ps[:, None] - times_ps)
        gaps_ps = gaps_ps[(gaps_ps > 4 * self._width_ps) & (gaps_ps < span.length_ps / 2)]
        # Stepping through the brighter side's blocks costs as much as a lookup for one click in 300.
        dimmer_per_s, brighter_per_s = sorted((window.a.per_s, window.b.per_s))
        affordable = _MAX_LOOKUPS / ((dimmer_per_s + brighter_per_s / 300) * span.length_s + 3e4)
        count, windows = 0, 0.0
        for gap_ps in gaps_ps[: max(8, int(min(affordable, 200 / (self.background + 1e-9))))].tolist():
            shared = Span(span.start_ps, span.stop_ps - gap_ps)
            # Twice as wide, since the gap has jitter too. The two coincidences that made it give one count.
            near = coincidences(window, self._ridge.path.later(gap_ps), shared, self._width_ps, dithered=True)
            count += max(near.delay_ps.size - 1, 0)
            windows += shared.length_ps / span.length_ps
        even = self.background * windows
        if not windows or binomial_tail(count, count + self._beside_ps.size, self._share(2 * windows)) > 0.01:
            return 0.0
        return self._against(max(round(count - even), 0), windows)

    def _nearest_lag_ps(self, least: float) -> float:
        """Of the nearest window beside the ridge that holds at least so many."""
        ordered_ps = np.sort(self._beside_ps)
        counts = ordered_ps.searchsorted(ordered_ps + self._width_ps, "right") - np.arange(ordered_ps.size)
        starts_ps = ordered_ps[counts >= least]
        start_ps = starts_ps[np.abs(starts_ps).argmin()]
        return highest_window(
            ordered_ps[np.abs(ordered_ps - start_ps) <= 2 * self._width_ps], self._width_ps
        )[1]

    def _short_period_ps(self, tooth: int) -> float | None:
        """A spectrum says roughly what the period is, and two teeth lie a whole number of them apart."""
        width_ps, reach_ps = self._width_ps, self._reach_ps
        bins = (self._beside_ps + reach_ps) // width_ps
        teeth_ps = self._beside_ps[np.bincount(bins)[bins] <= 2 * tooth]  # Less the link's true peaks.
        # Teeth that are split, as by time bins, have a weak fundamental and strong harmonics to alias.
        bin_ps = min(width_ps / 2, max(_SPECTRUM_BIN_PS, reach_ps / 2**15))
        if (rough_ps := lowest_period_ps(teeth_ps, bin_ps, 1 / 16)) is None:
            return None
        early_ps, late_ps = (
            highest_window(teeth_ps[sign * teeth_ps > reach_ps / 2], width_ps)[1] for sign in (-1, 1)
        )
        periods = round((late_ps - early_ps) / rough_ps)
        return ((late_ps - early_ps) / periods if periods else rough_ps) / (1 + self._ridge.path.frequency)

    def _long_period_ps(self, tooth: int, lag_ps: float) -> float:
        """The shortest whole fraction of a tooth's lag at which there is a tooth too."""
        rough_ps = lowest_period_ps(self._on_ridge_ps, self._reach_ps / 16)
        divisors = [2, 3, 5, 7, *([round(lag_ps / rough_ps)] if rough_ps else [])]
        while divisors:
            if divisors[-1] > 1 and (shorter_ps := lag_ps / divisors[-1]) > 16 * self._width_ps:
                height, found_ps = self._highest(shorter_ps, 4 * self._width_ps)
                if 2 * height >= tooth and self._is_tooth(height):
                    lag_ps = found_ps
                    continue
            divisors.pop()
        return lag_ps

    def _highest(self, lag_ps: float, reach_ps: float) -> tuple[int, float]:
        """The highest window near a lag from the ridge: its count, and its own lag."""
        height, shift_ps = highest_window(self._one_a_slot(self._around(lag_ps, reach_ps)), self._width_ps)
        return height, lag_ps + shift_ps

    def _around(self, lag_ps: float, reach_ps: float) -> Coincidences:
        """With a margin of one window, without which the edge would escape thinning and look like a tooth."""
        path = self._ridge.path.later(lag_ps)
        return coincidences(self._window, path, self._ridge.span, reach_ps + self._width_ps, dithered=True)

    def _one_a_slot(self, near: Coincidences) -> Ints:
        """The delays, thinned until no window gets two from one instant: bursts would break Poisson's law."""
        stride = 4 * math.ceil(near.reach_ps + self._width_ps)
        slots = (near.t_a_ps - near.span.start_ps) // self._slot_ps
        keys = np.sort(slots * stride + near.delay_ps + stride // 2)
        apart = np.diff(keys, prepend=-stride) > self._width_ps
        delays_ps = keys[apart] % stride - stride // 2
        return np.asarray(delays_ps[np.abs(delays_ps) <= near.reach_ps - self._width_ps])

    def _windows_within(self, reach_ps: float) -> float:
        return 2 * (reach_ps - self._guard_ps) / self._width_ps

    def _share(self, windows: float) -> float:
        return windows / (windows + self._windows)

    def _against(self, elsewhere: int, windows: float) -> float:
        return binomial_tail(self.count, self.count + elsewhere, 1 / (windows + 1))

    def _is_tooth(self, height: int) -> bool:
        return binomial_tail(height, self._beside_ps.size + height, self._share(1)) * self._windows < 1e-5
