"""Two real nodes in real time, on taggers and a connection that keep misbehaving.

Every round of five minutes has the same faults, so that the rounds' memory can be compared. Exits 1 if a node
fails, the lists differ or too many pairs are missing.
"""

import argparse
import random
import statistics
import sys
import tempfile
import time
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from pairlock.runfolder.reader import RunFolder
from tests.support.paced_tagger import Plan, Spell
from tests.support.processes import cpu_s, free_port, paced_processes, resident_mb
from tests.support.relay import Fault, Relay

SINGLES_PER_S, PAIRS_PER_S = 20_000, 1000
ROUND_S, QUICK_ROUND_S = 300, 90
SECONDS_BETWEEN_LINK_FAULTS = 11
LEAST_RECALL = 0.9


def spells(rounds: int, round_s: int) -> list[Spell]:
    """In tenths of a round. The sides swap from each round to the next."""
    planned, tenth_s = [Spell("absent", "a", 0, 2)], round_s // 10
    for number in range(rounds):
        one, other = "ab" if number % 2 else "ba"
        for kind, side, start, stop, late_s in (
            ("late", one, 0, 2.5, 2),
            ("late", one, 2.5, 3, round_s / 40),
            ("reset", other, 1.5, 1.5, 0),
            ("absent", other, 3.5, 4, 0),
            ("dark", one, 4.5, 7, 0),
            ("unpaired", other, 8, 8.5, 0),
        ):
            start_s, stop_s = (round(number * round_s + tenths * tenth_s) for tenths in (start, stop))
            planned.append(Spell(kind, side, start_s, stop_s, late_s))
    return planned


def soak(folder: Path, rounds: int, round_s: int) -> bool:
    seconds = rounds * round_s
    plan = Plan(str(folder), seconds, SINGLES_PER_S, PAIRS_PER_S, spells=spells(rounds, round_s))
    chance, port, memory_mb, link_faults = random.Random(1), free_port(), [], 0
    with (
        Relay(port) as relay,
        paced_processes(plan, port, dial_port=relay.port, link='rekey = "5s"') as nodes,
    ):
        alice, bob = nodes
        alice.wait_for(lambda status: status.link.connected, "the peer")
        started_s = plan.start()
        for second in range(seconds - 1):
            time.sleep(max(started_s + second - time.time(), 0))
            assert [node.process.poll() for node in nodes] == [None, None], f"a node exited after {second} s"
            if second % SECONDS_BETWEEN_LINK_FAULTS == 5 and not relay.faults:
                kind = chance.choice(["cut", "cut", "flip", "stall"])
                relay.inject(Fault(kind, chance.randrange(10_000), chance.random() < 0.5))
                link_faults += 1
            memory_mb.append([resident_mb(node) for node in nodes])
        link, cores = alice.status().link, [cpu_s(node) / seconds for node in nodes]
        exits = [node.wait() for node in nodes]

    runs = [RunFolder(node.folder) for node in nodes]
    a, b = (run.agreed_pairs() for run in runs)
    names = ["session", "index_a", "index_b"]
    is_same, is_agreed = np.array_equal(alice.pairs(), bob.pairs()), np.array_equal(a[names], b[names])
    recall = plan.recall(a["t_a_ps"], b["t_b_ps"]) if is_agreed and a.size else 0.0
    figures = {
        "Seconds": seconds,
        "Tagger faults and dark spells": len(plan.spells),
        "Link faults": link_faults,
        "Reconnections": link.reconnections,
        "Rekeys": link.rekeys,
        "Sessions": len(runs[0].sessions()),
        "Locks": runs[0].summary.totals["locks"],
        "Pairs, Alice and Bob": " and ".join(f"{run.summary.totals['pairs']:,}" for run in runs),
        "Same lists": "yes" if is_same else "NO",
        "Agreed pairs": f"{a.size:,}" if is_agreed else "DIFFER",
        "Recall": f"{recall:.4f}",
        "Exit statuses": exits,
        "Share of a core, shipper and solver": " and ".join(f"{share:.3f}" for share in cores),
        "Dropped at either node": dict(Counter(runs[0].summary.dropped) | Counter(runs[1].summary.dropped)),
    }
    print("| Figure | Value |\n|---|---|")
    for name, value in figures.items():
        print(f"| {name} | {value} |")
    print("\n| Round | Shipper's memory, median and most, MB | Solver's |\n|---|---|---|")
    for number in range(rounds):
        columns = zip(*memory_mb[number * round_s : (number + 1) * round_s], strict=True)
        shipper, solver = (f"{statistics.median(column):.1f}, {max(column):.1f}" for column in columns)
        print(f"| {number + 1} | {shipper} | {solver} |")
    return exits == [0, 0] and is_same and recall >= LEAST_RECALL


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help=f"one round of {QUICK_ROUND_S} s")
    parser.add_argument("--minutes", type=int, default=10)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for the logs and run folders")
    options = parser.parse_args()
    rounds, round_s = (
        (1, QUICK_ROUND_S) if options.quick else (max(60 * options.minutes // ROUND_S, 1), ROUND_S)
    )
    with nullcontext(options.keep) if options.keep else tempfile.TemporaryDirectory() as folder:
        sys.exit(not soak(Path(folder).absolute(), rounds, round_s))


if __name__ == "__main__":
    main()
