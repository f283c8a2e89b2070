import hashlib
import itertools
import subprocess
import sys
import tracemalloc

import attrs
import numpy as np
import pytest

from pairlock.simulation import (
    Beacon,
    Clock,
    Experiment,
    Fading,
    Light,
    Pulses,
    SatellitePass,
    Simulation,
    Site,
    simulate,
)

S, MS, US = 10**12, 10**9, 10**6

AWKWARD = Experiment(
    duration_ps=2 * S,
    light=Light(pairs_per_s=30_000, pulses=Pulses(period_ps=13_157), beacon=Beacon(period_ps=7 * MS)),
    alice=Site(singles_per_s=80_000, dead_time_ps=US, afterpulse_probability=0.05, jitter_ps=5 * US),
    bob=Site(detector_delays_ps=(0, -900 * US, 0, 500 * US), clock=Clock(frequency=1e-4, wander=1e-8)),
)


@pytest.mark.parametrize("block_ps", [3 * MS, 700 * MS])
@pytest.mark.parametrize("side", ["a", "b"])
def test_blocks_keep_their_promises_however_they_are_cut(side, block_ps):
    blocks = list(Simulation(AWKWARD, 4).blocks(side, block_ps=block_ps))
    whole = getattr(simulate(AWKWARD, 4), f"times_{side}_ps")
    assert np.array_equal(np.concatenate([block.times_ps for block in blocks]), whole)
    for before, after in itertools.pairwise(blocks):
        assert after.first_index == before.first_index + before.times_ps.size
        assert np.all(before.times_ps <= before.complete_ps)
        assert np.all(after.times_ps >= before.complete_ps)
    assert blocks[-1].due_ps == 2 * S


def test_seeds_differ():
    assert not np.array_equal(simulate(AWKWARD, 1).times_a_ps[:9], simulate(AWKWARD, 2).times_a_ps[:9])


def test_streamed_true_pairs_are_those_of_the_whole_recording():
    recording = simulate(AWKWARD, 4)
    pieces = list(recording.truth.true_pairs())
    index_a, index_b = (np.concatenate([getattr(p, name) for p in pieces]) for name in ("index_a", "index_b"))
    order = np.argsort(index_a)
    assert np.array_equal(index_a[order], recording.index_a)
    assert np.array_equal(index_b[order], recording.index_b)


def test_processes_that_start_in_different_seconds_see_the_same_light():
    light = Light(pulses=Pulses(period_ps=13_157, width_ps=0))
    experiment = Experiment(duration_ps=9 * S, light=light, alice=Site(jitter_ps=0), bob=Site(jitter_ps=0))
    early = Simulation(experiment, epoch_s=1_800_000_000).blocks("a", from_ps=300 * MS)
    late = Simulation(experiment, epoch_s=1_800_000_007).blocks("b", from_ps=600 * MS)
    t_a_ps, t_b_ps = (np.concatenate([b.times_ps[b.pair_ids >= 0] for b in each]) for each in (early, late))
    assert t_b_ps.size > 40_000
    assert np.array_equal(t_a_ps[t_a_ps >= 7600 * MS] - 7 * S, t_b_ps[t_b_ps < 2 * S])


def test_memory_does_not_grow_with_the_duration():
    def peak_bytes(seconds):
        tracemalloc.start()
        experiment = Experiment.simple(seconds, pairs_per_s=500, singles_per_s=1000, wander=1e-9)
        for _ in Simulation(experiment).true_pairs():
            pass
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(40)  # numpy imports parts of itself on first use
    # The shorter run is long enough to fill the cache of the wander.
    assert peak_bytes(450) < 1.1 * peak_bytes(150)


def test_importing_it_is_light():
    code = "import sys, pairlock.simulation; print(*sorted({'scipy', 'trio', 'rich'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def test_a_seed_gives_the_light_that_it_gave_in_the_first_release():
    fading, satellite = Fading(depth_db=3, time_ps=100 * MS), SatellitePass(closest_at_ps=9 * S)
    experiment = Experiment(
        duration_ps=2 * S,
        light=attrs.evolve(AWKWARD.light, pairs_per_s=3000, visibility=0.9),
        alice=attrs.evolve(
            AWKWARD.alice, singles_per_s=8000, dark_per_s=100, jitter_ps=300, resolution_ps=125, fading=fading
        ),
        bob=attrs.evolve(AWKWARD.bob, singles_per_s=9000, satellite=satellite),
    )
    r = simulate(experiment, 4)
    columns = (r.times_a_ps, r.times_b_ps, r.detectors_a, r.detectors_b, r.index_a, r.index_b)
    assert hashlib.sha256(b"".join(map(bytes, columns))).hexdigest().startswith("1febaed48c9eb214")
