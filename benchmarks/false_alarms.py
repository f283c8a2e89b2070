"""Is the false-alarm probability honest? Count how often light without pairs passes low thresholds.

Each recording is tried twice: from the joint search's highest cell, and from a fixed path, which lies on a
tooth where there is a comb. Either is refined as far as it will go, although the product would have dropped
it, and the held-out clicks judge it. An honest probability falls below p in at most a share p of the trials.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor

import attrs
import numpy as np

from pairlock.simulation import Beacon, Clock, Experiment, Fading, Light, Pulses, Site, simulate
from pairlock.sync.search import confirm, joint
from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.grid import Grid
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.ridge import Box, best_ridge, narrowed
from pairlock.sync.search.threads import SearchThreads

MS = 10**9
FREQUENCY = 137e-6
THRESHOLDS = (0.3, 0.1, 0.03, 0.01, 1e-9)
ROUGH = {
    "fading": Fading(depth_db=10, time_ps=5 * MS),
    "dead_time_ps": 50_000,
    "afterpulse_probability": 0.05,
}
KINDS = {
    "steady light": ({}, {}),
    "fading, dead time, afterpulses": ({}, ROUGH),
    "80 MHz pump": ({"pulses": Pulses(period_ps=12_500)}, {}),
    "10 kHz beacon": ({"beacon": Beacon(period_ps=100_000_000, probability=0.3)}, {}),
}


def trial(kind: str, seed: int) -> list[tuple[float, float]]:
    light, faults = KINDS[kind]
    site = Site(singles_per_s=100e3, **faults)
    bob = attrs.evolve(site, clock=Clock(frequency=FREQUENCY))
    experiment = Experiment(duration_ps=250 * MS, light=Light(pairs_per_s=0, **light), alice=site, bob=bob)
    recorded = simulate(experiment, seed=seed)
    span = Span(0, experiment.duration_ps)
    window = SearchWindow(span, ClickTimes([recorded.times_a_ps]), ClickTimes([recorded.times_b_ps]))
    grid = Grid(
        span, SearchRegion(t_ref_ps=0, offset_ps=0, max_offset_ps=20 * MS, max_frequency=250e-6), 16, 4000
    )
    highest = max(cell for sweep in joint.sweeps(window, grid, SearchThreads(1)) for cell in sweep.cells).path
    starts = [
        (
            highest,
            Box(1.25 * grid.bin_ps, 1.5 * grid.bin_ps, 0),
            confirm.Selection(grid.bin_ps, span.length_ps, 4 * grid.cells),
        ),
        (Path(0, 0, FREQUENCY).later(7 * MS), Box(grid.bin_ps / 10, 10_000, 0), None),
    ]
    verdicts = [
        confirm.weigh(window, narrowed(window, best_ridge(window, path, span, box)), selection)
        for path, box, selection in starts
    ]
    return [(evidence.against_background, evidence.probability) for evidence in verdicts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, default=500, help="of each kind")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    count = 40 if options.quick else options.recordings
    print("Trials below each threshold: by the test against the background alone / as stated.\n")
    print(f"| Light without pairs | Start | {' | '.join(f'p < {p:g}' for p in THRESHOLDS)} |")
    print(f"|{'---|' * (2 + len(THRESHOLDS))}")
    print(f"| expected of {count} | | {' | '.join(f'{p * count:.3g}' for p in THRESHOLDS)} |")
    with ProcessPoolExecutor() as pool:
        for kind in KINDS:
            found = np.array(list(pool.map(trial, itertools.repeat(kind), range(count), chunksize=10)))
            for start, tests in zip(("highest cell", "fixed path"), found.transpose(1, 2, 0), strict=True):
                cells = [" / ".join(str(np.sum(test < p)) for test in tests) for p in THRESHOLDS]
                print(f"| {kind} | {start} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
