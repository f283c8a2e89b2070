"""`pairlock-costream` as a process on one core: its speed on a bright link, or its memory over a day."""

import argparse
import os
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from pairlock.qcrypto.key_files import encode_t4
from pairlock.simulation import Clock, Experiment, Light, Simulation, Site
from pairlock.timetags.formats.epochs import EPOCH_PS, LOCAL_EPOCHS, TICK_PS
from pairlock.timetags.writers import encode_a1

FIRST = 0xC79A0000
EPOCH_S = EPOCH_PS / 1e12
EPOCHS_AHEAD = 400
PARTS = 6


def epochs_of(simulation: Simulation, side: str) -> Iterator[tuple[int, bytes]]:
    times_ps, detectors, place = np.empty(0, np.int64), np.empty(0, np.uint8), 0
    for block in simulation.blocks(side, block_ps=30 * 10**12):
        times_ps, detectors = np.append(times_ps, block.times_ps), np.append(detectors, block.detectors)
        while block.complete_ps >= (place + 1) * EPOCH_PS:
            count = np.searchsorted(times_ps, (place + 1) * EPOCH_PS)
            encode = t2_file if side == "a" else t1_file
            yield FIRST + place, encode(FIRST + place, times_ps[:count] - place * EPOCH_PS, detectors[:count])
            times_ps, detectors, place = times_ps[count:], detectors[count:], place + 1


def t1_file(number: int, times_ps: np.ndarray, detectors: np.ndarray) -> bytes:
    body = encode_a1(times_ps + number % LOCAL_EPOCHS * EPOCH_PS, detectors, legacy=True)
    return struct.pack("<5I", 0x101, number, times_ps.size, 49, 4) + body + bytes(8)


def t2_file(number: int, times_ps: np.ndarray, detectors: np.ndarray) -> bytes:
    """Its body is packed as that of a T4 file, whose values are steps plus 2."""
    kept = np.diff(times_ps // TICK_PS, prepend=0) >= 2
    ticks, bases = times_ps[kept] // TICK_PS, 1 - detectors[kept].astype(np.int64) % 2
    body = encode_t4(number, True, ticks - 2 * np.arange(1, ticks.size + 1), 20, bases, 1)[20:]
    return struct.pack("<6I", 0x102, number, ticks.size, 20, 1, 1) + body


def link(epochs: int, singles_a_per_s: float, singles_b_per_s: float, pairs_per_s: float) -> Simulation:
    experiment = Experiment(
        duration_ps=round((epochs + 4) * EPOCH_PS * 1.001),
        light=Light(pairs_per_s=pairs_per_s),
        alice=Site(singles_per_s=singles_a_per_s, jitter_ps=200),
        bob=Site(singles_per_s=singles_b_per_s, jitter_ps=200, clock=Clock(frequency=165e-6, wander=1e-9)),
    )
    return Simulation(experiment, 1)


def start_costream(folder: Path, epochs: int) -> psutil.Popen:
    flags = (
        f"-d a -D b -f key -F answers -e {FIRST:#x} -k -K -t 0 -p 1 -T 2 -n log -V 5 -w 6 -R 5 -q {epochs}"
    )
    process = psutil.Popen(
        [Path(sys.executable).with_name("pairlock-costream"), *flags.split(), "--timeout", "600"],
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
    )
    process.cpu_affinity([process.cpu_affinity()[-1]])
    return process


def coincidences_in(folder: Path) -> int:
    return sum(int(line.split()[6]) for line in (folder / "log").read_text().splitlines())


def speed(folder: Path, epochs: int) -> None:
    simulation = link(epochs, 200e3, 2e6, 50e3)
    for side in "ab":
        for number, data in epochs_of(simulation, side):
            (folder / side / f"{number:08x}").write_bytes(data)
    started_s, process = time.monotonic(), start_costream(folder, epochs)
    _, status, usage = os.wait4(process.pid, 0)
    wall_s, data_s = time.monotonic() - started_s, epochs * EPOCH_S
    assert status == 0, process.stderr.read()
    print("| Clicks/s at A, at B | Data, s | Wall, s | Times real time | Coincidences/s, of 50,000 pairs/s |")
    print("|---|--:|--:|--:|--:|")
    found_per_s = coincidences_in(folder) / data_s
    print(f"| 200 k, 2 M | {data_s:.0f} | {wall_s:.1f} | {data_s / wall_s:.1f} | {found_per_s:,.0f} |")
    print(f"\n{usage.ru_utime + usage.ru_stime:.1f} s of CPU time, start-up and acquisition included.")


def day(folder: Path, epochs: int) -> None:
    simulation, process = link(epochs, 1000, 1000, 500), start_costream(folder, epochs)
    sides, newest, memory_mb = {side: epochs_of(simulation, side) for side in "ab"}, {"a": 0, "b": 0}, []
    print("| Hours | Highest resident memory, MB |\n|--:|--:|")
    for done in range(epochs):
        for side, files in sides.items():
            while newest[side] < FIRST + done + EPOCHS_AHEAD and (epoch := next(files, None)):
                newest[side] = epoch[0]
                (folder / side / f"{epoch[0]:08x}").write_bytes(epoch[1])
        while not (answer := folder / "answers" / f"{FIRST + done:08x}").exists():
            assert process.poll() is None or answer.exists(), process.stderr.read()
            time.sleep(0.2)
        answer.unlink()
        (folder / "key" / answer.name).unlink()
        if done % 50 == 0 and process.poll() is None:
            memory_mb.append(process.memory_info().rss / 1e6)
        if (done + 1) % (epochs // PARTS) == 0:
            print(f"| {(done + 1) * EPOCH_S / 3600:.3g} | {max(memory_mb, default=np.nan):.1f} |", flush=True)
            memory_mb.clear()
    said = process.communicate()[1]
    assert process.returncode == 0, said
    found_per_s = coincidences_in(folder) / (epochs * EPOCH_S)
    print(f"\n{said.count('track:')} lock; {found_per_s:.1f} coincidences/s, of 500 pairs/s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--day", action="store_true")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for inner in ("a", "b", "key", "answers"):
            Path(name, inner).mkdir()
        if options.day:
            day(Path(name), 1200 if options.quick else round(86_400 / EPOCH_S))
        else:
            speed(Path(name), 8 if options.quick else 112)


if __name__ == "__main__":
    main()
