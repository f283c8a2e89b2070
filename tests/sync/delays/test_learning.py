"""Learning delays from made pairs, whose truth is known."""

import numpy as np
import pytest

from pairlock import DelayLearner
from pairlock.sync.delays.link import learn_link
from pairlock.sync.delays.own import AppliedDelays, OwnDelays

NS, US = 1000, 10**6
EVEN = (0, 0, 0, 0)
CABLES_A, CABLES_B = (0, 106 * NS, -73 * NS, -13 * NS), (0, -93 * NS, -73 * NS, -13 * NS)
SPOOLS = (0, 980 * NS, 1011 * NS, 2013 * NS)
FAR = (0, 999 * US, -400 * US, 3 * US)
TIME_BINS = (-3700, 0, 0, 3700)

UNRELATED = np.ones((4, 4))
ENTANGLED = np.array([[2, 0, 1, 1], [0, 2, 1, 1], [1, 1, 2, 0], [1, 1, 0, 2]])
BIASED = ENTANGLED * np.outer([9, 9, 1, 1], [9, 9, 1, 1])
ONE_BASIS = np.eye(2)


def pairs(late_a, late_b, *, count=20_000, cells=UNRELATED, paths=(0,), jitter_ps=250, accidentals=0, seed=1):
    """Detectors, residuals and peaks, as a tracker gives them. `accidentals` is for each window."""
    rng = np.random.default_rng(seed)
    at_a, at_b = np.divmod(rng.choice(cells.size, count, p=cells.ravel() / cells.sum()), cells.shape[1])
    path_ps = paths(rng, at_a, at_b) if callable(paths) else rng.choice(paths, count)
    true_ps = np.take(late_b, at_b) - np.take(late_a, at_a) + path_ps
    places_ps = np.unique(true_ps)
    apart = np.flatnonzero(np.diff(places_ps) > 4 * jitter_ps) + 1
    peaks_ps = np.array([round(group.mean()) for group in np.split(places_ps, apart)])
    extra = accidentals * peaks_ps.size
    delay_ps = np.append(
        true_ps + rng.normal(0, jitter_ps, count),
        rng.choice(peaks_ps, extra) + rng.uniform(-3, 3, extra) * jitter_ps,
    )
    nearest = np.searchsorted((peaks_ps[1:] + peaks_ps[:-1]) / 2, delay_ps)
    peak_ps = peaks_ps[nearest]
    at_a, at_b = (
        np.append(at, rng.integers(0, at.max() + 1, extra)).astype(np.uint8) + 1 for at in (at_a, at_b)
    )
    order, reference_ps = rng.permutation(peak_ps.size), peaks_ps[np.bincount(nearest).argmax()]
    return at_a[order], at_b[order], (delay_ps - peak_ps)[order], (peak_ps - reference_ps)[order]


def franson(rng, at_a, at_b):
    """Where the central peak interferes fully, unlike detectors have only the side peaks."""
    sides_ps = rng.choice([-3700, 3700], at_a.size)
    return np.where((at_a == at_b) & (rng.random(at_a.size) < 2 / 3), 0, sides_ps)


FRANSON = {"cells": np.array([[3, 1], [1, 3]]), "paths": franson}


def learner(side, made):
    one = DelayLearner(side)
    one.add(made["ab".index(side)], *made[2:])
    return one


def misses(learned_ps, sigmas_ps, truth):
    assert list(learned_ps) == list(range(1, len(truth) + 1))
    return (np.array(list(learned_ps.values())) - truth)[1:] / np.array(list(sigmas_ps.values()))[1:]


LINKS = {
    "cables": (CABLES_A, CABLES_B, {}),
    "cables, entangled": (CABLES_A, CABLES_B, {"cells": ENTANGLED}),
    "biased bases": (CABLES_A, SPOOLS, {"cells": BIASED}),
    "a millisecond": (FAR, SPOOLS, {"cells": ENTANGLED}),
    "one side": (EVEN, SPOOLS, {"cells": ENTANGLED}),
    "one odd detector each": ((0, 9 * NS, 0, 0), (0, 2500, 0, 0), {"cells": ENTANGLED}),
    "within the peak": (EVEN, (0, 300, -200, 450), {}),
    "time bins alone": (EVEN, EVEN, {"paths": TIME_BINS}),
    "time bins and a delay of one bin": (EVEN, (0, 3700, 0, -7400), {"paths": TIME_BINS}),
    "time bins and cables": (CABLES_A, EVEN, {"paths": TIME_BINS, "cells": ENTANGLED}),
    "two-way": (CABLES_A, SPOOLS, {"paths": (0, 490 * US)}),
    "Franson": ((0, 0), (0, 0), FRANSON),
    "Franson and cables": ((0, 3700), (0, -50 * NS), FRANSON),
    "many accidentals": (CABLES_A, CABLES_B, {"accidentals": 1500}),
}


@pytest.mark.parametrize("name", LINKS)
def test_delays_are_learned_by_each_site_alone_and_by_both_together(name):
    *truths, options = LINKS[name]
    made = pairs(*truths, **options)
    link = learn_link(*made)
    for side, truth in zip("ab", truths, strict=True):
        alone, together = learner(side, made), link.sides[side]
        assert alone.significant == together.differ() == any(truth)
        assert np.abs(misses(alone.delays_ps(), alone.sigmas_ps(), truth)).max() < 4
        assert np.abs(misses(together.late_ps, together.sigma_ps, truth)).max() < 4
        assert max(alone.sigmas_ps().values()) < 20


def test_a_tenth_of_a_second_of_a_bright_link_gives_honest_advice_or_none():
    """1.3 M clicks a second put 250 accidentals into each of 14 windows."""
    errors = {count: [] for count in (150, 500, 2000)}
    for count, found in errors.items():
        for seed in range(12):
            made = pairs(CABLES_A, CABLES_B, count=count, accidentals=250, seed=seed)
            estimates = [
                *learn_link(*made).sides.values(),
                *(learner(side, made)._current() for side in "ab"),
            ]
            for delays, truth in zip(estimates, (CABLES_A, CABLES_B) * 2, strict=True):
                first = min(delays.late_ps, default=1)
                for number, late_ps in list(delays.late_ps.items())[1:]:
                    found.append((late_ps - truth[number - 1] + truth[first - 1]) / delays.sigma_ps[number])
    assert max(np.abs(found).max(initial=0) for found in errors.values()) < 4.5
    assert len(errors[2000]) >= 12 * 6
    assert 0.7 < np.std(errors[2000]) < 1.3


def test_few_pairs_of_time_bins_are_never_taken_for_delays():
    for seed in range(40):
        made = pairs(EVEN, EVEN, count=200 + 40 * seed, paths=TIME_BINS, accidentals=seed, seed=seed)
        assert not learner("a", made).significant
        assert learn_link(*made).to_apply() is None


@pytest.mark.parametrize("accidentals", [0, 300])
def test_a_delay_that_might_be_either_sides_gets_no_advice(accidentals):
    for seed in range(5):
        made = pairs((0, 0), (0, 50 * NS), count=2000, cells=ONE_BASIS, accidentals=accidentals, seed=seed)
        assert learn_link(*made).sides["b"].config_line({}) is None


def test_equally_spaced_delays_on_both_sides_need_both_detectors():
    rungs = (0, US, 2 * US, 3 * US)
    made = pairs(rungs, rungs, cells=ENTANGLED)
    own = OwnDelays("a", auto=False)
    assert own.add(np.arange(made[0].size), made[0], *made[2:]) is None
    assert own.config_line is None
    assert "give away which detector" in own.warning and "pairlock track" in own.warning
    assert list(learn_link(*made).sides["a"].late_ps.values()) == pytest.approx(rungs, abs=20)


def test_peaks_that_blend_differently_for_each_detector_give_no_advice():
    made = pairs((0, 650, -1200, 350), (0, -530, 1530, 3400), cells=ENTANGLED)
    assert learner("a", made).config_line() is learner("b", made).config_line() is None
    assert list(learn_link(*made).sides["b"].late_ps.values()) == pytest.approx((0, -530, 1530, 3400), abs=20)


@pytest.mark.parametrize("step_ps", [78.125, 156.25, 250])
def test_taggers_on_one_reference_give_a_row_of_lines_for_a_peak(step_ps):
    truth = (0, 1800, -900, 0)
    at_a, at_b, residual_ps, peak_ps = pairs(EVEN, truth)
    rng = np.random.default_rng(2)
    lines_ps = np.floor((peak_ps + residual_ps) / step_ps + rng.random(at_a.size)) * step_ps
    one = learner("b", (at_a, at_b, lines_ps + rng.normal(0, 3, at_a.size) - peak_ps, peak_ps))
    assert np.abs(misses(one.delays_ps(), one.sigmas_ps(), truth)).max() < 4


def test_a_peak_with_a_long_tail_leaves_the_uncertainty_honest():
    errors = []
    for seed in range(10):
        at_a, at_b, residual_ps, peak_ps = pairs(CABLES_A, SPOOLS, count=4000, cells=ENTANGLED, seed=seed)
        rng = np.random.default_rng(seed)
        tail_ps = rng.exponential(700, at_a.size) * (rng.random(at_a.size) < 0.3)
        one = learner("b", (at_a, at_b, residual_ps + tail_ps, peak_ps))
        errors += misses(one.delays_ps(), one.sigmas_ps(), SPOOLS).tolist()
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.5


def test_lines_of_uneven_height_and_an_inputs_second_clicks_do_not_hide_the_delays():
    truth = (0, 6300, 7900, 12_300)
    at_a, at_b, residual_ps, peak_ps = pairs(truth, truth, count=5000, cells=ENTANGLED + 0.3, jitter_ps=170)
    rng = np.random.default_rng(2)
    peak_ps -= 16_500 * ((at_a == 1) & (at_b >= 3) & (rng.random(at_a.size) < 0.7))
    steps = np.rint((peak_ps + residual_ps) / 78.125)
    steps += (steps % 3 == 0) & (rng.random(at_a.size) < 0.5)  # A tagger's bins differ in width.
    link = learn_link(at_a, at_b, steps * 78.125 + rng.normal(0, 2, at_a.size) - peak_ps, peak_ps)
    for side in "ab":
        assert list(link.sides[side].late_ps.values()) == pytest.approx(truth, abs=40)


def test_a_detector_with_only_accidentals_is_left_out():
    at_a, at_b, residual_ps, peak_ps = pairs(EVEN, SPOOLS, accidentals=0)
    rng = np.random.default_rng(2)
    at_b[:3000], residual_ps[:3000] = 9, rng.uniform(-750, 750, 3000)
    learned = learner("b", (at_a, at_b, residual_ps, peak_ps)).delays_ps()
    assert learned == pytest.approx(dict(enumerate(SPOOLS, 1)), abs=25)


def test_the_table_has_each_pair_of_detectors_that_has_a_peak():
    made = pairs(CABLES_A, SPOOLS, cells=ENTANGLED, accidentals=200)
    link = learn_link(*made)
    assert {(cell.detector_a - 1, cell.detector_b - 1) for cell in link.table} == set(
        zip(*ENTANGLED.nonzero(), strict=True)
    )
    for cell in link.table:
        true_ps = SPOOLS[cell.detector_b - 1] - CABLES_A[cell.detector_a - 1] - link.anchor_ps
        assert cell.delay_ps == pytest.approx(true_ps, abs=5 * cell.sigma_ps)
    applied = link.to_apply()
    left_ps = [
        cell.delay_ps - applied["b"][cell.detector_b] + applied["a"][cell.detector_a] for cell in link.table
    ]
    assert np.abs(left_ps).max() < 40


def test_a_config_line_stays_within_what_a_config_takes():
    line = learner("b", pairs((0,), (0, 1900 * US), cells=np.ones((1, 2)), jitter_ps=0)).config_line()
    assert line == 'delays = {1 = "-950000000ps", 2 = "950000000ps"}'
    assert learner("b", pairs((0,), (0, 2100 * US), cells=np.ones((1, 2)))).config_line() is None


def test_a_node_warns_with_the_line_and_its_uncertainty_and_changes_nothing_unasked():
    at_a, at_b, *rest = pairs(EVEN, SPOOLS, cells=ENTANGLED)
    guilty, innocent = OwnDelays("b", auto=False), OwnDelays("a", auto=False)
    guilty.applied(AppliedDelays(delays_ps={1: 5}, from_index=0))
    assert (
        guilty.add(np.arange(at_a.size), at_b, *rest)
        is innocent.add(np.arange(at_a.size), at_a, *rest)
        is None
    )
    assert innocent.warning is None
    assert guilty.config_line.startswith('delays = {1 = "5ps", 2 = "9')
    assert all(part in guilty.warning for part in ("give away which detector", guilty.config_line, "good to"))


def settle(late_a, late_b, *, step_ps=1, latency=4, **options):
    """Both sites correct at once, and each correction takes some blocks to show. Returns what is left."""
    late = {"a": np.array(late_a), "b": np.array(late_b)}
    applied = {side: np.zeros(len(late[side]), np.int64) for side in "ab"}
    sites = {side: OwnDelays(side, auto=True) for side in "ab"}
    coming, changes, size = {}, [], 400
    for site in sites.values():
        site.applied(AppliedDelays(delays_ps={}, from_index=0, step_ps=step_ps))
    for block in range(140):
        for side, delays_ps in coming.pop(block, []):
            applied[side] = np.array([delays_ps.get(number + 1, 0) for number in range(len(late[side]))])
        made = pairs(late["a"] - applied["a"], late["b"] - applied["b"], count=size, seed=block, **options)
        for place, side in enumerate("ab"):
            if delays_ps := sites[side].add(block * size + np.arange(size), made[place], *made[2:]):
                moved_ps = [delay - applied[side][number - 1] for number, delay in delays_ps.items()]
                changes.append((block, np.ptp(moved_ps)))
                coming.setdefault(block + latency, []).append((side, delays_ps))
                from_index = (block + latency) * size
                sites[side].applied(
                    AppliedDelays(delays_ps=delays_ps, from_index=from_index, step_ps=step_ps)
                )
    assert 0 < len(changes) <= 10
    assert all(moved_ps < options.get("jitter_ps", 250) for block, moved_ps in changes if block > 90)
    return late["a"] - applied["a"], late["b"] - applied["b"]


@pytest.mark.parametrize(
    ("late_a", "late_b", "cells"),
    [
        (CABLES_A, SPOOLS, ENTANGLED),
        ((0, 400, -300, 200), (0, -500, 300, 100), ENTANGLED),
        ((0, 650, -1200, 350), (0, -530, 1530, 3400), ENTANGLED),
        ((0, US, 2 * US, 3 * US), (0, US, 2 * US, 3 * US), ENTANGLED),
        ((0, 1000, 0, 1000), (0, 1000, 0, 1000), ENTANGLED),
        ((0, 0), (0, 50 * NS), ONE_BASIS),
        ((0, 300), (0, -400), ONE_BASIS),
    ],
)
def test_two_sites_that_correct_at_once_settle(late_a, late_b, cells):
    left_a, left_b = settle(late_a, late_b, cells=cells)
    assert np.ptp((left_b - left_a[:, None])[cells > 0]) < 150


def test_a_delay_of_half_a_step_is_not_moved_to_and_fro():
    _, left_b = settle(EVEN, (0, 1000, 7000, 40 * NS), step_ps=2000, jitter_ps=800)
    assert np.ptp(left_b) <= 2000


def test_a_correction_leaves_the_reference_peak_where_it_is():
    at_a, at_b, residual_ps, peak_ps = pairs(CABLES_A, SPOOLS, cells=BIASED.T[::-1])
    for side, detectors in zip("ab", (at_a, at_b), strict=True):
        delays_ps = OwnDelays(side, auto=True).add(np.arange(at_a.size), detectors, residual_ps, peak_ps)
        assert delays_ps[detectors[peak_ps == 0][0]] == 0
        assert np.count_nonzero(list(delays_ps.values())) == 3
