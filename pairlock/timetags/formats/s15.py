"""S-Fifteen and CQT readevents: one 64-bit word an event, in binary (a1) or in hex (a0, a2)."""

import binascii
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.timetags.formats.decoder import (
    Context,
    Decoder,
    RowDecoder,
    Sample,
    looks_ordered,
    typical_step_ps,
)
from pairlock.timetags.formats.lines import NEWLINE, Lines, is_filler, sample_lines
from pairlock.timetags.model.channels import DUMMY_BIT, INPUT_BITS
from pairlock.timetags.model.records import Records

WRAP_PERIOD_PS = 2**46 * 1000

Words = NDArray[np.uint64]

_FLAG_WORDS = 1024
"""Enough to see what the flags do."""
_HEX_DIGITS = {"a0": 8, "a2": 16, "a2-legacy": 16}


def swap_halves(words: Words) -> Words:
    swapped = words << np.uint64(32)
    swapped |= words >> np.uint64(32)
    return swapped


def times_of(words: Words) -> Ints:
    """Round ticks of 1/256 ns to picoseconds."""
    times_ps = (words >> np.uint64(10)).view(np.int64)
    times_ps *= 125
    times_ps += 16
    times_ps >>= 5
    return times_ps


def has_phase_bits(words: Words) -> bool:
    """readevents3 counts 125 ps from bit 15 up, and by default fills bits 12 to 4 with its clock's phase.

    Later cards have flags there, of which bits 9 to 6 never change, and finer time from bit 10 up.
    """
    words = words[:_FLAG_WORDS]
    words = words[words != 0]
    return _count_patterns(words) > 2 and not (words & np.uint64(0x6000)).any()


def _count_patterns(words: Words) -> int:
    return int(np.count_nonzero(np.bincount((words >> np.uint64(6)).astype(np.uint8) & 15)))


def has_mask_bits(words: Words) -> bool:
    """Whether the lowest four bits name one input, and not always the same."""
    counts = np.bincount(words.astype(np.uint8) & INPUT_BITS, minlength=16)[[1, 2, 4, 8]]
    return bool(words.size >= 16 and counts.sum() > 0.9 * words.size > counts.max())


def records_of(words: Words, context: Context) -> Records:
    if context.has_phase_bits:
        words = words & ~np.uint64(0x7FF0)
    return context.channels.from_masks(times_of(words), words.astype(np.uint8))


def share_of_usual_flags(words: Words) -> float:
    """Nearly all of a tagger's words are single clicks, or dummies that look alike."""
    counts = np.bincount(words.astype(np.uint8) & (DUMMY_BIT | INPUT_BITS), minlength=32)
    if counts[0] and counts[::8].sum() == words.size:
        return 0.0  # plain picoseconds in steps of 1 ns, which only happen to look like input 4
    singles = counts[[1, 2, 4, 8]].sum()
    counts[[0, 1, 2, 4, 8]] = 0
    return float((singles + (counts.max() if counts.max() > 1 else 0)) / words.size)


def _could_be_events(words: Words) -> bool:
    if not words.size:
        return False
    blanks = int(np.count_nonzero(words & np.uint64(DUMMY_BIT | INPUT_BITS) == 0))
    has_flags = share_of_usual_flags(words) >= 0.7 or (words.size >= 3 and blanks <= words.size // 1000)
    times_ps = times_of(words[words != 0])
    half_period_ps = WRAP_PERIOD_PS // 2
    unwrapped_ps = (times_ps - times_ps[:1] + half_period_ps) % WRAP_PERIOD_PS
    return has_flags and looks_ordered(unwrapped_ps) and not _is_other_packing(words)


def _is_other_packing(words: Words) -> bool:
    """Home-made records also put a channel below a time, but not at this bit."""
    words = words[:_FLAG_WORDS]
    clicks = words[(words & np.uint64(DUMMY_BIT) == 0) & (words != 0)]
    if clicks.size < 16 or has_phase_bits(words):
        return False
    has_no_fine_time = not (clicks & np.uint64(0xFFFF_FC00)).any()
    return has_no_fine_time or (_count_patterns(words) > 4 and 0.25 < clicks.size / words.size < 0.75)


def _has_usual_flags(words: Words) -> bool:
    words = words[:_FLAG_WORDS]
    # Channels that are numbered 1 to 4 would pass for masks of inputs 1, 2, both, and 3.
    is_numbered = set((words & np.uint64(INPUT_BITS)).tolist()) == {1, 2, 3, 4}
    return words.size < 16 or (_count_patterns(words) <= 2 and not is_numbered)


def word_orders(words: Words, name: str) -> list[str]:
    """Which of `name` and `name`-legacy these words could be."""
    orders = {name: words, f"{name}-legacy": swap_halves(words)}
    fitting = {order: ordered for order, ordered in orders.items() if _could_be_events(ordered)}
    if len(fitting) < 2 or words.size < 2:
        return list(fitting)
    # In a dense stream both orders mostly rise, but the wrong one by 2^32 times as much.
    steps = {order: typical_step_ps(times_of(ordered)) for order, ordered in fitting.items()}
    return [order for order, step in steps.items() if step <= 1000 * min(steps.values())]


class A1Decoder(RowDecoder):
    row = np.dtype("<u8")
    wrap_period_ps = WRAP_PERIOD_PS

    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        super().__init__(context)
        words = sample.rows(self.row) if format == "a1" else swap_halves(sample.rows(self.row))
        context.has_phase_bits |= format == "readevents3" or has_phase_bits(words)
        self.format = "readevents3" if format == "a1-legacy" and context.has_phase_bits else format
        if context.options.format is None and not (context.has_phase_bits or _has_usual_flags(words)):
            context.assume(f"its flags are unusual, but it is assumed to be {format}", "layout")

    def convert(self, rows: NDArray[Any]) -> Records:
        return records_of(rows if self.format == "a1" else swap_halves(rows), self.context)


def _words_of_hex(digits: bytes, format: str) -> Words:
    words = np.frombuffer(binascii.unhexlify(digits), ">u8").astype(np.uint64)
    return words if format == "a2" else swap_halves(words)


def _filled_lines(sample: Sample) -> list[str]:
    return [line.strip() for line in sample_lines(sample) if not is_filler(line)]


def _hex_digits(lines: list[str], width: int) -> bytes:
    """Of the whole words in the lines that are all hex."""
    digits = "".join(filter(re.compile(f"[0-9a-fA-F]{{{width}}}").fullmatch, lines)).encode()
    return digits[: len(digits) // 16 * 16]


def hex_formats(sample: Sample) -> list[str]:
    """The hex formats that a text could be, and "text" too if it might be decimal numbers."""
    lines = _filled_lines(sample)
    width = len(lines[0]) if lines else 0
    if width not in (8, 16):
        return []
    digits = _hex_digits(lines, width)
    whole = len(digits) // width
    if whole < 0.9 * (len(lines) - 2):
        return []
    if width == 16:
        formats = word_orders(_words_of_hex(digits, "a2"), "a2")
    else:
        formats = ["a0"] * _could_be_events(_words_of_hex(digits, "a0"))
    if digits.isdigit():
        return [*formats, "text"] if whole < 16 else []
    if not formats and whole >= 16:
        raise InputError(
            "its lines are hex words, but not S-Fifteen events; record with readevents -a1 or -a2"
        )
    return formats


class HexDecoder(Decoder):
    wrap_period_ps = WRAP_PERIOD_PS

    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        self.format = format
        self._context = context
        self._width = _HEX_DIGITS[format]
        self._lines = Lines(sample)
        self._half_word = b""
        context.has_phase_bits |= has_phase_bits(
            _words_of_hex(
                _hex_digits(_filled_lines(Sample(sample.data[: 2**13], False)), self._width), format
            )
        )

    def decode(self, data: bytes) -> Iterator[Records]:
        first_line, text = self._lines.take(data)
        yield from self._convert(first_line, text)

    def finish(self) -> Iterator[Records]:
        number, line = self._lines.rest()
        is_cut = not is_filler(line.decode("latin-1")) and len(line.strip()) < self._width
        if not is_cut:
            yield from self._convert(number, line + b"\n")
        if is_cut or self._half_word:
            self._context.note_cut(f"line {number}")

    def _convert(self, first_line: int, text: bytes) -> Iterator[Records]:
        digits = text.translate(None, b"\n")
        line_ends = np.frombuffer(text, np.uint8)[self._width :: self._width + 1]
        is_regular = len(digits) == line_ends.size * self._width and (line_ends == NEWLINE).all()
        if not is_regular or digits.translate(None, b"0123456789abcdefABCDEF"):
            digits = b"".join(self._checked_lines(first_line, text))
        digits = self._half_word + digits
        length = len(digits) // 16 * 16
        self._half_word = digits[length:]
        if length:
            yield records_of(_words_of_hex(digits[:length], self.format), self._context)

    def _checked_lines(self, first_line: int, text: bytes) -> Iterator[bytes]:
        word = re.compile(b"[0-9a-fA-F]{%d}" % self._width)
        for number, line in enumerate(text.split(b"\n"), first_line):
            if word.fullmatch(line.strip()):
                yield line.strip()
            elif not is_filler(shown := line.decode("utf-8", "replace")):
                raise InputError(f"line {number}: {shown[:60]!r} is not {self._width} hex digits")
