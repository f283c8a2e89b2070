"""What all decoders share."""

import io
from abc import ABC, abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_UNIT, format_duration
from pairlock.timetags.model.channels import Channels
from pairlock.timetags.model.read_options import ReadOptions, describe_option
from pairlock.timetags.model.records import DISORDER_PS, Records
from pairlock.timetags.model.scale import Scale
from pairlock.timetags.model.tally import Tally

MAX_SPOOL_BYTES = 2**36

_UNIT_HINT = "ps, ns or 156.25ps"


@attrs.frozen
class Sample:
    """The first bytes of a source, from which it is recognised."""

    data: bytes
    is_whole: bool

    def rows(self, dtype: DTypeLike, offset: int = 0) -> NDArray[Any]:
        body = self.data[offset:]
        return np.frombuffer(body, dtype, len(body) // np.dtype(dtype).itemsize)


@attrs.define
class Context:
    options: ReadOptions
    channels: Channels
    tally: Tally
    channel: int = 1
    """For a source with no channel field."""
    is_cut: bool = False
    is_endless: bool = False
    """Its times may pass the limit of 105 days."""
    suffix: str = ""
    """Of the file's name. It only ever explains a refusal."""
    path: Path | None = None
    """Set while the bytes are those of a file, as it is stored."""
    known_format: str | None = None
    """Later parts are of the first one's format, even those too short to be recognised."""
    has_phase_bits: bool = False

    def note_cut(self, where: str) -> None:
        """Warn once a file, though a cut shows in its compression, its last record and its header's count."""
        if not self.is_cut:
            self.tally.warn(f"it is cut short inside {where}; the whole records before that were read")
        self.is_cut = True

    def assume(self, assumption: str, *keys: str, also: str = "") -> None:
        """Say what was taken for granted, and which options say otherwise."""
        options = " and ".join(map(describe_option, keys)) + f", which may be {also}" * bool(also)
        self.tally.assume(f"{assumption}; if that is wrong, give {options}")

    def unit_ps(self, declared_ps: Fraction | None = None, *, hint: str = "") -> Fraction:
        """The unit that the source declares or the user gives. It is never guessed."""
        given_ps = self.options.unit_ps
        if declared_ps and given_ps and declared_ps != given_ps:
            declared = format_duration(float(declared_ps), 9)
            raise InputError(
                f"its header gives times in {declared}, but the unit option says {self.options.unit}"
            )
        unit_ps = declared_ps or given_ps
        if unit_ps is None:
            raise InputError(
                f"it does not say the unit of its times; give {describe_option('unit')}, "
                f"such as {hint or _UNIT_HINT}"
            )
        return unit_ps

    def scale(self, unit_ps: Fraction, typical_ticks: float = 0) -> Scale:
        scale = Scale(unit_ps, typical_ticks=typical_ticks, is_endless=self.is_endless)
        if scale.wrap_period_ps:
            self.tally.warn_once(
                "its times pass 106 days, as Unix times do, so they are read modulo 1000000 s"
            )
        return scale


class Decoder(ABC):
    format: str
    wrap_period_ps: int | None = None
    reads_by_itself = False
    """It needs no more bytes."""
    waits_for_end = False
    """It gives no event before the last byte."""
    share_read: float | None = None
    """If the bytes that it has taken do not tell."""

    @abstractmethod
    def decode(self, data: bytes) -> Iterator[Records]:
        """Take the next bytes, cut anywhere."""

    @abstractmethod
    def finish(self) -> Iterator[Records]: ...


class RowDecoder(Decoder):
    """For records of one size, after a header that may be empty."""

    row: np.dtype[Any]

    def __init__(self, context: Context) -> None:
        self.context = context
        self.rows_read = 0
        self.rows_declared: int | None = None
        self._unread = b""
        self._is_past_header = False

    def read_header(self, start: bytes) -> int | None:
        """The header's length, or None if these bytes do not hold it all yet."""
        return 0

    @abstractmethod
    def convert(self, rows: NDArray[Any]) -> Records: ...

    def decode(self, data: bytes) -> Iterator[Records]:
        data = self._unread + data
        if not self._is_past_header:
            length = self.read_header(data)
            if length is None or length > len(data):
                self._unread = data
                return
            data, self._is_past_header = data[length:], True
        count = len(data) // self.row.itemsize
        self._unread = data[count * self.row.itemsize :]
        if count:
            yield self.convert(np.frombuffer(data, self.row, count))
            self.rows_read += count

    def finish(self) -> Iterator[Records]:
        if not self._is_past_header:
            raise InputError(f"it ends inside its {self.format} header")
        if self._unread or self.rows_read < (self.rows_declared or 0):
            self.context.note_cut(f"record {self.rows_read + 1}")
        yield from ()


class FileDecoder(Decoder):
    """For formats that are read out of order. Bytes that are piped or unpacked go to a temporary file."""

    waits_for_end = True

    def __init__(self, context: Context) -> None:
        self.context = context
        import tempfile  # It is slow to import, and seldom needed.

        self._path = context.path
        self._spool = None if self._path else tempfile.TemporaryFile()  # noqa: SIM115
        self.reads_by_itself = self._spool is None

    @abstractmethod
    def read(self, file: IO[bytes], size_bytes: int) -> Iterator[Records]: ...

    def decode(self, data: bytes) -> Iterator[Records]:
        if self._spool and self._spool.write(data) and self._spool.tell() > MAX_SPOOL_BYTES:
            raise InputError(f"it is over {MAX_SPOOL_BYTES // 2**30} GiB; unpack it into a file first")
        yield from ()

    def finish(self) -> Iterator[Records]:
        with self._spool or Path(self._path or "").open("rb") as file:
            size_bytes = file.seek(0, io.SEEK_END)
            file.seek(0)
            yield from self.read(file, size_bytes)


class ShortCounter:
    """Unwraps a counter that goes round within seconds, too soon to be left to the time line.

    Any step is taken as forward, unless it goes back by less than a thousandth of the period.
    """

    def __init__(self, bits: int, tally: Tally) -> None:
        self._period = 2**bits
        self._counts = tally.counts
        self._last: int | None = None

    def unwrap(self, readings: Ints) -> Ints:
        last, slack = int(readings[0]) if self._last is None else self._last, self._period // 1024
        ticks: Ints = last + np.cumsum(
            ((np.diff(readings, prepend=last) + slack) & (self._period - 1)) - slack
        )
        self._last = int(ticks[-1])
        self._counts.wraps += self._last // self._period - last // self._period
        return ticks


def typical_step_ps(times_ps: Ints) -> float:
    return float(np.median(np.abs(np.diff(times_ps))))


def looks_ordered(times_ps: Ints) -> bool:
    """Could these be a tagger's times? Most steps go forward, and at most a tenth are wild."""
    steps = np.diff(times_ps)
    wild = np.count_nonzero((steps < -DISORDER_PS) | (steps > PS_PER_UNIT["h"]))
    tolerated = steps.size // 10 + 2 * (steps.size >= 8)
    is_stuck = steps.size > 4 and not steps.any()
    # Disorder is local. Bytes in the wrong order may lie as close together, but go nowhere.
    rises = ((times_ps[lag:] >= times_ps[:-lag]).mean() for lag in (1, times_ps.size // 8))
    if steps.size >= 32 and max(rises) < 0.75:
        return False
    return bool(wild <= tolerated and 2 * np.count_nonzero(steps < 0) <= steps.size and not is_stuck)
