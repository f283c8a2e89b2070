import numpy as np
import pytest
from scipy import stats

from pairlock.sync.search import statistics

TABLE_1 = {4: 3.72, 5: 4.26, 6: 4.75, 8: 5.61, 9: 6.00, 10: 6.36, 11: 6.71, 12: 7.03}


@pytest.mark.parametrize(("exponent", "significance"), TABLE_1.items())
def test_the_papers_table_1(exponent, significance):
    assert statistics.significance_needed(10.0**-exponent) == pytest.approx(significance, abs=0.005)
    assert statistics.wrong_peak_probability(significance, 1) == pytest.approx(10.0**-exponent, rel=0.04)


def test_table_1_has_a_misprint_at_1e_minus_7():
    # It prints 5.12, where its own formula gives this.
    assert statistics.significance_needed(1e-7) == pytest.approx(5.20, abs=0.005)


def test_the_papers_360_000_bins_and_its_frequency_limit():
    assert statistics.bins_needed(1e3, 1e5, 1e5) == pytest.approx(360_000)
    assert statistics.feasible_frequency(1e3, 1e5, 1e5) == pytest.approx(2.8e-6, rel=0.01)
    assert statistics.pairs_needed(6, 360_000, 1e5, 1e5) == pytest.approx(1e3)


@pytest.mark.parametrize("mean", [0.01, 0.1, 3, 250, 1e6])
@pytest.mark.parametrize("sigmas", [-9, -2, 0, 1, 6, 25])
def test_tails_agree_with_scipy(mean, sigmas):
    count = round(mean + sigmas * np.sqrt(mean) + sigmas)
    assert statistics.poisson_tail(count, mean) == pytest.approx(stats.poisson.sf(count - 1, mean), rel=1e-6)
    for share in (0.5, 1e-3):
        total = max(count, round(mean / share))
        expected = stats.binom.sf(count - 1, total, share)
        assert statistics.binomial_tail(count, total, share) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("mean", [0.05, 8, 1e5])
def test_the_largest_excess_is_an_upper_bound(mean):
    assert stats.poisson.logsf(mean + statistics.largest_excess(mean, 30), mean) < -30
    assert stats.poisson.logsf(mean + statistics.largest_excess(mean, 30) - 1, mean) > -36
