"""Writes events as a1, npy or text. A file appears whole or not at all, and never replaces another."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from pairlock.common.errors import InputError
from pairlock.timetags.block import EventBlock

__all__ = ["encode_a1", "write_a1", "write_npy", "write_text"]

_NPY_RECORD = np.dtype([("time_ps", "<i8"), ("channel", "u1")])


def encode_a1(times_ps: ArrayLike, detectors: ArrayLike, *, legacy: bool = False) -> bytes:
    """Times are rounded to 1/256 ns and wrap as the tagger's counter does. Detectors are 1 to 4."""
    times, inputs = np.asarray(times_ps, np.int64), np.asarray(detectors, np.int64)
    for extreme in (int(inputs.min(initial=1)), int(inputs.max(initial=1))):
        if not 1 <= extreme <= 4:
            raise InputError(f"a1 has only inputs 1 to 4, not {extreme}; convert can --renumber channels")
    quotients = times // 125
    ticks = quotients * 32 + ((times - quotients * 125) * 32 + 62) // 125
    words = (ticks << 10 | 1 << (inputs - 1)).view(np.uint64)
    if legacy:
        words = words << 32 | words >> 32
    encoded: bytes = words.astype("<u8", copy=False).tobytes()
    return encoded


def write_a1(path: str | PathLike[str], blocks: Iterable[EventBlock], *, legacy: bool = False) -> int:
    """Like the other writers, returns the number of events written."""
    count = 0
    with _new_file(Path(path)) as file:
        for block in blocks:
            file.write(encode_a1(block.times_ps, block.detectors, legacy=legacy))
            count += block.times_ps.size
    return count


def write_npy(path: str | PathLike[str], blocks: Iterable[EventBlock]) -> int:
    count = 0
    with _new_file(Path(path)) as file:
        _write_npy_header(file, 0)
        for block in blocks:
            rows = np.empty(block.times_ps.size, _NPY_RECORD)
            rows["time_ps"], rows["channel"] = block.times_ps, block.detectors
            file.write(rows.tobytes())
            count += rows.size
        # numpy pads the header so that the length can grow in place.
        file.seek(0)
        _write_npy_header(file, count)
    return count


def write_text(path: str | PathLike[str], blocks: Iterable[EventBlock]) -> int:
    count = 0
    with _new_file(Path(path)) as file:
        file.write(b"time_ps,channel\n")
        for block in blocks:
            cells = np.column_stack((block.times_ps, block.detectors)).ravel().tolist()
            file.write(b"%d,%d\n" * block.times_ps.size % tuple(cells))
            count += block.times_ps.size
    return count


def _write_npy_header(file: BinaryIO, count: int) -> None:
    header = {"descr": _NPY_RECORD.descr, "fortran_order": False, "shape": (count,)}
    np.lib.format.write_array_header_1_0(file, header)


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path}: it exists already, and pairlock overwrites nothing; choose another name")


@contextmanager
def _new_file(path: Path) -> Iterator[BinaryIO]:
    refuse_existing(path)
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: no such folder")
    partial = path.with_name(f".pairlock-{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
        refuse_existing(path)
        partial.rename(path)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    finally:
        partial.unlink(missing_ok=True)
