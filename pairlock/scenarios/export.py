"""Writes a simulation to disk: the two recordings, and the truth about them."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from pairlock.common.units import PS_PER_S
from pairlock.scenarios.faults import NAMES, SIDES
from pairlock.simulation import Simulation
from pairlock.simulation.stream import SimulatedBlock
from pairlock.sync.settings import Side
from pairlock.timetags.writers import refuse_existing, write_a1, write_npy, write_text

TRUTH_VERSION = 1
WRITERS: dict[str, tuple[str, Callable[[Path, Iterator[SimulatedBlock]], int]]] = {
    "a1": (".a1", write_a1),
    "npy": (".npy", write_npy),
    "text": (".csv", write_text),
}

_CLOCK_STEP_PS = PS_PER_S // 50
_CLOCK_ROWS_AT_ONCE = 10_000

OnProgress = Callable[[str, float], None]


def export(simulation: Simulation, folder: Path, file_format: str, on_progress: OnProgress) -> list[Path]:
    """truth.json comes last, so a folder that has it is complete."""
    suffix, write = WRITERS[file_format]
    names = [*(name + suffix for name in NAMES), "true-clock.csv", "true-pairs.csv", "truth.json"]
    alice, bob, clock, pairs, summary = paths = [folder / name for name in names]
    for path in paths:
        refuse_existing(path)
    folder.mkdir(parents=True, exist_ok=True)
    events = {
        f"events_{side}": write(path, _reported(simulation, side, path.name, on_progress))
        for side, path in zip(SIDES.values(), (alice, bob), strict=True)
    }
    _write_clock(simulation, clock)
    t_ref_ps = simulation.reading_ps("a", 0)
    truth = {
        "format_version": TRUTH_VERSION,
        "seed": simulation.seed,
        "duration_ps": simulation.experiment.duration_ps,
        "t_ref_ps": t_ref_ps,
        "offset_ps": simulation.offset_ps(t_ref_ps),
        "frequency": simulation.frequency(t_ref_ps),
        **events,
        "pairs": _write_pairs(simulation, pairs, on_progress),
    }
    summary.write_text(json.dumps(truth, indent=2) + "\n")
    return paths


def _reported(
    simulation: Simulation, side: Side, name: str, on_progress: OnProgress
) -> Iterator[SimulatedBlock]:
    for block in simulation.blocks(side):
        on_progress(name, block.due_ps / simulation.experiment.duration_ps)
        yield block


def _write_clock(simulation: Simulation, path: Path) -> None:
    first_ps, last_ps = (simulation.reading_ps("a", t_ps) for t_ps in (0, simulation.experiment.duration_ps))
    stride_ps = _CLOCK_STEP_PS * _CLOCK_ROWS_AT_ONCE
    with path.open("x") as file:
        file.write("t_a_ps,offset_ps,frequency\n")
        for start_ps in range(first_ps, last_ps + 1, stride_ps):
            t_a_ps = np.array(range(start_ps, min(start_ps + stride_ps, last_ps + 1), _CLOCK_STEP_PS))
            rows = zip(t_a_ps, simulation.offset_ps(t_a_ps), simulation.frequency(t_a_ps), strict=True)
            file.writelines(f"{t_ps},{offset_ps},{frequency:.9e}\n" for t_ps, offset_ps, frequency in rows)


def _write_pairs(simulation: Simulation, path: Path, on_progress: OnProgress) -> int:
    count, first_ps = 0, simulation.reading_ps("a", 0)
    with path.open("x") as file:
        file.write("index_a,index_b\n")
        for pairs in simulation.true_pairs():
            if size := pairs.index_a.size:
                file.write(
                    "%d,%d\n" * size % tuple(np.column_stack((pairs.index_a, pairs.index_b)).ravel().tolist())
                )
                on_progress(path.name, (int(pairs.t_a_ps[-1]) - first_ps) / simulation.experiment.duration_ps)
                count += size
    return count
