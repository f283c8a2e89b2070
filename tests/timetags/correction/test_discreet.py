import itertools

import numpy as np
import pytest

from pairlock.timetags.block import EventBlock
from pairlock.timetags.correction.discreet import DiscreetCorrector
from pairlock.timetags.correction.steps import TaggerSteps

DELAYS_PS = {1: 0, 2: 1800, 3: -930, 4: 3111}
STEPS_PS = [3.90625, 13, 625 / 48, 27.4348, 78.125, 80.955, 82.3045, 156.25, 2000]


def clicks(step_ps, per_s=1e5, count=12_000, start_ps=2**61, pulse_ps=0):
    rng = np.random.default_rng(1)
    true_ps = np.cumsum(rng.exponential(1e12 / per_s, count))
    if pulse_ps:
        true_ps = np.sort(np.ceil(true_ps / pulse_ps) * pulse_ps + rng.normal(0, 200, count))
    times_ps = start_ps + np.rint(np.rint(true_ps / step_ps) * step_ps).astype(np.int64)
    return times_ps, rng.integers(1, 5, count).astype(np.uint8)


def blocks(times_ps, detectors, size=100):
    for start in range(0, times_ps.size, size):
        own = times_ps[start : start + size]
        yield EventBlock(own, detectors[start : start + size], start, int(own[-1]), markers_ps=own[:1])


def column(corrected, name):
    return np.concatenate([getattr(block, name) for block in corrected])


def as_recorded(corrected):
    times_ps = column(corrected, "times_ps")
    assert (np.diff(times_ps) >= 0).all()
    times_ps[column(corrected, "recorded")] = times_ps[column(corrected, "displaced")]
    return times_ps


def run(corrector, given):
    return [each for block in given for each in corrector.correct(block)] + corrector.finish()


@pytest.mark.parametrize("step_ps", [1, *STEPS_PS])
@pytest.mark.parametrize("light", [{"per_s": 300}, {"per_s": 2e7}, {"pulse_ps": 12_500}], ids=str)
def test_the_step_is_found_at_any_rate(step_ps, light):
    assert TaggerSteps.find(clicks(step_ps, count=256, **light)[0]).step_ps == pytest.approx(
        step_ps, rel=1e-7
    )


@pytest.mark.parametrize("step_ps", [*STEPS_PS, 100 * np.sqrt(2)])
def test_corrected_times_do_not_show_their_detector_by_where_they_lie_in_a_step(step_ps):
    times_ps, detectors = clicks(step_ps)
    corrected = as_recorded(run(DiscreetCorrector(DELAYS_PS), blocks(times_ps, detectors)))
    wanted_ps = np.take([0, *DELAYS_PS.values()], detectors)
    assert np.abs(times_ps - corrected - wanted_ps).max() <= step_ps / 2 + 2
    off_ps = ((corrected - 2**61) / step_ps + 0.5) % 1 * step_ps - step_ps / 2
    assert np.abs(off_ps).max() <= 2
    edges = np.arange(-2.01, 2.2, 0.125)
    counts = np.array([np.histogram(off_ps[detectors == number], edges)[0] for number in DELAYS_PS])
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    assert np.abs((counts - expected) / np.sqrt(expected + 1)).max() < 4


@pytest.mark.parametrize("size", [1, 7, 500])
def test_delays_change_in_mid_stream_with_every_click_in_order_and_under_one_set_or_the_other(size):
    times_ps, detectors = clicks(1, count=3000)
    sets = {0: {}, 1000: {2: 10**9, 3: -(10**9)}, 2000: {1: 3 * 10**8}, 2500: {1: 0}}
    corrector, corrected, applied = DiscreetCorrector({}), [], []
    for block in blocks(times_ps, detectors, size):
        for start, delays_ps in sets.items():
            if start and block.first_index <= start < block.first_index + size:
                corrector.change(delays_ps)
        corrected += corrector.correct(block)
        applied += filter(None, [corrector.take_applied()])
    corrected += corrector.finish()
    moved_ps = times_ps - as_recorded(corrected)
    assert [each.delays_ps for each in applied] == list(sets.values())[1:]
    by_set = np.array([[delays.get(number, 0) for number in detectors.tolist()] for delays in sets.values()])
    assert (by_set == moved_ps).any(axis=0).all()
    for wanted_ps, each, stop in zip(by_set[1:], applied, (1990, 2490, 3000), strict=True):
        assert (moved_ps == wanted_ps)[each.from_index : stop].all()
    for earlier, later in itertools.pairwise(corrected):
        assert later.complete_ps >= earlier.complete_ps <= later.times_ps.min(initial=2**63 - 1)
    assert column(corrected, "markers_ps").tolist() == times_ps[::size].tolist()


def test_rounding_is_said_and_the_applied_delays_are_told():
    corrector = DiscreetCorrector({2: 1800})
    run(corrector, blocks(*clicks(2000, count=40), size=10))
    applied = corrector.take_applied()
    assert (applied.delays_ps, applied.step_ps) == ({2: 2000}, 2000)
    assert "step of 2 ns" in applied.note
    assert corrector.take_applied() is None


def test_a_step_that_only_the_first_clicks_had_is_given_up():
    times_ps, detectors = clicks(1, count=2000)
    times_ps[:100] = times_ps[0] - 10**6 * np.arange(100)[::-1]
    corrector = DiscreetCorrector({2: 1800})
    run(corrector, blocks(times_ps, detectors))
    assert corrector.delays_ps == {2: 1800}


@pytest.mark.parametrize(("delay_ps", "is_warned"), [(10**4, False), (2 * 10**6, True)])
def test_a_large_share_of_withheld_clicks_is_warned_of(delay_ps, is_warned):
    corrector = DiscreetCorrector({2: delay_ps})
    run(corrector, blocks(*clicks(1, count=25_000), size=1000))
    assert ("are withheld" in (corrector.warning or "")) == is_warned
