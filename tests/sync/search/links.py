"""Simulated links, and a judge of the locks found on them."""

import attrs

from pairlock import find
from pairlock.simulation import Clock, Experiment, Light, Site, simulate
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search.candidate import Candidate
from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span
from pairlock.sync.search.fine_fit import fine_fit
from pairlock.sync.search.frequency import find_frequency
from pairlock.sync.search.outcome import Lock, SearchRegion
from pairlock.sync.search.planner import Planner
from pairlock.sync.search.refine import refine
from pairlock.sync.work import never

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


def planner_on(recorded, *, ended=True, span_ps=60 * SECOND, region=None, **options):
    """A planner, and the two buffers with all of the recording in them."""
    buffers = EventBuffer(), EventBuffer()
    for buffer, times_ps in zip(buffers, (recorded.times_a_ps, recorded.times_b_ps), strict=True):
        buffer.append(times_ps)
        buffer.ended = ended
    region = region or SearchRegion(t_ref_ps=0, offset_ps=0, **NARROW)
    return Planner(region, method="joint", threads=1, span_ps=span_ps, **options), *buffers


def run(planner, a, b):
    """Do all that the planner asks for. Gives the lock, if there is one, and the attempts that were made."""
    attempts = []
    while attempt := planner.next_attempt(a, b):
        attempts.append(attempt)
        attempt.run(never)
        answer = planner.candidate_from(attempt)
        for state in (find_frequency, refine, fine_fit):
            answer = state(answer, never) if isinstance(answer, Candidate) else None
        if isinstance(answer, Lock):
            return answer, attempts
    return None, attempts


def window_of(recorded):
    a_ps, b_ps = recorded.times_a_ps, recorded.times_b_ps
    return SearchWindow(Span(int(a_ps[0]), int(a_ps[-1]) + 1), ClickTimes([a_ps]), ClickTimes([b_ps]))


def assert_right(lock, recorded, offset_ps=500, frequency=1e-8):
    assert lock.locked, lock.reason
    assert abs(lock.offset_ps - recorded.truth.offset_ps(lock.t_ref_ps)) <= offset_ps
    assert abs(lock.frequency - recorded.truth.frequency(lock.t_ref_ps)) <= frequency
    assert lock.false_alarm_probability <= 1e-9
