import numpy as np
import pytest

from pairlock.sync.search import paper
from pairlock.sync.search.clicks import Span
from pairlock.sync.search.coincidences import Path, coincidences
from tests.sync.search.links import MS, SECOND, assert_right, find_on, link, window_of


def true_path(recorded, t_ps):
    return Path(t_ps, int(recorded.truth.offset_ps(t_ps)), float(recorded.truth.frequency(t_ps)))


def test_a_coarse_and_a_fine_correlation_give_the_first_experiments_offset():
    clock = {"offset_ps": 53_599_160_000, "frequency": 0, "wander": 0}
    window = window_of(link(1.07, 1280, singles=68e3, bob={"singles_per_s": 56e3}, clock=clock))
    coarse = paper.offset_in(window, Path(0, 0), window.span, 100 * MS, 2_048_000, 2**19)
    fine = paper.offset_in(window, Path(0, 0), window.span, 100 * MS, 2000, 2**19)
    assert coarse.stands_out and fine.stands_out
    assert abs(paper.combine(coarse.offset_ps, fine.offset_ps, 2000 * 2**19) - 53_599_160_000) <= 2000


def test_bins_are_merged_until_a_smeared_peak_stands_out():
    window = window_of(link(0.3, 10e3, singles=77e3, clock={"frequency": 200e-6}))
    peak = paper.offset_in(window, Path(0, 0), window.span, 50 * MS, 512_000, 2**20)
    assert peak.stands_out and peak.bin_ps >= 4 * 512_000
    assert abs(peak.offset_ps + 23 * MS) < 100_000_000


def test_six_sigma_in_nearly_empty_bins_is_no_peak():
    counts = np.random.default_rng(1).poisson(0.1, 2**20).astype(float)
    assert np.sum((counts - 0.1) / counts.std() > 6) > 100
    assert not paper.highest_peak(counts - 0.1, 1000, 0.1).stands_out


def test_a_swinging_rate_and_short_data_make_no_peak():
    rng = np.random.default_rng(2)
    sides = [np.sort(rng.integers(0, SECOND // 3, 90_000)) for _ in "ab"]
    sides = [times[rng.random(times.size) < 0.6 + 0.4 * np.sin(times * 6e-11)] for times in sides]
    a, b = (paper.fold([times], 0, 2e6, 2**19)[0] for times in sides)
    assert not paper.highest_peak(paper.cross_correlate(a, b), 2e6, 2e4).stands_out
    unlevelled = np.fft.irfft(np.fft.rfft(a).conj() * np.fft.rfft(b))
    assert unlevelled.std() > 5 * paper.cross_correlate(a, b).std()


def test_the_iteration_and_the_sparse_fit_each_gain_precision():
    recorded = link(1.3, 15e3, singles=77e3, clock={"wander": 0})
    window = window_of(recorded)
    whole = window.span
    first, second = whole.part(0, SECOND // 4), whole.part(whole.stop_ps - 200 * MS, SECOND // 4)
    truth = true_path(recorded, whole.middle_ps)
    rough = truth.moved(whole, 9e6, 7e6)
    path, bin_ps = paper.iterate(window, rough, first, second, paper.CorrelationPeak(0, 16e6, 20, 0))
    assert bin_ps <= 1.3e6 and abs(path.at(whole.middle_ps).offset_ps - truth.offset_ps) < bin_ps
    path, scatter_ps = paper.sparse_fit(window, path, whole, bin_ps)
    assert abs(path.offset_ps - truth.offset_ps) < 100 and abs(path.frequency - truth.frequency) < 1.4e-9
    assert scatter_ps == pytest.approx(424, rel=0.25)


def test_cleaning_drops_the_accidentals():
    recorded = link(0.3, 15e3, singles=77e3)
    window = window_of(recorded)
    near = coincidences(window, true_path(recorded, 0), Span(0, SECOND // 3), 500_000)
    kept = paper.cleaned(near, 4000)
    assert np.mean(abs(near.delay_ps) > 5000) > 0.2
    assert np.mean(abs(kept.delay_ps) > 5000) < 0.01 and kept.delay_ps.size > 3000


def test_the_papers_method_alone_locks_a_strong_link_and_explains_its_limit():
    strong = link(1.2, 10e3)
    assert_right(find_on(strong, method="paper"), strong)
    weak = link(2, 900)
    refusal = find_on(weak, method="paper")
    assert not refusal.locked and "A single correlation" in refusal.reason
    assert refusal.weakest_pairs_per_s > 900
    assert_right(find_on(weak), weak)
