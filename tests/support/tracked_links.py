"""Simulated links, run through a synchronizer and compared with their truth."""

from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np

from pairlock import ClockRow, Pairs, Settings, State, StateChanged, Synchronizer
from pairlock.simulation import Clock, Experiment, Light, OpticalPath, Site, simulate
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.replay import replay
from pairlock.sync.search.outcome import Lock, Peak
from pairlock.timetags.block import EventBlock

NS, US, MS, S = 10**3, 10**6, 10**9, 10**12

# The search is tested elsewhere; narrow limits keep it out of the way.
NARROW = Settings(max_offset_ps=200 * US, max_frequency=3e-6, threads=1)


def link(
    seconds,
    *,
    pairs=2000.0,
    singles=20_000.0,
    jitter_ps=300,
    light=None,
    clock=None,
    alice=None,
    seed=1,
    **bob,
):
    """`light`, `clock` and `alice` are fields of the Light, Bob's Clock and her Site; the rest are his."""
    site = Site(singles_per_s=singles, jitter_ps=jitter_ps, dark_per_s=(singles - pairs) / 4)
    clock = Clock(**{"offset_ps": 70 * US, "frequency": 1.5e-6, "wander": 1e-9, **(clock or {})})
    experiment = Experiment(
        duration_ps=round(seconds * S),
        light=Light(pairs_per_s=pairs, **(light or {})),
        alice=attrs.evolve(site, resolution_ps=bob.get("resolution_ps", 1), **(alice or {})),
        bob=attrs.evolve(site, clock=clock, **bob),
    )
    return simulate(experiment, seed=seed)


def paths(*delays_ps, shares=None):
    shares = shares or [1] * len(delays_ps)
    return tuple(OpticalPath(delay_ps=d, share=share) for d, share in zip(delays_ps, shares, strict=True))


def buffers(recording):
    a, b = EventBuffer(), EventBuffer()
    a.append(recording.times_a_ps)
    b.append(recording.times_b_ps)
    a.ended = b.ended = True
    return a, b


def true_lock(recording, *, delay_ps=0, pairs_per_s=1000.0, seconds=0.5, jitter_ps=300, period_ps=None):
    """What a search would answer that had locked on the peak at this delay, at the start of the recording."""
    stop_ps, sigma_ps = round(seconds * S), jitter_ps * 2**0.5
    first, middle, last = recording.truth.offset_ps(np.array([0, stop_ps // 2, stop_ps])).tolist()
    error_ps = sigma_ps / (pairs_per_s * seconds) ** 0.5
    return Lock(
        t_ref_ps=stop_ps // 2,
        offset_ps=round(middle + delay_ps),
        frequency=(last - first) / stop_ps,
        drift_per_s=0.0,
        sigma_offset_ps=1.5 * error_ps,
        sigma_frequency=3.5 * error_ps / stop_ps,
        sigma_drift_per_s=27 * error_ps / stop_ps / seconds,
        start_ps=0,
        stop_ps=stop_ps,
        pairs_per_s=pairs_per_s,
        peak_sigma_ps=sigma_ps,
        false_alarm_probability=1e-12,
        data_ps=stop_ps,
        period_ps=period_ps,
        peak=Peak(delay_ps=np.zeros(1), counts=np.zeros(1, np.int64), accidentals_per_bin=0.0),
    )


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
    def has_a_click_twice(self):
        return any(np.unique(self.column(name)).size < self.is_true.size for name in ("index_a", "index_b"))

    @property
    def label_errors_ps(self):
        """Of each true pair: its peak's offset as delivered, less the true one."""
        true_ps = np.zeros(self.recording.times_a_ps.size)
        true_ps[self.recording.index_a] = self.recording.peak_ps
        reference_ps = np.interp(self.column("t_a_ps"), self.row_times_ps, self.errors_ps)
        return (self.column("peak_ps") + reference_ps - true_ps[self.column("index_a")])[self.is_true]

    @property
    def losses_ps(self):
        changes = self.all(StateChanged)
        return [now.t_a_ps for before, now in pairwise(changes) if before.state is State.TRACK]
