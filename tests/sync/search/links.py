"""Simulated links, and a judge of the locks found on them."""

import attrs

from pairlock import find
from pairlock.simulation import Clock, Experiment, Light, Site, simulate
from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span

MS = 10**9
SECOND = 10**12
# A tenth of the default range in each direction, which keeps the tests quick.
NARROW = {"max_offset_ps": 50 * MS, "max_frequency": 250e-6}


def link(seconds, pairs_per_s, *, singles=50e3, light=None, both=None, bob=None, clock=None, seed=1):
    site = Site(**{"singles_per_s": singles} | (both or {}))
    clock = Clock(**{"offset_ps": -23 * MS + 4567, "frequency": 137e-6, "wander": 1e-9} | (clock or {}))
    experiment = Experiment(
        duration_ps=round(seconds * SECOND),
        light=Light(pairs_per_s=pairs_per_s, **(light or {})),
        alice=site,
        bob=attrs.evolve(site, clock=clock, **(bob or {})),
    )
    return simulate(experiment, seed=seed)


def find_on(recorded, **limits):
    return find(recorded.times_a_ps, recorded.times_b_ps, **NARROW | limits)


def window_of(recorded):
    a_ps, b_ps = recorded.times_a_ps, recorded.times_b_ps
    return SearchWindow(Span(int(a_ps[0]), int(a_ps[-1]) + 1), ClickTimes([a_ps]), ClickTimes([b_ps]))


def assert_right(lock, recorded, offset_ps=500, frequency=1e-8):
    assert lock.locked, lock.reason
    assert abs(lock.offset_ps - recorded.truth.offset_ps(lock.t_ref_ps)) <= offset_ps
    assert abs(lock.frequency - recorded.truth.frequency(lock.t_ref_ps)) <= frequency
    assert lock.false_alarm_probability <= 1e-9
