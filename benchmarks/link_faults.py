"""Seeded runs of two whole nodes with random link faults, each beside the same light without faults."""

import argparse
import statistics
import time

from pairlock.scenarios import sweep

SCENARIO = "random-faults"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="4 runs instead of 200")
    seeds = range(1, 5 if parser.parse_args().quick else 201)
    started_s = time.monotonic()
    faulty = sweep(SCENARIO, seeds=seeds)
    clean = sweep(SCENARIO, seeds=seeds, vary={"faults.random": [[]]})
    runs = [outcome.measurements for outcome in faulty]
    shortfalls = [calm.measurements.pairs - run.pairs for calm, run in zip(clean, runs, strict=True)]
    notice_times_s = [run.notice_time_ps / 1e12 for run in runs if run.notice_time_ps is not None]
    faults = sum(
        line.node == "script" and not line.text.startswith("Random") for o in faulty for line in o.log
    )
    figures = {
        "Runs that met every expectation": f"{sum(outcome.passed for outcome in faulty)} of {len(runs)}",
        "Runs with identical lists on both sides": sum(run.unmatched_pairs == 0 for run in runs),
        "Runs that kept their first lock": sum(run.locks == 1 for run in runs),
        "Faults scripted": faults,
        "Reconnections": sum(run.reconnects for run in runs),
        "Pairs delivered": sum(run.pairs for run in runs),
        "Pairs doubled": sum(run.doubled_pairs for run in runs),
        "Events dropped": sum(run.dropped for run in runs),
        "Runs with exactly as many pairs as without faults": shortfalls.count(0),
        "Largest shortfall against the run without faults, in pairs": max(shortfalls),
        "Lowest share of the true pairs": f"{min(run.pair_share or 0 for run in runs):.4f}",
        "Most true pairs missed in a row": max(run.missed_in_a_row for run in runs),
        "A run's slowest notice of a fault: median, worst": (
            f"{statistics.median(notice_times_s):.1f} s, {max(notice_times_s):.1f} s"
        ),
        "Wall time": f"{time.monotonic() - started_s:.0f} s",
    }
    print(f"| `{SCENARIO}`, seeds 1-{seeds[-1]} | |\n|---|---|")
    for name, figure in figures.items():
        print(f"| {name} | {figure} |")
    if failures := [outcome.explain() for outcome in faulty if not outcome.passed]:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main()
