"""`pairlock.track`, and what it and `find` take besides two plain arrays."""

import numpy as np
import pytest

import pairlock
from pairlock import InputError, ReadOptions, Synchronizer, find, track
from pairlock.simulation import Ringing, SatellitePass
from pairlock.timetags.writers import encode_a1
from tests.support.tracked_links import NARROW, NS, Outcome, S, link

LIMITS = {"max_offset_ps": 2e8, "max_frequency": 3e-6, "threads": 1}
DELAYS_PS = (0, 2000, -1500, 3000)


@pytest.fixture(scope="module")
def light():
    return link(2)


def recall(light, index_a, index_b):
    true = set(zip(light.index_a.tolist(), light.index_b.tolist(), strict=True))
    return len(true & set(zip(index_a.tolist(), index_b.tolist(), strict=True))) / len(true)


def test_one_call_gives_pairs_clock_and_peaks_and_writes_nothing(light, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = track(light.times_a_ps, light.times_b_ps, **LIMITS)
    assert run.locked and recall(light, run.pairs["index_a"], run.pairs["index_b"]) > 0.99
    assert np.abs(run.clock["offset_ps"] - light.truth.offset_ps(run.clock["t_a_ps"])).max() < 200
    assert run.clock.size >= 45 and run.clock["pairs_per_s"][-1] == pytest.approx(2000, rel=0.2)
    assert "detector_a" not in run.pairs.dtype.names and not run.pairs["peak_ps"].any()
    assert [peak.delay_ps for peak in run.peaks] == [0] and not run.warnings and not list(tmp_path.iterdir())


def test_indices_and_detectors_are_those_of_unsorted_arrays():
    light = link(2, detector_delays_ps=DELAYS_PS)
    by_detector = light.detectors_b.argsort(kind="stable")
    times_b_ps, detectors_b = light.times_b_ps[by_detector].astype(float), light.detectors_b[by_detector]
    run = track(light.times_a_ps, times_b_ps, light.detectors_a, detectors_b.tolist(), **LIMITS)
    pairs = run.pairs
    assert recall(light, pairs["index_a"], by_detector[pairs["index_b"]]) > 0.99
    assert np.array_equal(pairs["t_b_ps"], times_b_ps[pairs["index_b"]])
    assert np.array_equal(pairs["detector_b"], detectors_b[pairs["index_b"]])
    assert list(run.delays_ps["b"].values()) == pytest.approx(DELAYS_PS, abs=100)
    assert pairs["residual_ps"].std() < 480


def test_a_synchronizer_takes_the_same_arrays(light):
    synchronizer, rng, given = Synchronizer(NARROW), np.random.default_rng(1), {}
    results = []
    for side in "ab":
        blocks = np.array_split(np.arange(getattr(light, f"times_{side}_ps").size), 7)
        given[side] = [rng.permutation(block) for block in blocks]
    for block_a, block_b in zip(given["a"], given["b"], strict=True):
        synchronizer.feed("a", light.times_a_ps[block_a].astype(float))
        synchronizer.feed("b", light.times_b_ps[block_b].astype(np.uint64)[:, None])
        for result in synchronizer.drain():
            results.append(result)
            if isinstance(result, pairlock.Pairs):
                assert result.index_b.min() >= synchronizer.settled_index("b")
    synchronizer.finish("a")
    synchronizer.finish("b")
    outcome = Outcome(light, synchronizer, [*results, *synchronizer.drain()])
    index_a, index_b = (np.concatenate(given[side])[outcome.column(f"index_{side}")] for side in "ab")
    assert recall(light, index_a, index_b) > 0.99
    assert np.array_equal(outcome.column("t_a_ps"), light.times_a_ps[index_a])


def test_paths_are_read_and_may_be_mixed_with_arrays(light, tmp_path):
    (tmp_path / "a").write_bytes(encode_a1(light.times_a_ps, light.detectors_a))
    np.savetxt(tmp_path / "b.txt", light.times_b_ps / 1000, "%.3f")
    run = track(tmp_path / "a", str(tmp_path / "b.txt"), options_b=ReadOptions(unit="ns"), **LIMITS)
    assert recall(light, run.pairs["index_a"], run.pairs["index_b"]) > 0.99
    assert np.array_equal(run.pairs["detector_a"], light.detectors_a[run.pairs["index_a"]])
    lock = find(tmp_path / "a", light.times_b_ps, **LIMITS)
    assert abs(lock.offset_ps - light.truth.offset_ps(lock.t_ref_ps)) < 200


def test_a_failed_lock_on_an_assumed_unit_says_so(light, tmp_path):
    (light.times_b_ps // 81).tofile(tmp_path / "b.bin")
    with pytest.warns(UserWarning, match="--unit"):
        refusals = [call(light.times_a_ps, tmp_path / "b.bin", **LIMITS) for call in (find, track)]
    assert all(not each.locked and "b.bin" in each.reason and "--unit" in each.reason for each in refusals)


def test_a_range_file_is_read(tmp_path):
    light = link(2, satellite=SatellitePass(closest_at_ps=40 * S))
    table = np.column_stack(light.truth.range_table())
    np.savetxt(tmp_path / "range.csv", table, "%.6f", ",", header="time_s,range_km")
    run = track(light.times_a_ps, light.times_b_ps, range=tmp_path / "range.csv", **LIMITS)
    assert np.abs(run.clock["offset_ps"] - light.truth.offset_ps(run.clock["t_a_ps"])).max() < 200


def test_double_clicks_are_warned_of_with_their_input_and_delay():
    light = link(1, ringing=Ringing(delay_ps=16 * NS, probability=0.9, detectors=(3,)))
    with pytest.warns(UserWarning) as caught:
        lock = find(light.times_a_ps, light.times_b_ps, detectors_b=light.detectors_b, **LIMITS)
    assert [str(each.message) for each in caught] == list(lock.warnings)
    [warning] = lock.warnings
    assert "B's input 3" in warning and "16 ns" in warning


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"detectors_a": [1, 2]}, "one entry for each"),
        ({"detectors_b": ["H", "V", "H"]}, "np.unique"),
        ({"detectors_b": [1, 2, 300]}, "from 0 to 255"),
        ({"delays_a_ps": {1: 500}}, "needs detectors_a"),
        ({"delays_b_ps": {1: "5ns"}}, "delays_b_ps"),
        ({"options_a": ReadOptions()}, "is an array"),
        ({"markers_a_ps": [np.nan]}, "markers_a_ps"),
        ({"range": "absent.csv"}, "absent.csv"),
        ({"range": 500}, "path or a RangeTable"),
        ({"max_frequency": "20ppm"}, "max_frequency"),
        ({"lag_ps": 5}, "lag_ps"),
        ({"timeout_s": None}, "timeout_s"),
    ],
)
def test_a_bad_argument_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        track([1, S, 2 * S], [1, S, 2 * S], **keys)
