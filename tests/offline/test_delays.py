import numpy as np
import pytest

from pairlock import Locked, Settings, Synchronizer
from pairlock.common.errors import InputError
from pairlock.offline import delays
from pairlock.offline.delays import CorrectedReplay, DetectedPairs
from pairlock.simulation import Experiment, Light, Ringing, Simulation, Site
from pairlock.sync.replay import replay

SPOOLS_PS = (0, 700_000, 1_311_000, 2_013_000)
SETTINGS = Settings(max_offset_ps=10**7, max_frequency=1e-7, threads=1, lag_ps=10**11)


def simulation(alice=None, **bob):
    alice, bob = Site(singles_per_s=30_000, **alice or {}), Site(singles_per_s=30_000, **bob)
    return Simulation(Experiment(duration_ps=10**12, light=Light(pairs_per_s=8000), alice=alice, bob=bob), 1)


class Replayed:
    def __init__(self, light, *, configured=None, is_pipe=False, run=replay):
        self.starts, self.reads, self.results = [], [], []
        self._light, self._run = light, run
        self.replay = CorrectedReplay(
            self._blocks, {"a": {}, "b": configured or {}}, can_reread=lambda _: not is_pipe
        )

    def _blocks(self, side):
        self.reads.append(side)
        return self._light.blocks(side, block_ps=10**10)

    def _start(self, warm_start):
        self.starts.append(warm_start)
        return Synchronizer(SETTINGS, warm_start=warm_start)

    def run(self):
        for result in self.replay.results(self._start, self._run):
            self.results.append(result)
        return self

    def column(self, name):
        return np.concatenate(
            [getattr(each.pairs, name) for each in self.results if isinstance(each, DetectedPairs)]
        )


@pytest.mark.parametrize("is_pipe", [False, True])
def test_spools_are_learned_and_applied_while_times_and_indices_stay_as_recorded(is_pipe, monkeypatch):
    monkeypatch.setattr(delays, "_SAMPLE_PAIRS", 2000)
    light = simulation(detector_delays_ps=SPOOLS_PS)
    done = Replayed(light, configured={1: 7}, is_pipe=is_pipe).run()
    assert len(done.starts) == 2 and len(done.reads) == (2 if is_pipe else 4)
    [locked] = [result for result in done.results if isinstance(result, Locked)]
    assert len(locked.peaks) == 4
    assert done.replay.synchronizer.model.offset_ps == pytest.approx(locked.lock.offset_ps, abs=100)

    blocks = list(light.blocks("b"))
    times_ps, detectors = (
        np.concatenate([getattr(b, name) for b in blocks]) for name in ("times_ps", "detectors")
    )
    index_b = done.column("index_b")
    assert np.array_equal(done.column("t_b_ps"), (times_ps - 7 * (detectors == 1))[index_b])
    assert not done.column("peak_ps").any() and (np.diff(done.column("index_a")) > 0).all()
    true_b = np.concatenate([block.index_b for block in light.true_pairs()])
    assert np.isin(true_b, index_b).mean() > 0.99

    details = done.replay.details()
    assert list(details["delays_ps"]["b"].values()) == pytest.approx(SPOOLS_PS, abs=120)
    assert list(done.replay.advice) == ["b"] and "and corrected" in done.replay.summary_lines()[0]
    places_ps = [peak.delay_ps for peak in locked.peaks]
    assert len(details["delay_table"]) >= 12
    for cell in details["delay_table"]:
        assert cell["delay_ps"] == pytest.approx(
            places_ps[cell["detector_b"] - 1], abs=100 + 4 * cell["sigma_ps"]
        )


def test_even_detectors_cost_no_second_pass_and_a_ringing_one_is_named():
    done = Replayed(simulation({"ringing": Ringing(delay_ps=16_400, detectors=(2,))})).run()
    assert done.starts == [None] and done.replay.summary_lines() == []
    [warning] = done.replay.warnings
    assert warning.startswith("A's input 2 clicks twice, 16.4 ns apart")


def test_a_pipe_too_long_to_keep_gets_advice_and_all_its_peaks(monkeypatch):
    monkeypatch.setattr(delays, "_MOST_HELD_EVENTS", 1000)
    done = Replayed(simulation(detector_delays_ps=SPOOLS_PS), is_pipe=True).run()
    assert done.starts == [None] and "not corrected" in done.replay.summary_lines()[0]
    assert np.ptp(done.column("peak_ps")) == pytest.approx(SPOOLS_PS[-1], abs=200)


def test_pairs_that_were_held_back_are_not_lost_to_an_error():
    def failing(*arguments):
        yield from replay(*arguments)
        raise InputError("the file is damaged")

    done = Replayed(simulation(), run=failing)
    with pytest.raises(InputError):
        done.run()
    assert done.column("index_a").size > 7000


def test_a_correction_that_finds_no_lock_is_taken_back():
    passes = []

    def dark_the_second_time(*arguments):
        passes.append(arguments)
        return iter(()) if len(passes) == 2 else replay(*arguments)

    done = Replayed(simulation(detector_delays_ps=SPOOLS_PS), run=dark_the_second_time).run()
    assert len(passes) == 3 and done.column("index_a").size > 7000
    assert done.replay.details()["applied_delays_ps"] == {"a": {}, "b": {}}


@pytest.mark.parametrize("configured", [{}, dict(enumerate(SPOOLS_PS, 1))])
def test_delays_between_the_steps_of_taggers_on_one_reference_leave_one_peak(configured):
    light = simulation({"resolution_ps": 156.25}, resolution_ps=156.25, detector_delays_ps=SPOOLS_PS)
    done = Replayed(light, configured=configured).run()
    assert not done.column("peak_ps").any() and done.column("index_a").size > 7800
    applied_ps = np.array(list(done.replay.details()["applied_delays_ps"]["b"].values()))
    assert np.abs((applied_ps + 78) % 156.25 - 78).max() <= 0.5
