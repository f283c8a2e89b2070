"""Simulated links, run through a synchronizer and compared with their truth."""

from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np

from pairlock import ClockRow, Pairs, Settings, State, StateChanged, Synchronizer
from pairlock.simulation import Clock, Experiment, Light, Site, simulate
from pairlock.sync.replay import replay
from pairlock.timetags.block import EventBlock

NS, US, MS, S = 10**3, 10**6, 10**9, 10**12

# The search is tested elsewhere; narrow limits keep it out of the way.
NARROW = Settings(max_offset_ps=200 * US, max_frequency=3e-6, threads=1)


def link(seconds, *, pairs=2000.0, singles=20_000.0, jitter_ps=300, light=None, clock=None, seed=1, **bob):
    """`light` and `clock` are more fields of the Light and of Bob's Clock; the rest are of Bob's Site."""
    site = Site(singles_per_s=singles, jitter_ps=jitter_ps, dark_per_s=(singles - pairs) / 4)
    clock = Clock(**{"offset_ps": 70 * US, "frequency": 1.5e-6, "wander": 1e-9, **(clock or {})})
    experiment = Experiment(
        duration_ps=round(seconds * S),
        light=Light(pairs_per_s=pairs, **(light or {})),
        alice=attrs.evolve(site, resolution_ps=bob.get("resolution_ps", 1)),
        bob=attrs.evolve(site, clock=clock, **bob),
    )
    return simulate(experiment, seed=seed)


def smoother_limit_ps(pairs, jitter_ps, wander):
    """The steady error of a Wiener smoother for a random walk of frequency, given the true pairs."""
    return (2**0.5 / 4 * (3e24 * wander**2) ** 0.25 * (2 * jitter_ps**2 / pairs) ** 0.75) ** 0.5


def blocks(times_ps, count):
    first_index = 0
    for piece in np.array_split(times_ps, count):
        if piece.size:
            yield EventBlock(piece, np.ones(piece.size, np.uint8), first_index, int(piece[-1]))
            first_index += piece.size


def follow(recording, settings=NARROW, *, pieces=50, warm_start=None):
    synchronizer = Synchronizer(settings, warm_start=warm_start)
    sides = blocks(recording.times_a_ps, pieces), blocks(recording.times_b_ps, pieces)
    return Outcome(recording, synchronizer, list(replay(synchronizer, *sides)))


class Outcome:
    def __init__(self, recording, synchronizer, results):
        self.recording, self.synchronizer, self.results = recording, synchronizer, results

    def all(self, kind):
        return [result for result in self.results if isinstance(result, kind)]

    def column(self, name):
        return np.concatenate([getattr(pairs, name) for pairs in self.all(Pairs)])

    @cached_property
    def rows(self):
        return [row for row in self.all(ClockRow) if row.state is State.TRACK]

    @cached_property
    def row_times_ps(self):
        return np.array([row.t_a_ps for row in self.rows])

    @cached_property
    def errors_ps(self):
        return np.array([row.offset_ps for row in self.rows]) - self.recording.truth.offset_ps(
            self.row_times_ps
        )

    @property
    def rms_ps(self):
        return np.sqrt(np.mean(self.errors_ps**2.0))

    @property
    def error_over_sigma(self):
        return np.sqrt(np.mean((self.errors_ps / [row.sigma_ps for row in self.rows]) ** 2))

    @cached_property
    def is_true(self):
        partner = np.full(self.recording.times_a_ps.size, -1)
        partner[self.recording.index_a] = self.recording.index_b
        return partner[self.column("index_a")] == self.column("index_b")

    @property
    def recall(self):
        return self.is_true.sum() / self.recording.index_a.size

    @property
    def losses_ps(self):
        changes = self.all(StateChanged)
        return [now.t_a_ps for before, now in pairwise(changes) if before.state is State.TRACK]
