"""`pairlock track` from two a1 files to a run folder: speed, and memory at ten times the length."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pairlock.runfolder.reader import RunFolder
from pairlock.simulation import Experiment, Simulation
from pairlock.timetags.writers import write_a1

# Linux hands a parent's peak memory on to its child, so a small process starts the command.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)

# Singles/s a side, pairs/s, seconds.
LINKS = [(100e3, 5e3, 20), (100e3, 5e3, 200), (2e6, 200e3, 4), (2e6, 200e3, 40), (5e6, 500e3, 6)]


def measure(folder: Path, singles_per_s: float, pairs_per_s: float, seconds: float) -> str:
    experiment = Experiment.simple(
        seconds,
        pairs_per_s=pairs_per_s,
        singles_per_s=singles_per_s,
        offset_ps=10**11,
        frequency=3e-5,
        wander=1e-9,
        jitter_ps=100,
    )
    events = sum(write_a1(folder / side, Simulation(experiment, 1).blocks(side)) for side in "ab")
    command = [sys.executable, "-m", "pairlock", "track", folder / "a", folder / "b", "--out", folder / "run"]
    started_s = time.monotonic()
    peak_kib = int(subprocess.check_output([sys.executable, "-S", "-c", MEASURE, *command]))
    wall_s = time.monotonic() - started_s
    pairs = RunFolder(folder / "run").summary.totals["pairs"]
    return (
        f"{events / 1e6:.0f} | {pairs} | {wall_s:.1f} | {events / wall_s / 1e6:.1f} | {peak_kib / 1024:.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    links = [(100e3, 5e3, 2)] if parser.parse_args().quick else LINKS
    print("| Singles/s a side | Data, s | M events | Pairs | Wall, s | M events/s | Peak memory, MiB |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    for singles_per_s, pairs_per_s, seconds in links:
        with tempfile.TemporaryDirectory() as folder:
            figures = measure(Path(folder), singles_per_s, pairs_per_s, seconds)
        print(f"| {singles_per_s:,.0f} | {seconds} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
