"""How fast a node's run folder takes pairs, with every file synced to the disk."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from pairlock.runfolder.records import pair_records
from pairlock.runfolder.writer import RunWriter

PAIRS_PER_S = 500_000
BLOCKS_PER_S = 25


def measure(seconds: int, max_bytes: int | None) -> str:
    index = np.arange(PAIRS_PER_S // BLOCKS_PER_S)
    residual_ps, detectors = np.zeros(index.size), np.ones(index.size, np.uint8)
    with tempfile.TemporaryDirectory() as folder:
        wall_s, cpu_s = time.perf_counter(), time.process_time()
        with RunWriter.resume(Path(folder), side="a", max_bytes=max_bytes) as writer:
            for second in range(seconds):
                for _ in range(BLOCKS_PER_S):
                    writer.write_pairs(
                        pair_records(
                            index_a=index,
                            index_b=index,
                            t_a_ps=index,
                            residual_ps=residual_ps,
                            detector_a=detectors,
                        )
                    )
                writer.flush(second)
        wall_s, cpu_s = time.perf_counter() - wall_s, time.process_time() - cpu_s
    cap = f"{max_bytes / 1e6:g} MB" if max_bytes else "none"
    return f"| {cap} | {seconds * PAIRS_PER_S / wall_s / 1e6:.1f} | {cpu_s / seconds:.1%} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    seconds = 4 if parser.parse_args().quick else 40
    print(f"| Disk cap | M pairs/s written | Share of a core at {PAIRS_PER_S:,} pairs/s |\n|---|---|---|")
    for max_bytes in (None, 50_000_000):
        print(measure(seconds, max_bytes))


if __name__ == "__main__":
    main()
