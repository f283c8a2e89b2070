"""The fields of a headerless binary record, as `--layout` gives them."""

import re
from typing import Any

import attrs
import numpy as np

from pairlock.common.errors import InputError

MAX_RECORD_BYTES = 1024
MAX_HEADER_BYTES = 2**15

_EXAMPLE = "channel:u1,time:i8"
_FIELD = re.compile(r"([^\W\d]\w{0,39})\s*:\s*([<>=|]?)([iufSV][1-9]\d{0,3}|(?:u?int|float)\d\d?|double)")
_HEADER = re.compile(r"header\s*:\s*V?(\d{1,9})")
_TIME = re.compile(r"time(stamp)?s?(_[pnum]?s)?")
_CHANNEL = re.compile(r"(channel|detector)s?|ch")


@attrs.frozen
class RecordLayout:
    header_bytes: int
    record: np.dtype[Any]
    """Its fields are `time` and perhaps `channel`."""
    time_name: str
    """As it was written, since it may name the unit."""


def parse_layout(text: str) -> RecordLayout:
    try:
        return _parse([part.strip() for part in text.split(",")])
    except InputError as error:
        raise InputError(f"the layout {text[:60]!r} {error}; write it like {_EXAMPLE}") from None


def _parse(parts: list[str]) -> RecordLayout:
    header = _HEADER.fullmatch(parts[0])
    header_bytes = int(header[1]) if header else 0
    if header_bytes > MAX_HEADER_BYTES:
        raise InputError(f"has a header over the limit of {MAX_HEADER_BYTES} bytes")
    fields: dict[str, tuple[np.dtype[Any], int]] = {}
    size, time_name = 0, ""
    for part in parts[bool(header) :]:
        name, dtype = _field(part)
        role = "time" if _TIME.fullmatch(name) else "channel" if _CHANNEL.fullmatch(name) else None
        if role in fields:
            raise InputError(f"has two fields for the {role}")
        if role == "time" and (dtype.kind not in "iuf" or dtype.itemsize < 4):
            raise InputError(
                f"gives the time the type {part.partition(':')[2]}, not a number of 4 or 8 bytes"
            )
        if role == "channel" and dtype.kind == "V":
            raise InputError("gives the channel a type that is neither a number nor letters")
        if role:
            fields[role] = dtype, size
        time_name = name if role == "time" else time_name
        size += dtype.itemsize
        if size > MAX_RECORD_BYTES:
            raise InputError(f"is over the limit of {MAX_RECORD_BYTES} bytes a record")
    if "time" not in fields:
        raise InputError("has no field named time")
    formats, offsets = zip(*fields.values(), strict=True)
    record = np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size})
    return RecordLayout(header_bytes, record, time_name)


def _field(part: str) -> tuple[str, np.dtype[Any]]:
    match = _FIELD.fullmatch(part)
    if not match:
        raise InputError(f"has {part[:40]!r} where a name, a colon and a numpy type belong")
    try:
        dtype = np.dtype(match[3])
    except TypeError:
        dtype = None
    if dtype is None or (dtype.kind in "iuf" and dtype.itemsize > 8):
        raise InputError(f"has the unknown type {match[3]}, whose number should count bytes, as in u8")
    return match[1].lower(), dtype.newbyteorder(">" if match[2] == ">" else "<")
