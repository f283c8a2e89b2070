"""What a user may say about a source. The same names serve as flags and as the keys of a config."""

import os
import re
import shlex
import shutil
from fractions import Fraction
from pathlib import Path

import attrs

from pairlock.common.address import Address
from pairlock.common.documents import describe_missing
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_UNIT, parse_duration_ps

__all__ = ["ReadOptions", "SourceSpec"]

FORMATS = (
    "a0",
    "a1",
    "a1-legacy",
    "a2",
    "a2-legacy",
    "qcrypto-t1",
    "qcrypto-t2",
    "ptu",
    "swabian",
    "qutools",
    "qutools-raw",
    "qutools-compressed",
    "idq",
    "idq-index",
    "idq-text",
    "npy",
    "text",
)
DECIMAL_MARKS = {"point": ".", "comma": ","}
STANDARD_INPUT = Path("-")

_UNIT = re.compile(r"(\d{1,20}/[1-9]\d{0,8}|\d{0,20}\.?\d{1,20}(?:[eE][+-]?\d{1,2})?)?\s*(\w+)")


def parse_unit_ps(text: str) -> Fraction:
    """Read the length of one tick, such as "ns" or "156.25ps"."""
    match = _UNIT.fullmatch(text.strip())
    name = (
        match[2].lower().replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
        if match
        else ""
    )
    unit_ps = Fraction(match[1] or 1) * PS_PER_UNIT.get(name, 0) if match else Fraction(0)
    if not Fraction(1, 1000) <= unit_ps <= PS_PER_UNIT["h"]:
        raise InputError(f"the unit {text[:60]!r} is not a time from 0.001ps to 1h, such as ns or 156.25ps")
    return unit_ps


def describe_option(key: str) -> str:
    """Name an option for a message that may be read at a shell or in a node's log."""
    return f"--{key.replace('_', '-')} ({key} in a config)"


@attrs.frozen(kw_only=True)
class ReadOptions:
    """How to read a source, where its content does not say."""

    format: str | None = None
    channels: tuple[int, ...] | None = None
    """The inputs to keep, numbered as the format numbers them. By default, all."""
    unit: str | None = None
    """The length of one tick, such as "ns" or "156.25ps", for formats that do not fix it."""
    time_column: str | None = None
    channel_column: str | None = None
    """A column's name, or its number from 1."""
    decimal: str | None = None
    """The decimal mark of a text file: "point" or "comma"."""
    reference_period: str | None = None
    """The time between the reference pulses from which an ID Quantique tagger counts, such as "1s"."""

    def __attrs_post_init__(self) -> None:
        if self.format is not None and self.format not in FORMATS:
            raise InputError(f"the format {self.format[:60]!r} is not one of {', '.join(FORMATS)}")
        if self.channels is not None and not self.channels:
            raise InputError("channels is empty; leave it out to read every channel")
        if self.decimal is not None and self.decimal not in DECIMAL_MARKS:
            raise InputError(f'decimal is {self.decimal[:60]!r}; it must be "point" or "comma"')
        if self.unit is not None:
            parse_unit_ps(self.unit)
        if self.reference_period is not None and parse_duration_ps(self.reference_period) <= 0:
            raise InputError(f"the reference period {self.reference_period!r} is not above zero")

    @property
    def unit_ps(self) -> Fraction | None:
        return None if self.unit is None else parse_unit_ps(self.unit)


@attrs.frozen(kw_only=True)
class SourceSpec(ReadOptions):
    """Where a node's events come from: exactly one of `path`, `command` and `tcp`."""

    path: Path | None = attrs.field(default=None, converter=attrs.converters.optional(Path))
    """A file, a folder, a FIFO, or "-" for standard input."""
    follow: bool = False
    """Carry on past the end: wait for a file or a folder to grow, for a FIFO's next writer, and so on."""
    command: tuple[str, ...] | None = None
    """A program and its arguments. It writes events to its standard output."""
    tcp: str | None = None
    """The "host:port" of a server that streams events."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        given = [key for key in ("path", "command", "tcp") if getattr(self, key) is not None]
        if len(given) != 1:
            has = " and ".join(given) or "none"
            raise InputError(f"a source needs exactly one of path, command and tcp, but it has {has}")
        if self.command is not None and (isinstance(self.command, str) or not self.command):
            raise InputError('command must be a list of arguments, such as ["readevents7", "-a1", "-X"]')
        if self.follow and self.path == STANDARD_INPUT:
            raise InputError("follow does not apply to standard input, which ends only once")
        if self.tcp is not None:
            try:
                Address.parse(self.tcp)
            except InputError as error:
                raise InputError(f"tcp: {error}") from None

    def describe(self) -> str:
        if self.command is not None:
            return shlex.join(self.command)
        return f"tcp {self.tcp}" if self.path is None else describe_path(self.path)

    def check(self) -> None:
        """Refuse a source that cannot work, without starting a program or consuming a pipe."""
        if self.command is not None and shutil.which(self.command[0]) is None:
            raise InputError(f"{self.command[0]}: there is no such program on PATH, or it is not executable")
        if self.path is None or self.path == STANDARD_INPUT:
            return
        needed = self.path.parent if self.follow and not self.path.exists() else self.path
        if not os.access(needed, os.R_OK):
            cause = "permission denied" if needed.exists() else describe_missing(needed)
            raise InputError(f"{needed}: {cause}")
        if not self.follow and (self.path.is_file() or self.path.is_dir()):
            from pairlock.timetags.recording import open_recording

            open_recording(self.path, self).close()


def describe_path(path: Path) -> str:
    return "standard input" if path == STANDARD_INPUT else str(path)
