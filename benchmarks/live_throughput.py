"""Two `pairlock run` processes on loopback, each on live light. The CPU figures include simulating it."""

import argparse
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from tests.support.processes import PAIRLOCK, configure, cpu_s, free_port, resident_mb, simulated_light

CASES = [(100_000, 5_000), (2_000_000, 100_000), (2_000_000, 500_000)]


def measure(program: Sequence[str], singles_per_s: int, pairs_per_s: int, seconds: float) -> str:
    options, port = {"source": simulated_light(singles_per_s, pairs_per_s), "program": program}, free_port()
    with (
        tempfile.TemporaryDirectory() as folder,
        configure(Path(folder), "alice", "a", link=f'connect = "{port}"', **options) as alice,
        configure(Path(folder), "bob", "b", link=f'listen = "{port}"', **options) as bob,
    ):
        nodes = alice, bob
        alice.wait_for_more_pairs()
        time.sleep(seconds / 4)  # lets the backlog from before the lock drain
        before, cpu_before_s = [node.status() for node in nodes], [cpu_s(node) for node in nodes]
        time.sleep(seconds)
        after, cpu_after_s = [node.status() for node in nodes], [cpu_s(node) for node in nodes]
        memory = " / ".join(f"{resident_mb(node):.0f}" for node in nodes)
        assert (alice.stop(), bob.stop()) == (0, 0)
        are_equal = bool((alice.pairs() == bob.pairs()).all())

    elapsed_s = after[0].uptime_s - before[0].uptime_s
    cpu = " / ".join(
        f"{(end - start) / elapsed_s:.0%}" for start, end in zip(cpu_before_s, cpu_after_s, strict=True)
    )
    paired_s = (after[0].t_a_ps - before[0].t_a_ps) / 1e12
    dropped = sum(sum(status.dropped.values()) for status in after)
    return (
        f"| {(after[0].events - before[0].events) / elapsed_s:,.0f} "
        f"| {(after[0].pairs - before[0].pairs) / elapsed_s:,.0f} "
        f"| {paired_s / elapsed_s:.2f} | {cpu} | {memory} | {after[0].link.bits_per_event:.1f} | {dropped} "
        f"| {'yes' if are_equal else 'NO'} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument(
        "--beside", metavar="PROGRAM", help="another release's `pairlock`, to measure in turn"
    )
    arguments = parser.parse_args()
    is_quick, programs = arguments.quick, {"this": PAIRLOCK}
    if arguments.beside:
        programs["other"] = [arguments.beside]
    print(
        "| Release | Events/s, each side | Pairs/s | Seconds paired a second "
        "| Share of a core, shipper / solver "
        "| Memory, MB | Bits an event at 4 ps | Dropped | Same pairs |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    for singles_per_s, pairs_per_s in CASES[1:2] if is_quick else CASES:
        for name, program in programs.items():
            print(
                f"| {name}", measure(program, singles_per_s, pairs_per_s, 6 if is_quick else 20), flush=True
            )


if __name__ == "__main__":
    main()
