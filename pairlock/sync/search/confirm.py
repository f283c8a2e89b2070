"""The test that a ridge must pass to become a lock, made on clicks that played no part in shaping it."""

import math

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.search.clicks import SearchWindow
from pairlock.sync.search.coincidences import Coincidences, coincidences, highest_window
from pairlock.sync.search.comb import comb_lags_ps, lowest_period_ps
from pairlock.sync.search.ridge import Ridge
from pairlock.sync.search.statistics import binomial_tail, largest_excess

MAX_FALSE_ALARM = 1e-9
MAX_SPLIT_PS = 250_000
"""How far unequal detector delays may spread the parts of one peak."""

_SLOT_BITS = 20  # About 1 us, which holds a click with its afterpulses.


@attrs.frozen
class Selection:
    """What the coarse search chose its peak on, with all the clicks: a count in one of many wide bins."""

    bin_ps: float
    length_ps: int
    trials: float

    def allowance(self, window: SearchWindow, ridge: Ridge) -> float:
        """The most held-out coincidences that this choice can have put on the ridge with no pairs."""
        log_trials = math.log(self.trials / MAX_FALSE_ALARM)
        excess = largest_excess(window.accidentals(self.length_ps, self.bin_ps), log_trials)
        return (
            excess / 2 * min(1, ridge.width_ps / self.bin_ps) * min(1, ridge.span.length_ps / self.length_ps)
        )


@attrs.frozen
class Evidence:
    """Held-out coincidences on a ridge, against those in windows of the same width elsewhere."""

    count: int
    background: float
    rival: int
    """The highest count found elsewhere."""
    against_background: float
    against_rival: float
    """Probabilities of the count with no pairs: under flat light, and if the ridge were a tooth of a comb."""
    period_ps: float | None
    """Set when the rival is more than noise: a tooth."""

    @property
    def is_comb(self) -> bool:
        return self.period_ps is not None

    @property
    def probability(self) -> float:
        return max(self.against_background, self.against_rival)


def guard_ps(ridge: Ridge) -> float:
    return MAX_SPLIT_PS + 3 * ridge.width_ps


def reach_ps(window: SearchWindow, ridge: Ridge) -> float:
    """Combs up to this period show beside the ridge. It balances their cost against that of longer ones."""
    return max(6 * guard_ps(ridge), PS_PER_S / math.sqrt(max(window.a.per_s * window.b.per_s, 1.0)))


def weigh(window: SearchWindow, ridge: Ridge, selection: Selection | None) -> Evidence:
    width_ps, guard, reach = ridge.width_ps, guard_ps(ridge), reach_ps(window, ridge)
    near = coincidences(window, ridge.path, ridge.span, reach, holdout=True)
    delays_ps = _one_a_slot(near, width_ps)
    count = int(np.count_nonzero(np.abs(delays_ps) <= width_ps / 2))
    beside_ps = delays_ps[np.abs(delays_ps) > guard]
    windows = 2 * (reach - guard) / (2 * (width_ps // 2) + 1)
    background = beside_ps.size / windows

    def is_tooth(height: int) -> bool:
        return binomial_tail(height, beside_ps.size + height, 1 / (windows + 1)) * windows < 1e-5

    rival, rival_lag_ps = highest_window(beside_ps, width_ps)
    rival_lag_ps /= 1 + ridge.path.frequency
    period_ps = lowest_period_ps(beside_ps, width_ps / 2) if is_tooth(rival) else None
    on_ridge_ps = near.t_a_ps[np.abs(near.delay_ps) <= width_ps / 2]
    for gap_ps in comb_lags_ps(on_ridge_ps, reach - guard - width_ps, width_ps):
        teeth = [_tooth(window, ridge, lag_ps, 4 * width_ps) for lag_ps in (gap_ps, -gap_ps)]
        rival, rival_lag_ps = max((rival, rival_lag_ps), *teeth)
    if is_tooth(rival):
        # A spectrum says roughly what the period is, and the rival lies a whole number of them away.
        rough_ps = period_ps or lowest_period_ps(on_ridge_ps, reach / 16) or rival_lag_ps
        period_ps = abs(rival_lag_ps) / max(1, round(abs(rival_lag_ps / rough_ps)))
        if period_ps > guard:
            height, next_ps = _tooth(window, ridge, period_ps, min(period_ps / 4, reach))
            period_ps = next_ps if is_tooth(height) else period_ps

    unexplained = count - round(selection.allowance(window, ridge) if selection else 0)
    return Evidence(
        count=count,
        background=background,
        rival=rival,
        against_background=binomial_tail(
            unexplained, max(unexplained, 0) + beside_ps.size, 1 / (windows + 1)
        ),
        against_rival=binomial_tail(unexplained, max(unexplained, 0) + rival, 0.5),
        period_ps=period_ps,
    )


def _tooth(window: SearchWindow, ridge: Ridge, lag_ps: float, reach_ps: float) -> tuple[int, float]:
    """The highest window near a lag from the ridge: its count, and its own lag."""
    near = coincidences(window, ridge.path.later(lag_ps), ridge.span, reach_ps, holdout=True)
    height, shift_ps = highest_window(_one_a_slot(near, ridge.width_ps), ridge.width_ps)
    return height, lag_ps + shift_ps


def _one_a_slot(near: Coincidences, width_ps: float) -> Ints:
    """The delays, thinned until no window gets two from one instant: bursts would break Poisson's law."""
    stride = 4 * math.ceil(near.reach_ps + width_ps)
    slots = (near.t_a_ps - near.span.start_ps) >> _SLOT_BITS
    keys = np.sort(slots * stride + near.delay_ps + stride // 2)
    apart = np.diff(keys, prepend=-stride) > width_ps
    return keys[apart] % stride - stride // 2
