"""Does light without pairs ever lock, and is the stated false-alarm probability honest?

Every recording goes through the planner and all the states, as in `find`, with a small share of the usual
time. Odd seeds have narrow limits and few clicks. A probability of 1e-9 cannot be counted, so one recording
in five is also tested where the product would not have looked further:

- on a path that was fixed beforehand, on a tooth if there is a comb. A probability must fall below p in at
  most a share p of the trials;
- on the best ridge around the search's highest cell, where the same holds for the stated bound. That bound
  is an expected number of false alarms, so thresholds above 1 show how much room it leaves.
"""

import argparse
import math
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import attrs
import numpy as np

from pairlock.simulation import Beacon, Clock, Experiment, Fading, Light, Pulses, Site, simulate
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.search import confirm, joint, plans, sparse, stacked
from pairlock.sync.search.candidate import Rejected, RoughPath
from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span
from pairlock.sync.search.coincidences import Path
from pairlock.sync.search.fine_fit import fine_fit
from pairlock.sync.search.frequency import find_frequency
from pairlock.sync.search.grid import Grid
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.planner import Planner
from pairlock.sync.search.refine import refine
from pairlock.sync.search.ridge import Ridge, best_ridge, narrowed
from pairlock.sync.search.statistics import binomial_tail
from pairlock.sync.search.threads import SearchThreads
from pairlock.sync.work import never

US, MS, S = 10**6, 10**9, 10**12
EFFORT, CALIBRATION_BUDGET_S, CALIBRATE_EVERY = 0.09, 0.02, 5
FIXED_THRESHOLDS = (0.01, 0.03, 0.1, 0.3)
STATED_THRESHOLDS = (1e-9, 0.01, 1, 1e3, 1e6, 1e9)
ROUGH = {"dead_time_ps": 50_000, "afterpulse_probability": 0.15}
KINDS = {
    "steady": ({}, {}),
    "dead time and afterpulses": ({}, ROUGH),
    "fading too": ({}, ROUGH | {"fading": Fading(depth_db=12, time_ps=2 * MS)}),
    "2 ns steps": ({}, {"resolution_ps": 2000}),
    "80 MHz pump": ({"pulses": Pulses(period_ps=12_500)}, {}),
    "1 MHz pump": ({"pulses": Pulses(period_ps=US)}, {}),
    "1 kHz beacon": ({"beacon": Beacon(period_ps=MS, probability=0.2)}, {}),
}


def record(seed: int) -> tuple[str, SearchWindow, SearchRegion, Path]:
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    kind = list(KINDS)[seed // 2 % len(KINDS)]
    light, faults = KINDS[kind]
    if seed % 2:
        seconds, singles = between(0.4, 2.5), (between(1e3, 1e5), between(100, 3e3))
        max_offset_ps, max_frequency = between(US, 5 * MS), between(1e-10, 1e-8)
    else:
        seconds, singles = between(0.15, 0.45), (between(5e3, 5e4), between(5e3, 5e4))
        max_offset_ps, max_frequency = between(5 * MS, 100 * MS), between(1e-5, 250e-6)
    # Taggers on one reference are the ones whose steps line up.
    frequency = 0.0 if "resolution_ps" in faults else rng.uniform(-1, 1) * max_frequency
    alice, bob = (Site(singles_per_s=each, **faults) for each in singles)
    experiment = Experiment(
        duration_ps=int(seconds * S),
        light=Light(pairs_per_s=0, **light),
        alice=alice,
        bob=attrs.evolve(bob, clock=Clock(frequency=frequency)),
    )
    made = simulate(experiment, seed=seed)
    sides = (ClickTimes([times_ps]) for times_ps in (made.times_a_ps, made.times_b_ps))
    region = SearchRegion(
        t_ref_ps=0, offset_ps=0, max_offset_ps=int(max_offset_ps), max_frequency=max_frequency
    )
    return kind, SearchWindow(Span(0, experiment.duration_ps), *sides), region, Path(0, 0, frequency)


def search(window: SearchWindow, region: SearchRegion) -> tuple[int, bool]:
    """How many candidates reached the confirmation, and whether one locked."""
    a, b = EventBuffer(), EventBuffer()
    for buffer, clicks in ((a, window.a), (b, window.b)):
        buffer.append(clicks.between(clicks.first_ps, clicks.last_ps + 1))
        buffer.ended = True
    planner, tested = Planner(region, method="joint", threads=1, span_ps=60 * S, effort=EFFORT), 0
    while attempt := planner.next_attempt(a, b):
        attempt.run(never)
        answer = planner.candidate_from(attempt)
        for state in (find_frequency, refine, fine_fit) if answer else ():
            tested += state is fine_fit
            if isinstance(answer := state(answer, never), Rejected):
                break
        if answer and not isinstance(answer, Rejected):
            return tested, True
    return tested, False


def calibrate(window: SearchWindow, region: SearchRegion, on_tooth: Path) -> tuple[float, float]:
    """The probability on a fixed path, and the stated bound on the search's best one."""
    span, trials = window.span, confirm.Trials(region)
    # Wide enough to hold a count or two.
    width_ps = min(max(2000, 2 / window.accidentals(span.length_ps, 1)), 10 * US)
    fixed = confirm.weigh(window, Ridge(on_tooth.later(3 * MS), span, width_ps), trials)
    on_fixed = fixed.probability / fixed.trials
    if fixed.is_comb:
        on_fixed = binomial_tail(fixed.count, fixed.count + fixed.tooth, 0.5)

    load = plans.Workload(span, lambda part: region.at(part.middle_ps), window.a.per_s, window.b.per_s)
    plan = plans.best_plan(
        plans.all_plans(load, CALIBRATION_BUDGET_S), CALIBRATION_BUDGET_S, plans.USUAL_WIDTH_PS
    )
    if plan is None:
        return on_fixed, math.inf
    grid, threads = plan.grid, SearchThreads(1)
    if isinstance(grid, sparse.SparseGrid):
        sweeps = sparse.sweeps(window, grid, threads)
    else:
        sweeps = (joint if isinstance(grid, Grid) else stacked).sweeps(window.a, window.b, grid, threads)
    highest = max(cell for sweep in sweeps for cell in sweep.cells)
    rough = RoughPath(highest.path, 4 * grid.bin_ps, 3 * grid.bin_ps / grid.span.length_ps, 1e-9)
    ridge = narrowed(window, best_ridge(window, rough.path, grid.span, rough.box(grid.span)))
    return on_fixed, confirm.weigh(window, confirm.testable(window, ridge), trials).probability


def trial(seed: int) -> tuple[str, Counter]:
    started_s = time.process_time()
    kind, window, region, on_tooth = record(seed)
    tested, locked = search(window, region)
    counts = Counter(recordings=1, tested=tested, locks=locked)
    if locked:
        print(f"FALSE LOCK at seed {seed} ({kind})", flush=True)
    if seed % CALIBRATE_EVERY == 0 and min(window.a.count, window.b.count) >= 16:
        on_fixed, stated = calibrate(window, region, on_tooth)
        counts["calibrated"] = 1
        counts.update({("fixed", p): on_fixed < p for p in FIXED_THRESHOLDS})
        counts.update({("stated", p): stated < p for p in STATED_THRESHOLDS})
    counts["cpu_s"] = time.process_time() - started_s
    return kind, counts


def table(headings: list[str], keys: list, totals: dict[str, Counter]) -> None:
    print(f"\n| Light without pairs | {' | '.join(headings)} |\n|---|{'--:|' * len(headings)}")
    for kind, counts in totals.items():
        print(f"| {kind} | {' | '.join(str(int(counts[key])) for key in keys)} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", default="1-5000", metavar="FIRST-LAST", help="one recording each")
    parser.add_argument("--jobs", type=int, metavar="N", help="processes; by default one a core")
    parser.add_argument("--quick", action="store_true", help="seeds 1-140")
    options = parser.parse_args()
    first, _, last = ("1-140" if options.quick else options.seeds).partition("-")
    totals = {kind: Counter() for kind in (*KINDS, "all")}
    with ProcessPoolExecutor(options.jobs) as pool:
        for kind, counts in pool.map(trial, range(int(first), int(last or first) + 1), chunksize=10):
            totals[kind].update(counts)
            totals["all"].update(counts)
    table(
        ["Recordings", "Candidates tested", "Locks", "CPU s"],
        ["recordings", "tested", "locks", "cpu_s"],
        totals,
    )
    for test, thresholds in (("fixed", FIXED_THRESHOLDS), ("stated", STATED_THRESHOLDS)):
        name = "Fixed path" if test == "fixed" else "Best ridge"
        headings = ["Trials", *(f"{name} < {p:g}" for p in thresholds)]
        table(headings, ["calibrated", *((test, p) for p in thresholds)], totals)
    return int(totals["all"]["locks"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
