"""Events with known truth, and each format's bytes for them, written without the code under test."""

import io
import itertools
import struct

import numpy as np

from pairlock.timetags.model.tally import Tally
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.ordering.timeline import Pace
from pairlock.timetags.sources.reader import Reader

SECOND = 10**12
HOUR = 3600 * SECOND
WRAP_PS = 2**46 * 1000
EPOCH_PS = 2**32 * 125


def light(count=3000, *, per_s=1e5, start_ps=7 * SECOND, step_ps=125, seed=1):
    """Times on a grid that every format can hold, and detectors 1 to 4."""
    rng = np.random.default_rng(seed)
    steps = 2 + rng.exponential(SECOND / per_s / step_ps, count).astype(np.int64)
    return start_ps + np.cumsum(steps) * step_ps, rng.integers(1, 5, count)


def words(times_ps, detectors=1, flags=None):
    ticks = np.asarray(times_ps, np.int64) % WRAP_PS // 125 * 32
    flags = 1 << (np.asarray(detectors) - 1) if flags is None else flags
    return (ticks << 10 | flags).view(np.uint64)


def swapped(values):
    return values.view("<u4").reshape(-1, 2)[:, ::-1].copy().view("<u8").ravel()


def a1(times_ps, detectors=1):
    return words(times_ps, detectors).tobytes()


def a1_legacy(times_ps, detectors):
    return swapped(words(times_ps, detectors)).tobytes()


def a2(times_ps, detectors):
    return "".join(f"{word:016x}\n" for word in words(times_ps, detectors).tolist()).encode()


def a2_legacy(times_ps, detectors):
    return "".join(f"{word:016x}\n" for word in swapped(words(times_ps, detectors)).tolist()).encode()


def a0(times_ps, detectors):
    return "".join(f"{half:08x}\n" for half in words(times_ps, detectors).view("<u4").tolist()).encode()


def t1(times_ps, detectors, epoch=None):
    epoch = int(times_ps[0]) // EPOCH_PS if epoch is None else epoch
    return struct.pack("<5I", 1, epoch, len(times_ps), 49, 4) + a1_legacy(times_ps, detectors) + bytes(8)


def t2(times_ps, detectors, epoch=None, time_bits=17):
    epoch = int(times_ps[0]) // EPOCH_PS if epoch is None else epoch
    steps = np.diff(np.asarray(times_ps) % EPOCH_PS // 125, prepend=0).tolist()
    entries = (
        (f"{step:0{time_bits}b}" if step < 2**time_bits else "0" * time_bits + f"{step:032b}")
        + f"{1 << detector - 1:04b}"
        for step, detector in zip(steps, np.asarray(detectors).tolist(), strict=True)
    )
    bits = "".join(entries) + f"{1:0{time_bits}b}0000"
    bits += "0" * (-len(bits) % 32)
    body = np.frombuffer(int(bits, 2).to_bytes(len(bits) // 8), ">u4").astype("<u4").tobytes()
    return struct.pack("<6I", 2, epoch, len(steps), time_bits, 4, 0) + body


def write_epochs(folder, times_ps, detectors, encode, upper_bits=0):
    folder.mkdir(exist_ok=True)
    numbers = times_ps // EPOCH_PS
    for number in np.unique(numbers).tolist():
        epoch, inside = upper_bits + number if upper_bits else number % 2**17, numbers == number
        (folder / f"{epoch:08x}").write_bytes(encode(times_ps[inside], detectors[inside], epoch))
    return folder


def ptu_file(records, record_type=0x01010204, mode=2, tick_s=1e-12, declared=None):
    def tag(name, kind, value):
        return struct.pack("<32siI", name.encode(), -1, kind) + value

    whole = {
        "Measurement_Mode": mode,
        "TTResultFormat_TTTRRecType": record_type,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": len(records) if declared is None else declared,
    }
    tags = [tag(name, 0x10000008, struct.pack("<q", value)) for name, value in whole.items()]
    tags.append(tag("MeasDesc_GlobalResolution", 0x20000008, struct.pack("<d", tick_s)))
    tags.append(tag("Header_End", 0xFFFF0008, bytes(8)))
    return b"PQTTTR\0\x001.0.00\0\0" + b"".join(tags) + np.asarray(records, "<u4").tobytes()


def ptu(times_ps, detectors):
    return ptu_file(hydraharp_records(times_ps, detectors))


def hydraharp_records(times_ps, detectors):
    overflows = np.diff(times_ps >> 25, prepend=0)
    photons = (detectors - 1) << 25 | times_ps & (2**25 - 1)
    at = np.flatnonzero(overflows)
    return np.insert(photons, at, 0xFE000000 | overflows[at]).astype("<u4")


def single_overflows(ticks, codes, time_bits, period, overflow):
    """Records as the older taggers write them, with one for each overflow."""
    rounds, inside = np.divmod(ticks, period)
    at = np.repeat(np.arange(ticks.size), np.diff(rounds, prepend=0))
    return np.insert(codes << time_bits | inside, at, overflow).astype("<u4")


def picoharp_records(times_ps, detectors):
    return single_overflows(times_ps // 4, detectors, 28, 210698240, 0xF0000000)


def ht2_file(records, version=b"2.0", mode=2, inputs=4, imaging_words=0):
    header = bytearray(b"HydraHarp".ljust(16, b"\0") + version).ljust(696 + 20 * 4 + 12, b"\0")
    header[340:344], header[664:668] = struct.pack("<i", mode), struct.pack("<i", inputs)
    imaging = bytes(4 * min(imaging_words, 100))
    return bytes(header) + struct.pack("<iq", imaging_words, len(records)) + imaging + records.tobytes()


def ht2(times_ps, detectors):
    return ht2_file(hydraharp_records(times_ps, detectors))


def pt2_file(records, mode=2, imaging_words=0):
    header = bytearray(b"PicoHarp 300".ljust(16, b"\0") + b"2.0").ljust(720, b"\0")
    header[340:344], header[348:352] = struct.pack("<i", 1), struct.pack("<i", mode)
    imaging = bytes(4 * min(imaging_words, 100))
    return bytes(header) + struct.pack("<ii", len(records), imaging_words) + imaging + records.tobytes()


def readevents3(times_ps, detectors):
    phase = np.random.default_rng(3).integers(0, 512, len(times_ps))
    return swapped(words(times_ps, flags=phase << 4 | 1 << (detectors - 1))).tobytes()


def swabian(times_ps, detectors, types=0, missed=0):
    rows = np.zeros(len(times_ps), "u1,u1,<u2,<i4,<i8")
    rows["f0"], rows["f2"], rows["f3"], rows["f4"] = types, missed, detectors, times_ps
    return rows.tobytes()


def qutools_raw(times_ps, detectors):
    return np.rec.fromarrays([times_ps, detectors], dtype="<i8,<u2").tobytes()


def qutools(times_ps, detectors):
    return b"\x87\xb3\x91\xfa".ljust(40, b"\0") + qutools_raw(times_ps, detectors)


def qutools_compressed(ticks, detectors):
    packed = (ticks % 2**37 | detectors << 37).astype("<i8")
    return qutools([], []) + packed.view(np.uint8).reshape(-1, 8)[:, :5].tobytes()


def saved(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def npy(times_ps, detectors):
    return saved(np.rec.fromarrays([times_ps, detectors], names="time_ps,channel"))


def text(times_ps, detectors):
    rows = zip(times_ps.tolist(), detectors.tolist(), strict=True)
    return ("time_ps,channel\n" + "".join(f"{time},{detector}\n" for time, detector in rows)).encode()


SELF_DESCRIBING = {
    "a0": a0,
    "a1": a1,
    "a1-legacy": a1_legacy,
    "a2": a2,
    "a2-legacy": a2_legacy,
    "qcrypto-t1": t1,
    "qcrypto-t2": t2,
    "readevents3": readevents3,
    "ptu": ptu,
    "ht2": ht2,
    "swabian": swabian,
    "qutools": qutools,
    "npy": npy,
    "text": text,
}


class Events:
    """A stream's blocks put together, after checking what every block promises."""

    def __init__(self, blocks):
        self.times, self.detectors, self.markers, complete_ps = [], [], [], -(2**63)
        for block in blocks:
            assert block.first_index == len(self.times)
            assert block.times_ps.dtype == np.int64 and block.detectors.dtype == np.uint8
            assert (block.times_ps >= complete_ps).all() and block.complete_ps >= complete_ps
            complete_before, complete_ps = complete_ps, block.complete_ps
            assert ((complete_before <= block.markers_ps) & (block.markers_ps < complete_ps)).all()
            self.markers += block.markers_ps.tolist()
            self.times += block.times_ps.tolist()
            self.detectors += block.detectors.tolist()
        assert self.times == sorted(self.times)

    def equal(self, times_ps, detectors):
        return self.times == list(times_ps) and self.detectors == list(detectors)


def read(data, *, pieces=(2**18,), live=False, **options):
    """Pass bytes through a reader, in pieces of the given sizes in turn."""
    tally = Tally("sample")
    reader = Reader(ReadOptions(**options), tally, Pace(live=live))
    blocks, start = [], 0
    for size in itertools.cycle(pieces):
        if start >= len(data):
            break
        blocks += reader.feed(data[start : start + size])
        start += size
    events = Events([*blocks, *reader.finish()])
    tally.ended = True
    events.format, events.counts, events.gaps = reader.format, tally.counts, tally.gaps
    events.assumptions = tally.assumptions
    events.warnings = [warning for warning in tally.take_warnings() if warning not in tally.assumptions]
    return events
