"""Seeded runs of two whole nodes with random faults of the link and the taggers: do their lists agree?"""

import argparse
import os
import statistics

from pairlock.scenarios import Outcome, sweep

WITH_TAGGERS, LINK_ONLY = "random-source-faults", "random-faults"


def seed_range(text: str) -> range:
    first, _, last = text.partition("-")
    if not (seeds := range(int(first), int(last or first) + 1)):
        raise ValueError(text)
    return seeds


def figures_of(outcomes: list[Outcome]) -> dict[str, object]:
    runs = [outcome.measurements for outcome in outcomes]
    faults = [
        line.text
        for outcome in outcomes
        for line in outcome.log
        if line.node == "script" and not line.text.startswith("Random")
    ]
    of_taggers = [
        sum(text.startswith(f"Source{kind}") for text in faults) for kind in ("Late", "Absent", "Reset")
    ]
    notice_times_s = [run.notice_time_ps / 1e12 for run in runs if run.notice_time_ps is not None] or [0]
    shares = [run.pair_share or 0 for run in runs]
    return {
        "Runs that met every expectation": f"{sum(outcome.passed for outcome in outcomes)} of {len(runs)}",
        "Runs with agreeing lists": sum(run.unmatched_pairs == 0 for run in runs),
        "Runs in which all pairs that both sides hold are marked as agreed": sum(
            run.agreed_share == 1 for run in runs
        ),
        "Runs that kept their first lock": sum(run.locks == 1 for run in runs),
        "Faults of the link": len(faults) - sum(of_taggers),
        "Taggers late, absent, reset": ", ".join(map(str, of_taggers)),
        "Reconnections": sum(run.reconnects for run in runs),
        "Sessions": sum(run.sessions for run in runs),
        "Pairs delivered": sum(run.pairs for run in runs),
        "Pairs doubled": sum(run.doubled_pairs for run in runs),
        "Counted as dropped": sum(run.dropped for run in runs),
        "Share of the true pairs: median, lowest": f"{statistics.median(shares):.4f}, {min(shares):.4f}",
        "Most true pairs missed in a row": max(run.missed_in_a_row for run in runs),
        "A run's slowest notice of a link's fault: median, worst": (
            f"{statistics.median(notice_times_s):.1f} s, {max(notice_times_s):.1f} s"
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="4 runs")
    parser.add_argument(
        "--seeds", type=seed_range, default="1-500", metavar="FIRST-LAST", help="default 1-500"
    )
    parser.add_argument(
        "--link-only", action="store_true", help="leave the taggers alone: nothing may be lost"
    )
    parser.add_argument("--twins", action="store_true", help="also run each seed's light without any fault")
    parser.add_argument("--jobs", type=int, metavar="N", help="runs at once; default one a core")
    arguments = parser.parse_args()
    seeds = arguments.seeds[:4] if arguments.quick else arguments.seeds
    scenario = LINK_ONLY if arguments.link_only else WITH_TAGGERS

    outcomes = sweep(scenario, seeds=seeds, jobs=arguments.jobs)
    figures = figures_of(outcomes)
    if arguments.twins:
        no_faults = {"faults.random": [[]], "faults.random_source": [[]]}
        twins = sweep(scenario, seeds=seeds, vary=no_faults, jobs=arguments.jobs)
        shortfalls = [
            twin.measurements.pairs - run.measurements.pairs
            for twin, run in zip(twins, outcomes, strict=True)
        ]
        figures["Runs with exactly as many pairs as without faults"] = shortfalls.count(0)
        figures["Largest shortfall against the run without faults, in pairs"] = max(shortfalls)
    figures["CPU time"] = f"{sum(os.times()[:4]):.0f} s"

    print(f"| `{scenario}`, seeds {seeds[0]}-{seeds[-1]} | |\n|---|---|")
    for name, figure in figures.items():
        print(f"| {name} | {figure} |")
    if failures := [outcome.explain() for outcome in outcomes if not outcome.passed]:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main()
