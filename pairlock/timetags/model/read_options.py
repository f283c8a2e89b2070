"""What a user may say about reading. The same names serve as flags and as the keys of a config."""

import re
from fractions import Fraction
from pathlib import Path

import attrs

from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_UNIT, parse_duration_ps

MAX_CHANNEL = 9999
FORMATS = (
    "a0",
    "a1",
    "a1-legacy",
    "a2",
    "a2-legacy",
    "readevents3",
    "qcrypto-t1",
    "qcrypto-t2",
    "ptu",
    "ht2",
    "pt2",
    "picoharp-t2",
    "hydraharp-t2",
    "swabian",
    "qutools",
    "qutools-raw",
    "qutools-compressed",
    "qutools-text",
    "idq",
    "idq-index",
    "idq-text",
    "npy",
    "npz",
    "hdf5",
    "mat",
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


def number_of_letter(name: str) -> int | None:
    """The number of a channel that is called by a letter: its place in the alphabet."""
    return ord(name.upper()) - ord("A") + 1 if len(name) == 1 and name.isascii() and name.isalpha() else None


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
    """A column's or an array's name, or a column's number from 1. See docs/formats.md for lists of them."""
    decimal: str | None = None
    """The decimal mark of a text file: "point" or "comma"."""
    reference_period: str | None = None
    """The time between the reference pulses from which an ID Quantique tagger counts, such as "1s"."""
    pps_channel: int | None = None
    """The input that gets a pulse each second. Its clicks are markers, and no events."""
    layout: str | None = None
    """The fields of a binary record with no header, as numpy types, such as "channel:u1,time:i8"."""

    def __attrs_post_init__(self) -> None:
        if self.format is not None and self.format not in FORMATS:
            raise InputError(f"the format {self.format[:60]!r} is not one of {', '.join(FORMATS)}")
        if self.channels is not None and not self.channels:
            raise InputError("channels is empty; leave it out to read every channel")
        if self.layout is not None:
            from pairlock.timetags.model.record_layout import parse_layout  # it brings in numpy

            parse_layout(self.layout)
            if self.format is not None:
                raise InputError("a layout is for records in no known format; give a layout or a format")
        if self.channels is not None and set(self.channels) == {self.pps_channel}:
            raise InputError(f"channel {self.pps_channel} cannot be both the PPS input and the only detector")
        if self.decimal is not None and self.decimal not in DECIMAL_MARKS:
            raise InputError(f'decimal is {self.decimal[:60]!r}; it must be "point" or "comma"')
        if self.unit is not None:
            parse_unit_ps(self.unit)
        if self.reference_period is not None and parse_duration_ps(self.reference_period) <= 0:
            raise InputError(f"the reference period {self.reference_period!r} is not above zero")

    @property
    def unit_ps(self) -> Fraction | None:
        return None if self.unit is None else parse_unit_ps(self.unit)


def describe_path(path: Path) -> str:
    return "standard input" if path == STANDARD_INPUT else str(path)
