"""Writes a simulation to disk: the two recordings, and the truth about them."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import attrs
import numpy as np

from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.scenarios.faults import NAMES, SIDES
from pairlock.simulation import Simulation
from pairlock.simulation.experiment import DETECTORS
from pairlock.sync.settings import Side
from pairlock.timetags.block import EventBlock
from pairlock.timetags.writers import refuse_existing, write_a1, write_npy, write_text

TRUTH_VERSION = 1
PPS_CHANNEL = DETECTORS + 1
WRITERS: dict[str, tuple[str, Callable[[Path, Iterator[EventBlock]], int]]] = {
    "a1": (".a1", write_a1),
    "npy": (".npy", write_npy),
    "text": (".csv", write_text),
}

_CLOCK_STEP_PS = PS_PER_S // 50
_CLOCK_ROWS_AT_ONCE = 10_000

OnProgress = Callable[[str, float], None]


def export(
    simulation: Simulation, folder: Path, file_format: str | None, on_progress: OnProgress
) -> list[Path]:
    """truth.json comes last, so a folder that has it is complete."""
    sites = (simulation.experiment.alice, simulation.experiment.bob)
    has_markers, has_range = any(site.pps for site in sites), any(site.satellite for site in sites)
    if has_markers and file_format == "a1":
        raise InputError("an a1 file has no input left for the PPS pulses; choose --format npy or text")
    suffix, write = WRITERS[file_format or ("npy" if has_markers else "a1")]
    names = [*(name + suffix for name in NAMES), "true-clock.csv", "true-pairs.csv", "truth.json"]
    alice, bob, clock, pairs, summary = paths = [folder / name for name in names]
    if has_range:
        paths.insert(2, folder / "range.csv")
    for path in paths:
        refuse_existing(path)
    folder.mkdir(parents=True, exist_ok=True)
    events: Counter[str] = Counter()
    for side, path in zip(SIDES.values(), (alice, bob), strict=True):
        write(path, _reported(simulation, side, path.name, on_progress, events))
    if has_range:
        _write_range(simulation, paths[2])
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
        "peaks": list(map(attrs.asdict, simulation.peaks(t_ref_ps))),
    }
    if has_markers:
        truth["pps_channel"] = PPS_CHANNEL
    if simulation.experiment.light.two_way:
        truth["path_delay_ps"] = int(simulation.path_delay_ps(np.array([t_ref_ps]))[0])
    summary.write_text(json.dumps(truth, indent=2) + "\n")
    return paths


def _reported(
    simulation: Simulation, side: Side, name: str, on_progress: OnProgress, events: Counter[str]
) -> Iterator[EventBlock]:
    for block in simulation.blocks(side):
        events[f"events_{side}"] += block.times_ps.size
        on_progress(name, block.due_ps / simulation.experiment.duration_ps)
        yield _with_markers_as_clicks(block) if block.markers_ps.size else block


def _with_markers_as_clicks(block: EventBlock) -> EventBlock:
    places = np.searchsorted(block.times_ps, block.markers_ps)
    times_ps, inputs = (
        np.insert(block.times_ps, places, block.markers_ps),
        np.insert(block.detectors, places, PPS_CHANNEL),
    )
    return EventBlock(times_ps, inputs, block.first_index, block.complete_ps)


def _write_range(simulation: Simulation, path: Path) -> None:
    with path.open("x") as file:
        file.write("time_s,range_km\n")
        file.writelines(
            f"{time_s:.0f},{km:.9f}\n" for time_s, km in zip(*simulation.range_table(), strict=True)
        )


def _write_clock(simulation: Simulation, path: Path) -> None:
    first_ps, last_ps = (simulation.reading_ps("a", t_ps) for t_ps in (0, simulation.experiment.duration_ps))
    is_two_way = simulation.experiment.light.two_way is not None
    stride_ps = _CLOCK_STEP_PS * _CLOCK_ROWS_AT_ONCE
    with path.open("x") as file:
        file.write("t_a_ps,offset_ps,frequency" + ",path_delay_ps" * is_two_way + "\n")
        for start_ps in range(first_ps, last_ps + 1, stride_ps):
            t_a_ps = np.array(range(start_ps, min(start_ps + stride_ps, last_ps + 1), _CLOCK_STEP_PS))
            columns = [t_a_ps, simulation.offset_ps(t_a_ps), simulation.frequency(t_a_ps)]
            columns += [simulation.path_delay_ps(t_a_ps)] if is_two_way else []
            line = "%d,%d,%.9e" + ",%d" * is_two_way + "\n"
            file.writelines(line % row for row in zip(*columns, strict=True))


def _write_pairs(simulation: Simulation, path: Path, on_progress: OnProgress) -> int:
    count, first_ps = 0, simulation.reading_ps("a", 0)
    experiment = simulation.experiment
    has_peaks = bool(experiment.alice.paths or experiment.bob.paths or experiment.light.two_way)
    names = ["index_a", "index_b"] + ["peak_ps"] * has_peaks
    with path.open("x") as file:
        file.write(",".join(names) + "\n")
        for pairs in simulation.true_pairs():
            if size := pairs.index_a.size:
                cells = np.column_stack([getattr(pairs, name) for name in names]).ravel().tolist()
                file.write((",".join(["%d"] * len(names)) + "\n") * size % tuple(cells))
                on_progress(path.name, (int(pairs.t_a_ps[-1]) - first_ps) / simulation.experiment.duration_ps)
                count += size
    return count
