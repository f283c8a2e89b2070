"""The shape of the coincidence peak, and what follows from it."""

import math
from functools import cached_property

import attrs
import numpy as np

from pairlock.common.arrays import Bools, Floats, Ints
from pairlock.sync.peaks.found import FWHM_PER_SIGMA

WINDOW_SHARE = 0.997
"""The share of the true pairs that the automatic coincidence window takes in."""

_TABLE_BINS = 2048
_LOG_CONTRASTS = np.linspace(-7.0, 9.0, 17)


def pairs_to_centre(fwhm_ps: float, sigma_ps: float) -> float:
    """How many pairs place a Gaussian peak of unknown width to within sigma_ps: the paper's section 2."""
    return (fwhm_ps / FWHM_PER_SIGMA / sigma_ps) ** 2 + 1


class Profile:
    """A peak's density and slope on a grid, so that a candidate costs two look-ups."""

    def __init__(self, shares: Floats, means_ps: Floats, variances: Floats) -> None:
        self._reach_ps = float(np.max(np.abs(means_ps) + 6 * np.sqrt(variances)))
        self.bin_ps = 2 * self._reach_ps / _TABLE_BINS
        delay_ps = (np.arange(_TABLE_BINS) + 0.5) * self.bin_ps - self._reach_ps
        pull = (delay_ps - means_ps[:, None]) / variances[:, None]
        heights = (shares / np.sqrt(2 * np.pi * variances))[:, None]
        parts = heights * np.exp(-0.5 * pull**2 * variances[:, None])
        parts[:, [0, -1]] = 0  # where everything beyond the grid is looked up
        self.density: Floats = parts.sum(axis=0)
        self.descent: Floats = (parts * pull).sum(axis=0)
        accidentals = self.density.max() / np.exp(_LOG_CONTRASTS)[:, None]
        self._information = (self.descent**2 / (self.density + accidentals)).sum(axis=1) * self.bin_ps
        self._top = float(self.density.max())

    def bins(self, residual_ps: Floats) -> Ints:
        """Positions in the tables, to be taken with mode="clip"."""
        return ((residual_ps + self._reach_ps) * (1 / self.bin_ps)).astype(np.int64)

    @property
    def best_information(self) -> float:
        """What one pair tells about the offset, in 1/ps^2, where there are no accidentals."""
        return float(self._information[-1])

    def information(self, odds_ps: Floats) -> Floats:
        """The same at these ratios of true pairs to accidentals per picosecond."""
        return np.asarray(np.interp(np.log(odds_ps * self._top), _LOG_CONTRASTS, self._information))


@attrs.frozen(eq=False)
class PeakShape:
    """A mixture of Gaussians, which can follow tails, and peaks split by unequal detector delays."""

    shares: Floats
    means_ps: Floats
    variances: Floats
    _profiles: dict[int, Profile] = attrs.field(factory=dict, init=False)

    @classmethod
    def gaussian(cls, sigma_ps: float) -> "PeakShape":
        return cls(np.ones(1), np.zeros(1), np.array([sigma_ps**2]))

    def profile(self, blur_ps2: float = 0.0) -> Profile:
        """The peak as it appears around a clock relation that is uncertain by this variance."""
        ratio = blur_ps2 / self.core_ps**2 if blur_ps2 > 0 else 0.0
        level = 0 if ratio < 0.25 else math.ceil(math.log(ratio, 4)) + 2
        if level not in self._profiles:
            blur_ps2 = 4.0 ** (level - 2) * self.core_ps**2 if level else 0.0
            self._profiles[level] = Profile(self.shares, self.means_ps, self.variances + blur_ps2)
        return self._profiles[level]

    @cached_property
    def centroid_ps(self) -> float:
        return float(self.shares @ self.means_ps)

    @cached_property
    def rms_ps(self) -> float:
        return math.sqrt(self.shares @ (self.variances + (self.means_ps - self.centroid_ps) ** 2))

    @cached_property
    def core_ps(self) -> float:
        """The sigma of the Gaussian that would time the clock equally well."""
        return 1 / math.sqrt(self.profile().best_information)

    @cached_property
    def reach_ps(self) -> float:
        """How far to look on either side to see the whole peak and some floor."""
        return max(6 * self.rms_ps, float(np.max(np.abs(self.means_ps) + 3 * np.sqrt(self.variances))))

    @cached_property
    def fwhm_ps(self) -> float:
        """From the first to the last point at half height."""
        profile = self.profile()
        above = np.flatnonzero(profile.density >= profile.density.max() / 2)
        return float(above[-1] - above[0] + 1) * profile.bin_ps

    @cached_property
    def window_density(self) -> float:
        """The automatic window is wherever the peak stands this high, so it skips a split peak's valleys."""
        falling = np.sort(self.profile().density)[::-1]
        taken = np.cumsum(falling)
        return float(falling[taken.searchsorted(WINDOW_SHARE * taken[-1])])

    @cached_property
    def window_ps(self) -> float:
        profile = self.profile()
        return np.count_nonzero(profile.density >= self.window_density) * profile.bin_ps

    def in_window(self, residual_ps: Floats) -> Bools:
        return self.density_at(residual_ps) >= self.window_density

    def density_at(self, residual_ps: Floats) -> Floats:
        profile = self.profile()
        return profile.density.take(profile.bins(residual_ps), mode="clip")
