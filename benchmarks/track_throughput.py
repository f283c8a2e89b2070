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


def record(folder: Path, singles_per_s: float, pairs_per_s: float, seconds: float) -> int:
    """Writes both sides, and returns the number of their events."""
    experiment = Experiment.simple(
        seconds,
        pairs_per_s=pairs_per_s,
        singles_per_s=singles_per_s,
        offset_ps=10**11,
        frequency=3e-5,
        wander=1e-9,
        jitter_ps=100,
    )
    return sum(write_a1(folder / side, Simulation(experiment, 1).blocks(side)) for side in "ab")


def measure(program: list[str], folder: Path) -> tuple[float, int, int]:
    """The wall time in seconds, the peak memory in KiB, and the pairs."""
    with tempfile.TemporaryDirectory(dir=folder) as out:
        command = [*program, "track", folder / "a", folder / "b", "--out", out]
        started_s = time.monotonic()
        peak_kib = int(subprocess.check_output([sys.executable, "-S", "-c", MEASURE, *command], cwd=folder))
        return time.monotonic() - started_s, peak_kib, RunFolder(Path(out)).summary.totals["pairs"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument(
        "--beside", metavar="PROGRAM", help="another release's `pairlock`, to measure in turn"
    )
    options = parser.parse_args()
    programs = [[sys.executable, "-m", "pairlock"], *([[options.beside]] if options.beside else [])]
    links, repeats = ([(100e3, 5e3, 2)], 1) if options.quick else (LINKS, 3)
    headings = [
        "Singles/s a side",
        "Data, s",
        "M events",
        "Pairs",
        "Wall, s",
        "M events/s",
        "Peak memory, MiB",
    ]
    headings += ["Time over the other's"] if options.beside else []
    print(f"| {' | '.join(headings)} |\n|{'--:|' * len(headings)}")
    for singles_per_s, pairs_per_s, seconds in links:
        with tempfile.TemporaryDirectory() as folder:
            events = record(Path(folder), singles_per_s, pairs_per_s, seconds)
            turns = [[measure(program, Path(folder)) for program in programs] for _ in range(repeats)]
        (wall_s, peak_kib, pairs), *others = (sorted(runs)[repeats // 2] for runs in zip(*turns, strict=True))
        cells = [f"{singles_per_s:,.0f}", seconds, f"{events / 1e6:.0f}", f"{pairs:,}", f"{wall_s:.1f}"]
        cells += [f"{events / wall_s / 1e6:.1f}", f"{peak_kib / 1024:.0f}"]
        cells += [f"{wall_s / other[0]:.2f}" for other in others]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
