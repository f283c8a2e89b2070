"""How fast each format is read, from a file in the page cache to ordered blocks, on one core."""

import argparse
import contextlib
import gzip
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import zstandard

from tests.timetags import samples

EVENTS_PER_S = 500_000


def lines(header, row):
    def encode(times_ps, detectors):
        return (header + "".join(map(row, times_ps.tolist(), detectors.tolist()))).encode()

    return encode


def disordered_a1(times_ps, detectors):
    """As in a fast-mode capture: a dummy in every seven words, and one in 200 out of order."""
    words = samples.words(times_ps, detectors)
    words[:-20:200], words[20::200] = words[20::200].copy(), words[:-20:200].copy()
    return np.insert(words, np.arange(0, words.size, 6), words[::6] | np.uint64(0x10)).tobytes()


def epochs(encode):
    return lambda *events: lambda path: samples.write_epochs(path, *events, encode)


def arrays(save):
    return lambda times_ps, detectors: (
        lambda path: save(path, time_ps=times_ps, channel=detectors.astype("u1"))
    )


def save_npz(path, **named):
    with path.open("wb") as file:
        np.savez(file, **named)


def save_hdf5(path, **named):
    with h5py.File(path, "w") as root:
        root.update(named)


def channel_columns(times_ps, detectors):
    rows = itertools.zip_longest(
        *(map(str, times_ps[detectors == n].tolist()) for n in range(1, 5)), fillvalue=""
    )
    return ("ch1_ps,ch2_ps,ch3_ps,ch4_ps\n" + "".join(",".join(row) + "\n" for row in rows)).encode()


# The label, what writes it, and its size as a share of the largest.
CASES = [
    ("a1", samples.a1, 1),
    ("a1-legacy", samples.a1_legacy, 1),
    ("a1 with dummies and disorder", disordered_a1, 1),
    ("qcrypto-t1", epochs(samples.t1), 1),
    ("qcrypto-t2", epochs(lambda *events: samples.t2(*events, time_bits=16)), 0.2),
    ("ptu", samples.ptu, 1),
    ("swabian", samples.swabian, 1),
    ("qutools", samples.qutools, 1),
    ("idq", lambda times_ps, _: times_ps.tobytes(), 1),
    ("npy", samples.npy, 1),
    ("npz", arrays(save_npz), 1),
    ("hdf5", arrays(save_hdf5), 1),
    ("mat", arrays(lambda path, **named: scipy.io.savemat(path, named, appendmat=False)), 1),
    ("a1, zstd", lambda *events: zstandard.compress(samples.a1(*events)), 1),
    ("a1, gzip", lambda *events: gzip.compress(samples.a1(*events), 1), 0.5),
    ("a2", samples.a2, 0.2),
    ("text, integers", samples.text, 0.2),
    (
        "text, decimal commas and CRLF",
        lines("Time (ns);Channel\r\n", lambda ps, channel: f"{ps // 1000},{ps % 1000:03d};{channel}\r\n"),
        0.2,
    ),
    ("text, letters", lines("time_ps,detector\n", lambda ps, channel: f"{ps},{'-HVDA'[channel]}\n"), 0.2),
    ("text, a column for each channel", channel_columns, 0.2),
    ("text, aligned", lines("time_ps channel\n", lambda ps, channel: f"{ps:>18} {channel:>4}\n"), 0.2),
    ("text, exponents", lines("time_s,channel\n", lambda ps, channel: f"{ps / 1e12:.18e},{channel}\n"), 0.2),
]


# Another pairlock must run it too, so it uses only public names. It answers each path with a time.
READER = """
import sys, time, tracemalloc
from pairlock.common.errors import InputError
from pairlock.timetags.recording import open_recording
for line in sys.stdin:
    mode, path = line.rstrip().split(" ", 1)
    if mode == "memory":
        tracemalloc.start()
    started = time.process_time()
    try:
        count = sum(block.times_ps.size for block in open_recording(path))
    except InputError:
        count = 0
    print(count, time.process_time() - started, tracemalloc.get_traced_memory()[1], flush=True)
    tracemalloc.stop()
"""


def ask(reader, mode, path):
    print(mode, path, file=reader.stdin, flush=True)
    return map(float, reader.stdout.readline().split())


def measure(readers, count, path, repeats):
    """The events a second of each reader, in turns; None for one that does not read them all."""
    rounds = [[tuple(ask(reader, "time", path)) for reader in readers] for _ in range(repeats + 1)][1:]
    counts, seconds, _ = np.median(rounds, axis=0).T
    assert counts[0] == count
    return [count / own_s if read == count else None for read, own_s in zip(counts, seconds, strict=True)]


def start_up_s(pythons, arguments, repeats, folder):
    def once(python):
        before = os.times()
        subprocess.run([python, "-m", "pairlock", *arguments], cwd=folder, check=True, capture_output=True)
        return sum(os.times()[2:4]) - sum(before[2:4])

    return np.mean([[once(python) for python in pythons] for _ in range(repeats + 1)][1:], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fifth of the events, and fewer repeats")
    parser.add_argument(
        "--beside", metavar="PYTHON", help="a Python that has another pairlock, to run in turns"
    )
    arguments = parser.parse_args()
    largest, repeats = (2_000_000, 5) if arguments.quick else (10_000_000, 9)
    pythons = [sys.executable, *[arguments.beside] * bool(arguments.beside)]
    print(
        "| Format | Events | M events per CPU-second | Beside | Peak allocation (MB) |\n|---|--:|--:|--:|--:|"
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
        readers = [
            stack.enter_context(subprocess.Popen([python, "-c", READER], **pipes)) for python in pythons
        ]
        for label, encode, share in CASES:
            count = round(largest * share)
            with tempfile.TemporaryDirectory() as own_folder:
                path = Path(own_folder) / "recording"
                content = encode(*samples.light(count, per_s=EVENTS_PER_S))
                content(path) if callable(content) else path.write_bytes(content)
                speeds = [*measure(readers, count, path, repeats), None][:2]
                *_, peak_bytes = ask(readers[0], "memory", path)
            shown = " | ".join(f"{speed / 1e6:.1f}" if speed else "-" for speed in speeds)
            print(f"| {label} | {count:,} | {shown} | {peak_bytes / 1e6:.1f} |", flush=True)
        (Path(folder) / "small.a1").write_bytes(samples.a1(*samples.light()))
        for command in ("--help", "inspect small.a1"):
            seconds = start_up_s(pythons, command.split(), repeats, folder)
            print(
                f"pairlock {command}: {', beside '.join(f'{1000 * own_s:.0f} ms' for own_s in seconds)} CPU"
            )


if __name__ == "__main__":
    main()
