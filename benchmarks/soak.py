"""Two real processes in real time, with the connection cut, stalled or corrupted throughout."""

import argparse
import random
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from pairlock.runfolder.reader import RunFolder
from tests.support.processes import free_port, resident_mb, simulated_light, two_processes
from tests.support.relay import Fault, Relay

SINGLES_PER_S, PAIRS_PER_S = 50_000, 2_000
SECONDS_BETWEEN_FAULTS = 8
PARTS = 5


def soak(folder: Path, seconds: int) -> None:
    chance, port, memory_mb, faults = random.Random(1), free_port(), [], 0
    light = simulated_light(SINGLES_PER_S, PAIRS_PER_S)
    with (
        Relay(port) as relay,
        two_processes(folder, light, port, dial_port=relay.port, link='rekey = "5s"') as (alice, bob),
    ):
        alice.wait_for_more_pairs()
        for second in range(seconds):
            if second % SECONDS_BETWEEN_FAULTS == 0 and not relay.faults:
                kind = chance.choice(["cut", "cut", "flip", "stall"])
                relay.inject(Fault(kind, chance.randrange(10_000), chance.random() < 0.5))
                faults += 1
            time.sleep(1)
            memory_mb.append((resident_mb(alice), resident_mb(bob)))
        alice.wait_for(lambda status: status.link.connected and not relay.faults, "the last fault to pass")
        alice.wait_for_more_pairs()
        status = alice.status()
        dropped = sum(status.dropped.values()) + sum(bob.status().dropped.values())
        assert (alice.stop(), bob.stop()) == (0, 0)

    run = RunFolder(alice.folder)
    times_ps = run.pairs()["t_a_ps"]
    print(
        "| Seconds | Faults | Reconnections | Rekeys | Locks | Pairs | Same pairs | Longest gap | Dropped |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    print(
        f"| {seconds} | {faults} | {status.link.reconnections} | {status.link.rekeys} "
        f"| {run.summary.totals['locks']} | {times_ps.size:,} "
        f"| {'yes' if np.array_equal(alice.pairs(), bob.pairs()) else 'NO'} "
        f"| {np.diff(times_ps).max() / 1e9:.1f} ms | {dropped} |\n"
    )
    print("| Seconds | Shipper's median memory, MB | Solver's |")
    print("|---|---|---|")
    step = seconds // PARTS
    for start in range(0, step * PARTS, step):
        shipper, solver = map(statistics.median, zip(*memory_mb[start : start + step], strict=True))
        print(f"| {start} to {start + step} | {shipper:.1f} | {solver:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--minutes", type=int, default=10)
    options = parser.parse_args()
    seconds = 30 if options.quick else 60 * options.minutes
    with tempfile.TemporaryDirectory() as folder:
        soak(Path(folder), seconds)


if __name__ == "__main__":
    main()
