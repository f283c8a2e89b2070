"""The rest of qcrypto, written from its formats and apart from the product: choppers, splicer and server."""

import os
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from pairlock.simulation import Blockage, Clock, Experiment, Light, Site, simulate
from pairlock.timetags.writers import encode_a1

S, TICK_PS, EPOCH_PS, LAP = 10**12, 125, 2**29 * 1000, 2**17
FIRST = 0xC79A0740
PATIENCE_S = 120
SERVER_LINE = [
    *["-d", "receivefiles", "-D", "t1", "-f", "rawkey", "-F", "sendfiles", "-k -K", "-T", "2"],
    *["-m", "rawpacketindex", "-M", "cmdpipe", "-n", "genlog", "-V", "5", "-G", "2", "-w", "6", "-u", "30"],
    *["-Q", "-200000", "-R", "5", "", "-h", "50"],
]


def program(name):
    return Path(sys.executable).with_name(f"pairlock-{name}")


def words_of(bits):
    bits += "0" * (-len(bits) % 32)
    return struct.pack(
        f"<{len(bits) // 32}I", *(int(bits[at : at + 32], 2) for at in range(0, len(bits), 32))
    )


def t1_file(number, times_ps, masks):
    words = np.frombuffer(encode_a1(times_ps, np.ones(len(times_ps), np.uint8), legacy=True), "<u4").copy()
    words[1::2] = words[1::2] & ~np.uint32(0x1F) | np.asarray(masks, np.uint32)
    tag = 0x101 if number >= LAP else 1
    return struct.pack("<5I", tag, number, len(times_ps), 49, 4) + words.tobytes() + bytes(8)


def t2_file(number, ticks, masks, protocol, time_bits=17):
    data = [f"{mask:04b}" if protocol == 0 else str(int(mask in (2, 8))) for mask in masks]
    steps = np.diff(ticks, prepend=0).tolist()
    fields = [f"{step:0{time_bits + (32 if step >> time_bits else 0)}b}" for step in steps]
    data_bits = 4 if protocol == 0 else 1
    bits = "".join(map(str.__add__, fields, data)) + f"{1:0{time_bits}b}" + "0" * data_bits
    tag = 0x102 if number >= LAP else 2
    return struct.pack("<6I", tag, number, len(steps), time_bits, data_bits, protocol) + words_of(bits)


def _header_and_bits(data, fields):
    words = struct.unpack(f"<{len(data) // 4}I", data)
    return words[:fields], "".join(f"{word:032b}" for word in words[fields:])


def read_t3(data):
    (tag, number, count, width), bits = _header_and_bits(data, 4)
    assert tag == (0x103 if number >= LAP else 3) and 0 <= len(bits) - count * width < 32
    return [int(bits[at : at + width], 2) for at in range(0, count * width, width)]


def read_t4(data):
    """Each entry as its index and its data."""
    (tag, number, count, index_bits, data_bits), bits = _header_and_bits(data, 5)
    assert tag == (0x104 if number >= LAP else 4)
    # qcrypto's splicer refuses a file whose length does not fit its count.
    assert not count or 0 <= len(bits) // (count + 1) - index_bits - data_bits <= 32
    entries, index, at = [], 0, 0
    for _ in range(count):
        width = index_bits if "1" in bits[at : at + index_bits] else index_bits + 32
        index += int(bits[at : at + width], 2) - 2
        entries.append((index, int("0" + bits[at + width : at + width + data_bits], 2)))
        at += width + data_bits
    assert int(bits[at : at + index_bits], 2) == 1 and len(bits) - at - index_bits - data_bits < 32
    return entries


class Link:
    """Singlet pairs on four inputs a side. Epochs are given by their place, counted from `first`."""

    def __init__(
        self,
        folder,
        epochs,
        *,
        offset_ps=S // 100,
        frequency=165e-6,
        first=FIRST,
        dark=(),
        singles_per_s=4000,
    ):
        self.folder, self.first, self.epochs = folder, first, epochs
        self._lead_ps = lead_ps = (2 + abs(offset_ps) // EPOCH_PS) * EPOCH_PS
        blockages = tuple(
            Blockage(at_ps=lead_ps + start * EPOCH_PS, duration_ps=(stop - start) * EPOCH_PS)
            for start, stop in dark
        )
        site = {"singles_per_s": singles_per_s, "dark_per_s": singles_per_s - 1500, "jitter_ps": 200}
        experiment = Experiment(
            duration_ps=(epochs + 1) * EPOCH_PS + 2 * lead_ps,
            light=Light(pairs_per_s=1500),
            alice=Site(**site, blocked=blockages),
            bob=Site(**site, clock=Clock(frequency=frequency, wander=1e-9)),
        )
        light = simulate(experiment, seed=5)
        self._truth, self._shift_ps = light.truth, offset_ps
        random = np.random.default_rng(5)
        inputs_a, inputs_b = (
            random.integers(4, size=each.size) for each in (light.times_a_ps, light.times_b_ps)
        )
        same_basis = (inputs_a[light.index_a] ^ inputs_b[light.index_b]) & 1 == 0
        inputs_b[light.index_b[same_basis]] = inputs_a[light.index_a[same_basis]] ^ 2
        self._masks_a, self._masks_b = 1 << inputs_a, 1 << inputs_b
        self._ticks_a = (light.times_a_ps - lead_ps) // TICK_PS
        self._times_b_ps = light.times_b_ps - lead_ps + offset_ps
        self._paired = {0: np.zeros(inputs_a.size, bool), 1: np.zeros(inputs_a.size, bool)}
        self._paired[0][light.index_a] = self._paired[1][light.index_a[same_basis]] = True
        t_a_ps, t_b_ps = light.times_a_ps[light.index_a], light.times_b_ps[light.index_b]
        self._is_central = np.zeros(inputs_a.size, bool)
        # The server's window reaches 750 ps. A's ticks and the clock model's error blur its edge.
        self._is_central[light.index_a] = abs(t_b_ps - t_a_ps - light.truth.offset_ps(t_a_ps)) < 550
        # Nothing can tell a pair's click from a chance one in the same window.
        for all_ps, own_ps in ((light.times_a_ps, t_a_ps), (light.times_b_ps, t_b_ps)):
            nearby = all_ps.searchsorted(own_ps + 1500) - all_ps.searchsorted(own_ps - 1500)
            self._is_central[light.index_a[nearby > 1]] = False
        # A T2 file cannot hold a step of less than two ticks.
        self._is_stored = (np.diff(self._ticks_a, prepend=-(2**40)) >= 2) & (self._ticks_a % 2**32 >= 2)
        self.t1_places = range(int(self._times_b_ps[0] // EPOCH_PS), int(self._times_b_ps[-1] // EPOCH_PS))
        for name in ("receivefiles", "t1", "rawkey", "sendfiles"):
            (folder / name).mkdir()

    def number(self, place):
        return (self.first + place) % (LAP if self.first < LAP else 2**32)

    def name(self, place):
        return f"{self.number(place):08x}"

    def names(self, places):
        return [self.name(place) for place in places]

    def listing(self, folder):
        return sorted(path.name for path in (self.folder / folder).iterdir())

    def ticks_a_less_b(self, place):
        """At the start of an epoch of A's: the right value for -t."""
        return -(int(self._truth.offset_ps(self._lead_ps + place * EPOCH_PS)) + self._shift_ps) / TICK_PS

    def _inside_a(self, place):
        return self._is_stored & (self._ticks_a >> 32 == place)

    def t2(self, place, protocol=1):
        inside = self._inside_a(place)
        return t2_file(
            self.number(place), self._ticks_a[inside] % 2**32, self._masks_a[inside].tolist(), protocol
        )

    def t1(self, place):
        inside = self._times_b_ps // EPOCH_PS == place
        times_ps = self._times_b_ps[inside] % EPOCH_PS + self.number(place) % LAP * EPOCH_PS
        return t1_file(self.number(place), times_ps, self._masks_b[inside])

    def t2_path(self, place):
        return self.folder / "receivefiles" / self.name(place)

    def t1_path(self, place):
        return self.folder / "t1" / self.name(place)

    def write_all(self, protocol=1):
        for place in range(self.epochs):
            self.t2_path(place).write_bytes(self.t2(place, protocol))
        for place in self.t1_places:
            self.t1_path(place).write_bytes(self.t1(place))
        return self

    def command(self, *more, start=0, protocol=1, ticks=None):
        ticks = float(round(self.ticks_a_less_b(start))) if ticks is None else ticks
        return [
            *SERVER_LINE,
            "-e",
            f"0x{self.name(start)}",
            "-t",
            str(ticks),
            "-p",
            str(protocol),
            *map(str, more),
        ]

    def start_costream(self, *more, **options):
        command = [program("costream"), *self.command(*more, **options)]
        return subprocess.Popen(command, cwd=self.folder, stderr=subprocess.PIPE, text=True)

    def keys(self, place, protocol=1):
        """A's raw key, as its splicer makes it from the answer, and B's."""
        masks = self._masks_a[self._inside_a(place)].tolist()
        answer = read_t4((self.folder / "sendfiles" / self.name(place)).read_bytes())
        key_a = [masks[at] << 4 | data if protocol == 0 else int(masks[at] >= 4) for at, data in answer]
        return key_a, read_t3((self.folder / "rawkey" / self.name(place)).read_bytes())

    def assert_whole_key(self, places, protocol=1):
        for place in places:
            key_a, key_b = self.keys(place, protocol)
            answer = read_t4((self.folder / "sendfiles" / self.name(place)).read_bytes())
            kept, inside = {index for index, _ in answer}, self._inside_a(place)
            assert len(kept - set(np.flatnonzero(self._paired[protocol][inside]))) <= 2, place
            central = set(np.flatnonzero((self._paired[protocol] & self._is_central)[inside]))
            assert len(central) > 300 and central - kept == set(), place
            assert np.count_nonzero(np.not_equal(key_a, key_b)) <= 1, place
            if protocol == 0:
                # Both sides copy B's mask, so the keys agree even if it is wrong. The physics tells.
                assert sum(entry >> 4 == entry & 15 for entry in key_b) <= 1, place


class FifoReader:
    def __init__(self, path):
        self._descriptor, self._text = os.open(path, os.O_RDONLY | os.O_NONBLOCK), ""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self._descriptor)

    def lines(self):
        """All that have come so far."""
        try:
            self._text += os.read(self._descriptor, 2**20).decode()
        except BlockingIOError:
            return self._text.splitlines()
        return self._text.splitlines()


def wait_until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
