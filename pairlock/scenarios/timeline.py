"""Every fault of a run in order of time, with the random ones drawn."""

import itertools
from collections.abc import Iterator

import numpy as np

from pairlock.scenarios.faults import (
    MAX_LATENESS_PS,
    NAMES,
    Cut,
    Faults,
    Flip,
    RandomFaults,
    RandomSourceFaults,
    Reflect,
    Reorder,
    Replay,
    ScriptedFault,
    SourceAbsent,
    SourceLate,
    SourceReset,
    Stall,
    Tampering,
)

_FURTHEST_BYTE = 20_000


def draw_timeline(script: Faults, rng: np.random.Generator) -> list[ScriptedFault]:
    faults = [fault for faults in script.by_kind().values() for fault in faults]
    faults += [fault for each in script.random for fault in _link_faults(each, rng)]
    faults += [fault for each in script.random_source for fault in _source_faults(each, rng)]
    return sorted(faults, key=lambda fault: fault.at_ps)


def _instants_ps(script: RandomFaults, rng: np.random.Generator) -> Iterator[int]:
    at_ps = script.at_ps
    while (at_ps := at_ps + round(rng.exponential(script.every_ps))) < script.until_ps:
        yield at_ps


def _link_faults(script: RandomFaults, rng: np.random.Generator) -> Iterator[Tampering | Stall]:
    for at_ps in _instants_ps(script, rng):
        sender = NAMES[rng.integers(2)]
        # Even on a log scale, so that headers are hit as well as bodies.
        after_bytes = int(_FURTHEST_BYTE ** rng.random()) - 1
        outage_ps = round(script.longest_ps * rng.random())
        choices: list[Tampering | Stall] = [
            Cut(at_ps=at_ps, sender=sender, after_bytes=after_bytes),
            Cut(at_ps=at_ps, sender=sender, after_bytes=after_bytes, down_for_ps=outage_ps),
            Flip(at_ps=at_ps, sender=sender, after_bytes=after_bytes, bit=int(rng.integers(8))),
            Stall(at_ps=at_ps, duration_ps=outage_ps),
            Stall(at_ps=at_ps),
            Replay(at_ps=at_ps, sender=sender),
            Reorder(at_ps=at_ps, sender=sender),
            Reflect(at_ps=at_ps, sender=sender),
        ]
        yield choices[rng.integers(len(choices))]


def _source_faults(script: RandomSourceFaults, rng: np.random.Generator) -> Iterator[ScriptedFault]:
    """The first strikes at the very start, since what a node finds when it starts matters most."""
    for at_ps in itertools.chain([script.at_ps], _instants_ps(script, rng)):
        node = NAMES[rng.integers(2)]
        long_ps, left_ps = round(script.longest_ps * rng.random()), script.until_ps - at_ps
        varies_by_ps = round(long_ps * rng.random() / 2)
        late = SourceLate(
            at_ps=at_ps,
            node=node,
            by_ps=min(long_ps - varies_by_ps, MAX_LATENESS_PS),
            varies_by_ps=min(varies_by_ps, MAX_LATENESS_PS),
            duration_ps=round(left_ps * rng.random()),
        )
        absent = SourceAbsent(at_ps=at_ps, node=node, duration_ps=min(long_ps, left_ps))
        reset = SourceReset(at_ps=at_ps, node=node)
        choices: list[list[ScriptedFault]] = [[late], [absent], [reset], [absent, reset]]
        yield from choices[rng.integers(len(choices))]
