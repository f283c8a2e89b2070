"""24 simulated hours through a1 words and the counter's wrap: the lock, the error and the memory."""

import argparse
import os
import resource
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from pairlock import ClockRow, Locked, Pairs, Settings, State, Synchronizer
from pairlock.simulation import Clock, Experiment, Light, Simulation, Site, TemperatureSwing
from pairlock.sync.replay import replay
from pairlock.timetags.recording import open_recording
from pairlock.timetags.writers import encode_a1

S = 10**12
WRAP_PS = 2**46 * 1000
PAIRS_PER_S, SINGLES_PER_S = 200, 1000
PARTS = 6
ROWS_PER_CHECK = 5000


def tagger(simulation: Simulation, side: str, pipe: Path) -> None:
    with suppress(BrokenPipeError), pipe.open("wb") as file:
        for block in simulation.blocks(side, block_ps=30 * S):
            file.write(encode_a1(block.times_ps, block.detectors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    duration_ps = (600 if parser.parse_args().quick else 86_400) * S
    swing = TemperatureSwing(amplitude=1e-6, period_ps=4 * 3600 * S)
    experiment = Experiment(
        duration_ps=duration_ps,
        start_ps=WRAP_PS - duration_ps // 2,
        light=Light(pairs_per_s=PAIRS_PER_S),
        alice=Site(singles_per_s=SINGLES_PER_S),
        bob=Site(
            singles_per_s=SINGLES_PER_S,
            clock=Clock(offset_ps=S // 10, frequency=4e-5, wander=1e-10, temperature=swing),
        ),
    )
    truth, started_s = Simulation(experiment, 1), time.monotonic()
    print("| Hours | Locks | Pairs/s | Error, ps RMS | Error / sigma | Peak memory, MiB |")
    print("|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        pipes = [Path(folder, side) for side in "ab"]
        for pipe in pipes:
            os.mkfifo(pipe)
            threading.Thread(
                target=tagger, args=(Simulation(experiment, 1), pipe.name, pipe), daemon=True
            ).start()
        results = replay(Synchronizer(Settings(lag_ps=4 * S)), *map(open_recording, pipes))
        locks, part_s = 0, duration_ps / PARTS / S
        for part in range(1, PARTS + 1):
            stop_ps = experiment.start_ps + part * duration_ps // PARTS
            pairs, rows, sums = 0, [], np.zeros(3)
            for result in results:
                locks += isinstance(result, Locked)
                pairs += result.index_a.size if isinstance(result, Pairs) else 0
                if isinstance(result, ClockRow) and result.state is State.TRACK:
                    rows.append(result)
                    if len(rows) == ROWS_PER_CHECK:
                        sums, rows = sums + squared_errors(truth, rows), []
                    if result.t_a_ps >= stop_ps:
                        break
            count, squares, ratios = sums + squared_errors(truth, rows)
            print(
                f"| {part * part_s / 3600:.3g} | {locks} | {pairs / part_s:.1f} "
                f"| {(squares / count) ** 0.5:.1f} | {(ratios / count) ** 0.5:.2f} "
                f"| {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} |",
                flush=True,
            )
    wall_s = time.monotonic() - started_s
    print(f"\n{PAIRS_PER_S} true pairs/s. The counters wrap halfway. {wall_s:.0f} s of wall time.")


def squared_errors(truth: Simulation, rows: list[ClockRow]) -> list[float]:
    times_ps = np.array([row.t_a_ps for row in rows], np.int64)
    errors_ps = np.array([row.offset_ps for row in rows]) - truth.offset_ps(times_ps)
    return [len(rows), np.sum(errors_ps**2.0), np.sum((errors_ps / [row.sigma_ps for row in rows]) ** 2)]


if __name__ == "__main__":
    main()
