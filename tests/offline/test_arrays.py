import subprocess
import sys

import numpy as np
import pytest

import pairlock
from pairlock import InputError, find
from tests.sync.search.links import MS, NARROW, SECOND, assert_right, link


@pytest.fixture(scope="module")
def recorded():
    return link(0.7, 8000, singles=30e3)


@pytest.mark.parametrize(
    "change",
    [
        lambda times: times.astype(float),
        lambda times: times.astype(np.uint64),
        lambda times: np.random.default_rng(1).permutation(times),
        lambda times: times.tolist(),
        lambda times: times[:, None],
    ],
)
def test_other_forms_of_the_same_times_give_the_same_lock(recorded, change):
    clean = find(recorded.times_a_ps, recorded.times_b_ps, **NARROW)
    assert find(change(recorded.times_a_ps), change(recorded.times_b_ps), max_offset_ps=5e10) == clean


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda times: times[:0], "times_a_ps is empty"),
        (lambda times: times / 1e12, "must be in picoseconds"),
        (lambda times: times // 10**6, "must be in picoseconds"),
        (lambda times: times.astype(np.float32), "load the times as int64"),
        (lambda times: times + 4e18, "load the times as int64"),
        (lambda times: times + 1e20, "past 106 days"),
        (lambda times: np.append(times, np.nan), "is nan"),
        (lambda times: times[:6].reshape(2, 3), "shape"),
        (lambda times: [times[:2], times[:3]], "one flat array"),
        (lambda times: times.astype(str), "numbers of picoseconds"),
    ],
)
def test_unusable_times_are_named(recorded, change, words):
    with pytest.raises(InputError, match=words):
        find(change(recorded.times_a_ps), recorded.times_b_ps)


def test_nanoseconds_are_suspected(recorded):
    refusal = find(recorded.times_a_ps // 1000, recorded.times_b_ps // 1000, max_offset_ps=0, max_frequency=0)
    assert "are the times in picoseconds?" in refusal.reason


def test_clocks_hours_apart_take_a_hint_or_are_aligned_by_their_starts(recorded):
    late_ps = 3 * 3600 * SECOND
    hinted = find(recorded.times_a_ps, recorded.times_b_ps + late_ps, offset_ps=late_ps + 10 * MS, **NARROW)
    with pytest.warns(UserWarning, match="starts were aligned"):
        aligned = find(recorded.times_a_ps, recorded.times_b_ps + late_ps, **NARROW)
    for lock in (hinted, aligned):
        assert abs(lock.offset_ps - late_ps - recorded.truth.offset_ps(lock.t_ref_ps)) < 500


def test_a_side_that_starts_late_is_searched_on_its_own_times():
    recorded = link(2.5, 8000, singles=30e3)
    late_b_ps = recorded.times_b_ps[recorded.times_b_ps > 1600 * MS]
    assert_right(find(recorded.times_a_ps, late_b_ps, **NARROW), recorded)
    assert_right(find(recorded.times_a_ps[50_000:], recorded.times_b_ps, **NARROW), recorded)


def test_the_timeout_ends_the_search():
    dark = link(3, 0, singles=100e3)
    assert "timeout" in find(dark.times_a_ps, dark.times_b_ps, timeout_s=0.05).reason


def test_a_handful_of_clicks_is_refused():
    assert "almost no clicks" in find([1, 10**9], [5, 10**10]).reason


def test_the_public_names_load_without_trio_or_scipy():
    code = "import sys; from pairlock import *; sys.exit('trio' in sys.modules or 'scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    assert all(hasattr(pairlock, name) for name in pairlock.__all__)
    assert not hasattr(pairlock, "Planner")
