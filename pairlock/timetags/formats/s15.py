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
from pairlock.timetags.model.channels import DUMMY_BIT, INPUT_BITS, Channels
from pairlock.timetags.model.records import Records

WRAP_PERIOD_PS = 2**46 * 1000

Words = NDArray[np.uint64]

_HEX_DIGITS = {"a0": 8, "a2": 16, "a2-legacy": 16}


def swap_halves(words: Words) -> Words:
    return words << np.uint64(32) | words >> np.uint64(32)


def times_of(words: Words) -> Ints:
    """Round ticks of 1/256 ns to picoseconds."""
    times_ps = (words >> np.uint64(10)).view(np.int64)
    times_ps *= 125
    times_ps += 16
    times_ps >>= 5
    return times_ps


def records_of(words: Words, channels: Channels) -> Records:
    return channels.from_masks(times_of(words), words.astype(np.uint8))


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
    return has_flags and looks_ordered(unwrapped_ps)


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

    def __init__(self, context: Context, format: str) -> None:
        super().__init__(context)
        self.format = format

    def convert(self, rows: NDArray[Any]) -> Records:
        return records_of(rows if self.format == "a1" else swap_halves(rows), self.context.channels)


def _words_of_hex(digits: bytes, format: str) -> Words:
    words = np.frombuffer(binascii.unhexlify(digits), ">u8").astype(np.uint64)
    return words if format == "a2" else swap_halves(words)


def hex_formats(sample: Sample) -> list[str]:
    """The hex formats that a text could be, and "text" too if it might be decimal numbers."""
    lines = [line.strip() for line in sample_lines(sample) if not is_filler(line)]
    width = len(lines[0]) if lines else 0
    whole = [line for line in lines if re.fullmatch(f"[0-9a-fA-F]{{{width}}}", line)]
    if width not in (8, 16) or len(whole) < 0.9 * (len(lines) - 1):
        return []
    digits = "".join(whole).encode()
    digits = digits[: len(digits) // 16 * 16]
    if width == 16:
        formats = word_orders(_words_of_hex(digits, "a2"), "a2")
    else:
        formats = ["a0"] * _could_be_events(_words_of_hex(digits, "a0"))
    if digits.isdigit():
        return [*formats, "text"] if len(whole) < 16 else []
    if not formats and len(whole) >= 16:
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
            yield records_of(_words_of_hex(digits[:length], self.format), self._context.channels)

    def _checked_lines(self, first_line: int, text: bytes) -> Iterator[bytes]:
        word = re.compile(b"[0-9a-fA-F]{%d}" % self._width)
        for number, line in enumerate(text.split(b"\n"), first_line):
            if word.fullmatch(line.strip()):
                yield line.strip()
            elif not is_filler(shown := line.decode("utf-8", "replace")):
                raise InputError(f"line {number}: {shown[:60]!r} is not {self._width} hex digits")
