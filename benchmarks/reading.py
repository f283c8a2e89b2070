"""How fast each format is read, from a file in the page cache to ordered blocks, on one core."""

import argparse
import gzip
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import zstandard

from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import open_recording
from tests.timetags import samples

EVENTS_PER_S = 500_000
REPEATS = 9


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
    ("a1, zstd", lambda *events: zstandard.compress(samples.a1(*events)), 1),
    ("a1, gzip", lambda *events: gzip.compress(samples.a1(*events), 1), 0.5),
    ("a2", samples.a2, 0.2),
    ("text, integers", samples.text, 0.2),
    (
        "text, decimal commas and CRLF",
        lines("Time (ns);Channel\r\n", lambda ps, channel: f"{ps // 1000},{ps % 1000:03d};{channel}\r\n"),
        0.2,
    ),
    ("text, aligned", lines("time_ps channel\n", lambda ps, channel: f"{ps:>18} {channel:>4}\n"), 0.2),
    ("text, exponents", lines("time_s,channel\n", lambda ps, channel: f"{ps / 1e12:.18e},{channel}\n"), 0.2),
]


def read_all(path):
    return sum(block.times_ps.size for block in open_recording(path, ReadOptions()))


def measure(encode, count, path):
    content = encode(*samples.light(count, per_s=EVENTS_PER_S))
    content(path) if callable(content) else path.write_bytes(content)
    seconds = []
    for _ in range(REPEATS):
        started = time.process_time()
        assert read_all(path) == count
        seconds.append(time.process_time() - started)
    tracemalloc.start()
    read_all(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return count / float(np.median(seconds)), peak_bytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fifth of the events")
    largest = 2_000_000 if parser.parse_args().quick else 10_000_000
    print("| Format | Events | M events per CPU-second | Peak allocation (MB) |\n|---|--:|--:|--:|")
    for label, encode, share in CASES:
        count = round(largest * share)
        with tempfile.TemporaryDirectory() as folder:
            per_s, peak_bytes = measure(encode, count, Path(folder) / "recording")
        print(f"| {label} | {count:,} | {per_s / 1e6:.1f} | {peak_bytes / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    main()
