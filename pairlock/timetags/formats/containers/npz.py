"""numpy's .npz: a zip archive of .npy files, each read as a stream."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import numpy as np

from pairlock.common.errors import InputError
from pairlock.timetags.formats.containers.column import Catalogue, Pieces
from pairlock.timetags.formats.npy import NpyHeader, read_npy_header

# zipfile gives RuntimeError for a password, and its subclass NotImplementedError for an unknown method.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError, OverflowError, OSError)


@contextmanager
def open_npz(file: IO[bytes]) -> Iterator[Catalogue]:
    try:
        with zipfile.ZipFile(file) as archive:
            yield _list(archive)
    except _DAMAGE as error:
        raise InputError(f"it is a zip archive that is damaged or cut short ({str(error)[:100]!r})") from None


def _list(archive: zipfile.ZipFile) -> Catalogue:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
        raise InputError("it is a spreadsheet or another office document; save the events as CSV")
    if not members:
        raise InputError("it is a zip archive with no numpy arrays in it; unpack it")
    catalogue = Catalogue()
    for member in members:
        catalogue.count_one()
        name = member.filename.removesuffix(".npy")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(
                f"its array {name[:60]!r} is not compressed as numpy does it; unpack the archive"
            )
        with archive.open(member) as stream:
            header = read_npy_header(stream)
        if header.dtype.hasobject:
            catalogue.passed_over.append(f"{name} (pickled objects, which are unsafe to load)")
            continue
        declared_bytes = math.prod(header.shape) * header.dtype.itemsize
        if declared_bytes > member.file_size - header.length:
            raise InputError(
                f"its array {name[:60]!r} declares {declared_bytes} bytes, but holds only {member.file_size}"
            )
        catalogue.add(name, header.shape, header.dtype, partial(_pieces, archive, member, header))
    return catalogue


def _pieces(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, header: NpyHeader, axis: int, index: int, size: int
) -> Pieces:
    length = header.shape[axis]
    is_in_one_run = len(header.shape) == 1 or (axis == 1) != header.is_fortran
    stride = 1 if is_in_one_run else header.shape[1 - axis]
    with archive.open(member) as stream:
        stream.seek(header.length + is_in_one_run * index * length * header.dtype.itemsize)
        for start in range(0, length, size):
            wanted_bytes = min(size, length - start) * stride * header.dtype.itemsize
            if len(data := stream.read(wanted_bytes)) < wanted_bytes:
                raise EOFError(f"{member.filename} ends early")
            yield np.frombuffer(data, header.dtype)[0 if is_in_one_run else index :: stride]
