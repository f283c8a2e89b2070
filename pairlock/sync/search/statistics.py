"""How unlikely a count is, and the paper's formulas for what a correlation can find.

Every lock needs these, so they are written on `math`: importing scipy.special takes longer than
locking a strong link. The tests hold them to scipy's values.
"""

import math
from statistics import NormalDist

import numpy as np

PAPER_THRESHOLD = 6.0
"""The significance at which the paper trusts a peak."""


def _tail_terms(spread: float) -> int:
    return int(12 * spread) + 64


def poisson_tail(count: int, mean: float) -> float:
    """The probability of `count` or more."""
    if count <= 0 or count < mean - 8 * math.sqrt(mean):
        return 1.0
    if mean <= 0:
        return 0.0
    log_first = count * math.log(mean) - mean - math.lgamma(count + 1)
    later = count + np.arange(1, 2 * _tail_terms(math.sqrt(mean)))
    return min(1.0, math.exp(log_first + math.log1p(np.cumprod(mean / later).sum())))


def binomial_tail(count: int, total: int, share: float) -> float:
    """The probability that `count` or more of `total` fall where each falls with chance `share`.

    This is the exact test of one Poisson count against another whose mean is not known.
    """
    spread = math.sqrt(total * share * (1 - share))
    if count <= 0 or count < total * share - 8 * spread:
        return 1.0
    log_ways = math.lgamma(total + 1) - math.lgamma(count + 1) - math.lgamma(total - count + 1)
    log_first = log_ways + count * math.log(share) + (total - count) * math.log1p(-share)
    later = np.arange(count, min(total, count + 2 * _tail_terms(spread)))
    ratios = (total - later) / (later + 1) * (share / (1 - share))
    return min(1.0, math.exp(log_first + math.log1p(np.cumprod(ratios).sum())))


def surprise(count: float, total: float, share: float) -> float:
    """About -ln of `binomial_tail`, without its underflow: for ranking, not for a stated probability."""
    expected = total * share
    if count <= expected:
        return 0.0
    rest = total - count
    return count * math.log(count / expected) + (rest * math.log(rest / (total - expected)) if rest else 0)


def poisson_surprise(count: float, mean: float) -> float:
    """The same against a known mean. It is half the square of the significance."""
    return count * math.log(count / mean) - count + mean if count > mean > 0 else 0.0


def gaussian_equivalent(sigmas: float, mean: float) -> float:
    """The significance that is as rare as this one is in a Poisson count, whose tail is longer."""
    return math.sqrt(2 * poisson_surprise(mean + sigmas * math.sqrt(mean), mean))


def largest_excess(mean: float, log_trials: float) -> float:
    """The excess over a Poisson mean that e^log_trials tries reach at most once (Chernoff's bound)."""
    mean, log_trials = max(mean, 1e-12), max(log_trials, 1e-3)
    count = mean + log_trials / 3 + math.sqrt(log_trials**2 / 9 + 2 * mean * log_trials)
    for _ in range(3):  # Newton's steps from Bernstein's bound, which stay above the root.
        count -= (poisson_surprise(count, mean) - log_trials) / math.log(count / mean)
    return count - mean


def wrong_peak_probability(significance: float, bins: float) -> float:
    """The chance that noise in one of `bins` reaches `significance`, where counts are large."""
    return min(1.0, bins / 2 * math.erfc(significance / math.sqrt(2)))


def significance_needed(probability_per_bin: float) -> float:
    """The inverse of `wrong_peak_probability`: the paper's Table 1."""
    return -NormalDist().inv_cdf(min(probability_per_bin, 0.5))


def bins_needed(pairs_per_s: float, singles_a_per_s: float, singles_b_per_s: float) -> float:
    """How many bins one correlation must have for its peak to reach the paper's threshold."""
    return PAPER_THRESHOLD**2 * singles_a_per_s * singles_b_per_s / pairs_per_s**2


def feasible_frequency(pairs_per_s: float, singles_a_per_s: float, singles_b_per_s: float) -> float:
    """The frequency difference past which one correlation smears its peak away."""
    return 1 / bins_needed(pairs_per_s, singles_a_per_s, singles_b_per_s)


def pairs_needed(significance: float, bins: float, singles_a_per_s: float, singles_b_per_s: float) -> float:
    """The pair rate whose peak reaches `significance` when the data is cut into `bins`."""
    return significance * math.sqrt(singles_a_per_s * singles_b_per_s / bins)
