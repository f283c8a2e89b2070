"""qcrypto's epoch files: T1 from chopper2, and the bit-packed T2 from chopper."""

import struct
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.timetags.formats.decoder import Context, Decoder, Sample
from pairlock.timetags.formats.s15 import WRAP_PERIOD_PS, Words, has_phase_bits, records_of, swap_halves
from pairlock.timetags.model.records import Records
from pairlock.timetags.model.tally import Tally

TICK_PS = 125
EPOCH_PS = 2**32 * TICK_PS
LOCAL_EPOCHS = 2**17

T1_HEADER = struct.Struct("<5I")
T2_HEADER = struct.Struct("<6I")
T2_DATA_BITS = {0: 4, 1: 1, 2: 2, 3: 3, 4: 1, 5: 0, 6: 4}
"""By protocol. Protocol 0 stores the mask of inputs."""
_ESCAPE_BITS = 32
_END_TOKEN = 1
_WINDOW_WORDS = 2**14


def epoch_formats(sample: Sample) -> list[str]:
    header = sample.data[: T2_HEADER.size].ljust(T2_HEADER.size, b"\xff")
    tag, _, count, time_bits, data_bits, protocol = T2_HEADER.unpack(header)
    if tag in (1, 0x101) and (time_bits, data_bits) == (49, 4):
        return ["qcrypto-t1"]
    if tag in (2, 0x102) and 2 <= time_bits <= 32 and T2_DATA_BITS.get(protocol) == data_bits:
        return ["qcrypto-t2"]
    body_words = -(-count * time_bits // 32)
    has_t3_length = len(sample.data) == 16 + 4 * body_words if sample.is_whole else count < 2**26
    if tag in (3, 0x103) and 1 <= time_bits <= 4 and has_t3_length and count > 1:
        raise InputError("it is a qcrypto T3 file, which holds no times; use the T2 or T1 folder")
    return []


def epochs_between(earlier: int, later: int) -> int:
    """How many epochs on `later` is; negative if it is in fact earlier."""
    if max(earlier, later) >= LOCAL_EPOCHS:
        return later - earlier
    return (later - earlier + LOCAL_EPOCHS // 2) % LOCAL_EPOCHS - LOCAL_EPOCHS // 2


def warn_of_missing_epochs(previous: int | None, epoch: int, tally: Tally) -> None:
    missing = 0 if previous is None else epochs_between(previous, epoch) - 1
    if missing > 0:
        tally.warn(f"{missing} epoch{'s are' if missing > 1 else ' is'} missing before {epoch:08x}")


class _EpochDecoder(Decoder):
    """One epoch or, as the choppers write with -O, one after another."""

    wrap_period_ps = WRAP_PERIOD_PS
    header_layout: struct.Struct

    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        self._context = context
        self._unread = b""
        self._header: tuple[int, ...] = ()
        self._count = 0
        self._is_inside = False

    @abstractmethod
    def _read_body(self) -> Iterator[Records]:
        """Take what there is of this epoch, and note if it has ended."""

    def _begin_body(self) -> None:
        self._count, self._is_inside = 0, True

    def decode(self, data: bytes) -> Iterator[Records]:
        self._unread += data
        while self._is_inside or self._read_header():
            yield from self._read_body()
            if self._is_inside:
                return

    def finish(self) -> Iterator[Records]:
        if not self._header:
            raise InputError(f"it ends inside its {self.format} header")
        if self._is_inside:
            self._context.note_cut(f"event {self._count + 1} of epoch {self._header[1]:08x}")
        elif self._unread:
            self._context.note_cut(f"the header after epoch {self._header[1]:08x}")
        yield from ()

    def _read_header(self) -> bool:
        previous = self._header[1] if self._header else None
        if previous is not None:
            self._unread = self._unread.lstrip(b"\0")
        if len(self._unread) < self.header_layout.size:
            return False
        if epoch_formats(Sample(self._unread[: self.header_layout.size], False)) != [self.format]:
            place = (
                "it does not begin with" if previous is None else f"epoch {previous:08x} is not followed by"
            )
            raise InputError(f"{place} the header of a {self.format[-2:].upper()} file")
        self._header = self.header_layout.unpack_from(self._unread)
        self._unread = self._unread[self.header_layout.size :]
        warn_of_missing_epochs(previous, self._header[1], self._context.tally)
        self._begin_body()
        return True


class T1Decoder(_EpochDecoder):
    format = "qcrypto-t1"
    header_layout = T1_HEADER

    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        super().__init__(context, format, sample)
        rows = sample.rows("<u8", T1_HEADER.size)[:512]
        context.has_phase_bits |= has_phase_bits(swap_halves(rows[: _count_before_zero(rows)]))

    def _read_body(self) -> Iterator[Records]:
        rows = np.frombuffer(self._unread, "<u8", len(self._unread) // 8)
        count = rows.size if self._count + rows.size < self._header[2] else _count_before_zero(rows)
        self._is_inside = count == rows.size
        self._unread = self._unread[8 * min(count + 1, rows.size) :]
        self._count += count
        if count:
            yield records_of(swap_halves(rows[:count]), self._context)
        if not self._is_inside and self._count < self._header[2]:
            raise _miscounted(self._header[2], self._count)


def _count_before_zero(rows: Words) -> int:
    """A word of zeros ends an epoch."""
    return rows.size if rows.min(initial=1) else int(rows.argmin())


def _miscounted(declared: int, count: int) -> InputError:
    return InputError(f"it is damaged: its header counts {declared} events, but it holds {count}")


class T2Decoder(_EpochDecoder):
    format = "qcrypto-t2"
    header_layout = T2_HEADER

    def _begin_body(self) -> None:
        super()._begin_body()
        self._first_bit = 0
        self._time_ps = self._header[1] % LOCAL_EPOCHS * EPOCH_PS

    def _read_body(self) -> Iterator[Records]:
        _, _, declared, time_bits, data_bits, protocol = self._header
        channels, width = self._context.channels, time_bits + data_bits
        # The next epochs' words would only be unpacked in vain.
        window = min(4 * declared + 64, _WINDOW_WORDS) if declared else _WINDOW_WORDS
        while self._is_inside:
            words = np.frombuffer(self._unread, "<u4", min(len(self._unread) // 4, window))
            steps, values, length, has_ended = unpack_entries(words, self._first_bit, time_bits, data_bits)
            if not steps.size and not has_ended:
                return
            words_read, self._first_bit = divmod(self._first_bit + length + has_ended * (width + 31), 32)
            self._unread, self._is_inside = self._unread[4 * words_read :], not has_ended
            if steps.size:
                times_ps = self._time_ps + np.cumsum(steps) * TICK_PS
                self._time_ps, self._count = int(times_ps[-1]), self._count + steps.size
                if protocol:
                    yield Records(times_ps, channels.from_numbers(values + 1))
                else:
                    yield channels.from_masks(times_ps, values)
        if declared not in (0, self._count):
            raise _miscounted(declared, self._count)


def unpack_entries(
    words: NDArray[np.uint32], first_bit: int, time_bits: int, data_bits: int
) -> tuple[Ints, NDArray[np.uint8], int, bool]:
    """The steps and data of the whole entries in these words, their bits, and whether the end came."""
    width, end_bit = time_bits + data_bits, 32 * words.size
    padded = np.concatenate((words, np.zeros(4, np.uint32)))
    pairs = np.empty(padded.size - 1, "<u8")
    halves = pairs.view("<u4")
    halves[1::2], halves[::2] = padded[:-1], padded[1:]

    def field(starts: Ints, bits: int) -> Ints:
        """At most 33 bits, which is what a pair of words holds wherever they start."""
        aligned = pairs.take(starts >> 5, mode="clip")
        aligned <<= (starts & 31).view(np.uint64)
        aligned >>= np.uint64(64 - bits)
        return aligned.view(np.int64)

    escapes = _escapes(_zero_runs(pairs[: words.size], time_bits), first_bit, width)
    # Between escapes, entries follow each other at a fixed width.
    shifts = _ESCAPE_BITS * np.arange(escapes.size + 1)
    escaped = (escapes - first_bit - shifts[:-1]) // width
    most = max((end_bit - first_bit - shifts[-1]) // width, 0) + 40
    bounds = np.concatenate(([0], escaped, [most]))
    # Where an entry's last `width` bits begin: all of it, unless it is an escape.
    tails = np.repeat(shifts, bounds[1:] - bounds[:-1])
    tails += np.arange(first_bit, first_bit + most * width, width)
    count = int(np.searchsorted(tails, end_bit - width, "right"))
    tails, escaped = tails[:count], escaped[escaped < count]

    if width <= 33:
        steps = field(tails, width)
        data = steps.astype(np.uint8) & np.uint8(2**data_bits - 1)
        steps >>= data_bits
    else:
        steps, data = field(tails, time_bits), field(tails + time_bits, data_bits).astype(np.uint8)
    is_end = steps == _END_TOKEN
    is_end[escaped] = False
    steps[escaped] = field(escapes[: escaped.size] + time_bits, _ESCAPE_BITS)
    has_ended = bool(is_end.any())
    count = int(is_end.argmax()) if has_ended else count
    return steps[:count], data[:count], int(tails[count - 1]) + width - first_bit if count else 0, has_ended


def _zero_runs(pairs: Words, length: int) -> Ints:
    """Every bit position at which `length` zeros begin. Each of `pairs` is a word and the next one."""
    runs, covered = ~pairs, 1
    while covered < length:
        step = min(covered, length - covered)
        runs &= runs << np.uint64(step)
        covered += step
    starts = (runs >> np.uint64(32)).astype(">u4")
    marked = np.flatnonzero(starts != 0)
    bits = np.flatnonzero(np.unpackbits(starts[marked].view(np.uint8)).view(np.bool_))
    positions: Ints = marked[bits >> 5] * 32 + (bits & 31)
    return positions


def _escapes(candidates: Ints, first_bit: int, width: int) -> Ints:
    """Of all places where an escape could begin, those at the start of an entry.

    Each escape shifts the entries after it, so this is the one step that has to go in turn.
    """
    breaks = np.ones(candidates.size + 1, np.bool_)
    breaks[1:-1] = candidates[1:] - candidates[:-1] > 1
    firsts, lasts = candidates[breaks[:-1]], candidates[breaks[1:]]
    escapes, entry = [], first_bit
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        if entry < first:
            entry = first + (entry - first) % width
        while entry <= last:
            escapes.append(entry)
            entry += width + _ESCAPE_BITS
    return np.array(escapes, np.int64)
