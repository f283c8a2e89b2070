"""The search's own part on a link with several peaks: a lock on one of them, before any survey."""

import numpy as np
import pytest

from pairlock.simulation import OpticalPath, Pulses, Ringing
from tests.sync.search.links import link, planner_on, run

NS = 1000


def paths(*delays_ps):
    return {"paths": tuple(OpticalPath(delay_ps=delay_ps) for delay_ps in delays_ps)}


def cables(*delays_ps):
    return {"detector_delays_ps": delays_ps}


LINKS = {
    "two equal paths": ({}, paths(0, 300 * NS), [0, 300 * NS]),
    "evenly spaced paths": ({}, paths(*range(0, 4000 * NS, 500 * NS)), range(0, 4000 * NS, 500 * NS)),
    "spools": ({}, cables(0, 700 * NS, 1311 * NS, 2013 * NS), [0, 700 * NS, 1311 * NS, 2013 * NS]),
    "long spools": ({}, cables(0, 9800 * NS, -15_000 * NS, 10**9), [0, 9800 * NS, -15_000 * NS, 10**9]),
    "sixteen": (
        cables(0, 106 * NS, -73 * NS, -13 * NS),
        cables(0, -93 * NS, -41 * NS, 36 * NS),
        np.subtract.outer([0, -93, -41, 36], [0, 106, -73, -13]).ravel() * NS,
    ),
    "double clicks": ({}, {"ringing": Ringing(delay_ps=16 * NS, probability=0.9)}, [0, 16 * NS]),
}


@pytest.mark.parametrize(("both", "bob", "delays_ps"), LINKS.values(), ids=LINKS)
def test_the_lock_lies_on_one_true_peak(both, bob, delays_ps):
    recorded = link(1.2, 8000, both=both | {"jitter_ps": 200}, bob=bob)
    lock, _ = run(*planner_on(recorded))
    error_ps = lock.offset_ps - recorded.truth.offset_ps(lock.t_ref_ps)
    assert np.abs(error_ps - np.array(delays_ps) * (1 + lock.frequency)).min() < 150
    assert lock.period_ps is None and lock.peak_sigma_ps == pytest.approx(283, rel=0.25)


@pytest.mark.parametrize("seed", [1, 2])
def test_true_peaks_are_told_from_the_comb_that_they_stand_on(seed):
    light = {"pulses": Pulses(period_ps=10 * NS)}
    recorded = link(
        1.2, 5000, singles=150e3, light=light, both=paths(0, 2500) | {"jitter_ps": 100}, seed=seed
    )
    lock, _ = run(*planner_on(recorded))
    error_ps = lock.offset_ps - recorded.truth.offset_ps(lock.t_ref_ps)
    assert min(abs(error_ps - delay_ps) for delay_ps in (-2500, 0, 2500)) < 100
    assert lock.period_ps == pytest.approx(10 * NS, abs=5)
