import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock import ClockModel, DelayLearner
from pairlock.sync.model import diffusion, transition
from pairlock.sync.peaks.found import FWHM_PER_SIGMA
from pairlock.sync.tracking.matching import MAX_PARTNERS, exclusive, neighbours
from pairlock.sync.tracking.noise_bank import Belief
from pairlock.sync.tracking.shape import pairs_to_centre
from pairlock.sync.tracking.smoother import Smoother
from tests.support.tracked_links import MS, S

IDENTITY = ClockModel(t_ref_ps=0, offset_ps=0, frequency=0.0)


def test_the_papers_19_events_place_a_1_ns_peak_to_100_ps():
    assert round(pairs_to_centre(1000, 100)) == 19
    centres_ps = np.random.default_rng(1).normal(0, 1000 / FWHM_PER_SIGMA, (4000, 19)).mean(axis=1)
    assert centres_ps.std() == pytest.approx(100, rel=0.06)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_smoother_agrees_with_a_kalman_filter_run_cell_by_cell(direction):
    rng = np.random.default_rng(1)
    mean, covariance, noise = np.array([3.0, 40, -7]), np.diag([1e4, 1e6, 1e5]), np.array([50, 3e6, 1e5])
    nodes_ps = S + direction * 30 * MS * np.arange(1, 21)
    offsets_ps, weights = rng.normal(0, 100, 20), rng.integers(0, 3, 20) / 900
    smoother = Smoother(Belief(S, direction, 0, mean, covariance, noise), nodes_ps)
    smoother.solve(offsets_ps, weights)

    carry = transition(0.03)
    for offset_ps, weight in zip(offsets_ps, weights, strict=True):
        mean, covariance = (
            carry @ mean,
            carry @ covariance @ carry.T + (noise @ diffusion(0.03)).reshape(3, 3),
        )
        gain = covariance[0] * weight / (1 + weight * covariance[0, 0])
        mean, covariance = mean + gain * (offset_ps - mean[0]), covariance - np.outer(gain, covariance[0])
    belief = smoother.belief(int(nodes_ps[-1]))
    np.testing.assert_allclose(belief.mean, mean, rtol=1e-7)
    np.testing.assert_allclose(belief.covariance, covariance, rtol=1e-7)


@pytest.mark.parametrize(("count_a", "count_b"), [(40_000, 40_000), (40_000, 3000), (3000, 40_000), (5, 0)])
def test_matching_finds_exactly_the_clicks_within_the_gate(count_a, count_b):
    rng = np.random.default_rng(2)
    a_ps, b_ps = (np.sort(rng.integers(0, 10**9, count)) for count in (count_a, count_b))
    low, high = b_ps.searchsorted(a_ps - 9000), b_ps.searchsorted(a_ps + 9000, "right")
    expected = [(i, j) for i in range(count_a) for j in range(low[i], high[i])]
    assert (
        list(zip(*(found.tolist() for found in neighbours(a_ps, b_ps, IDENTITY, 9000)), strict=True))
        == expected
    )


def test_a_tagger_that_repeats_one_time_does_not_make_every_combination():
    stuck_ps = np.zeros(3000, np.int64)
    assert neighbours(stuck_ps, stuck_ps, IDENTITY, 1000)[0].size == 3000 * MAX_PARTNERS


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), unique=True), st.randoms())
def test_rival_candidates_are_settled_best_first(candidates, random):
    candidates.sort()
    merit = np.array(random.sample(range(len(candidates)), len(candidates)), float)
    expected = []
    for _, (a, b) in sorted(zip(-merit, candidates, strict=True)):
        if all(a != taken_a and b != taken_b for taken_a, taken_b in expected):
            expected.append((a, b))
    index_a, index_b = np.array(candidates, np.int64).reshape(-1, 2).T
    assert [candidates[k] for k in np.flatnonzero(exclusive(index_a, index_b, merit))] == sorted(expected)


def entangled(delays_a_ps, delays_b_ps, jitter_ps):
    """Half of the pairs meet in one basis, and then in the same detector."""
    rng, count = np.random.default_rng(1), 20_000
    at_a = rng.integers(0, 4, count)
    at_b = np.where(rng.random(count) < 0.5, at_a, (at_a // 2 ^ 1) * 2 + rng.integers(0, 2, count))
    residual_ps = np.take(delays_b_ps, at_b) - np.take(delays_a_ps, at_a) + rng.normal(0, jitter_ps, count)
    learners = DelayLearner("a"), DelayLearner("b")
    for learner, detectors in zip(learners, (at_a, at_b), strict=True):
        learner.add((detectors + 1).astype(np.uint8), residual_ps)
    return learners


@pytest.mark.parametrize("delays_ps", [(0, -6800, 60, -850), (0, 1800, -900, 3100), (0, 2500, 0, 0)])
def test_only_the_side_with_unequal_delays_is_told_of_them(delays_ps):
    even = (0, 0, 0, 0)
    for guilty, innocent in (entangled(delays_ps, even, 300), entangled(even, delays_ps, 300)[::-1]):
        assert guilty.significant and not innocent.significant
        assert list(guilty.delays_ps().values()) == pytest.approx(delays_ps, abs=30)


def test_learned_delays_add_to_the_configured_ones():
    _, learner = entangled((0, 0, 0, 0), (0, 0, 500, 0), 0)
    assert learner.delays_ps({1: 7, 3: 1000, 9: 5}) == pytest.approx({1: 7, 2: 0, 3: 1500, 4: 0, 9: 5}, abs=1)
    assert DelayLearner("a").config_line() is None
