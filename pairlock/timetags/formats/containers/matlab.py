"""MATLAB's formats before 7.3, which scipy loads whole.

scipy trusts the sizes and types that a file declares. So it is given only what has been checked here.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.errors import InputError
from pairlock.timetags.formats.containers.column import Catalogue, Pieces
from pairlock.timetags.formats.signatures import version_4_bytes

MAX_BYTES = 2**30
MAX_DEPTH = 16

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NUMBER_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_BYTES_OF_TYPE = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_TEXT_TYPES = (1, 2, 4, 16, 17, 18)


def _too_large() -> InputError:
    return InputError(
        f"it holds more than {MAX_BYTES // 2**30} GiB, the limit for this MATLAB format; save it with -v7.3"
    )


def _damaged(cause: str) -> InputError:
    return InputError(f"it is a MATLAB file that is damaged or cut short: {cause}")


@contextmanager
def open_matlab(file: IO[bytes]) -> Iterator[Catalogue]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    if file.seek(0, io.SEEK_END) > MAX_BYTES:
        raise _too_large()
    file.seek(0)
    catalogue = Catalogue()
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(_checked(memoryview(file.read()), catalogue)), simplify_cells=True)
    except InputError:
        raise
    except (MatReadError, ValueError, TypeError, LookupError, OSError, struct.error, zlib.error) as error:
        raise _damaged(repr(str(error)[:100])) from None
    for name, value in variables.items():
        if not name.startswith("__"):
            _add(catalogue, name, value)
    yield catalogue


def _add(catalogue: Catalogue, name: str, value: Any) -> None:
    if isinstance(value, dict):
        for field, inner in value.items():
            _add(catalogue, f"{name}/{field}", inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.hasobject):
        for number, inner in enumerate(value, 1):
            _add(catalogue, f"{name}{{{number}}}", inner)
    elif isinstance(value, str | int | float | np.ndarray):
        array = np.array(list(value)) if isinstance(value, str) else np.atleast_1d(value)
        catalogue.add(name, array.shape, array.dtype, partial(_pieces, array))


def _pieces(array: NDArray[Any], axis: int, index: int, size: int) -> Pieces:
    column = array if array.ndim == 1 else array[index] if axis else array[:, index]
    return (column[start : start + size] for start in range(0, column.size, size))


def _checked(content: memoryview, catalogue: Catalogue) -> bytes:
    """The file without its compression, and without what is not a plain array, cell or struct."""
    if version_4_bytes(content) is not None:
        at = 0
        while at < len(content):
            catalogue.count_one()
            length = version_4_bytes(content[at:])
            if length is None or at + length > len(content):
                raise _damaged(f"the variable at byte {at} declares more than there is")
            at += length
        return bytes(content)
    checker = _Checker("<" if bytes(content[126:128]) == b"IM" else ">", catalogue)
    parts, room_bytes = [content[:_HEADER_BYTES]], MAX_BYTES
    for kind, body, _ in checker.elements(content[_HEADER_BYTES:]):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room_bytes + 1)
            if len(unpacked) > room_bytes:
                raise _too_large()
            kind, body, _ = next(checker.elements(memoryview(unpacked)), (0, body, body))
        room_bytes = max(room_bytes - len(body), 0)
        if kind != _MATRIX:
            raise _damaged(f"an element of type {kind} stands where a variable belongs")
        parts += checker.matrix(body, 0)
    return b"".join(parts)


class _Checker:
    def __init__(self, order: str, catalogue: Catalogue) -> None:
        self._order = order
        self._catalogue = catalogue

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview, memoryview]]:
        """Each one's type, its content, and all its bytes."""
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            start, padded = at + 8, size if kind == _COMPRESSED else -(-size // 8) * 8
            if kind >> 16:  # Up to four bytes share their tag's eight.
                kind, size, start, padded = kind & 0xFFFF, kind >> 16, at + 4, 4
            if size > min(padded, len(data) - start):
                raise _damaged(f"an element declares {size} bytes, which are not there")
            yield kind, data[start : start + size], data[at : start + padded]
            at = start + padded

    def matrix(self, body: memoryview, depth: int) -> list[memoryview]:
        self._catalogue.count_one()
        if depth > MAX_DEPTH:
            raise InputError(f"its cells and structs are nested more than {MAX_DEPTH} deep")
        parts = self._contents(body, depth) if body else []
        tag = struct.pack(f"{self._order}II", _MATRIX, sum(map(len, parts)))
        return [memoryview(tag), *parts] if parts or depth else []

    def _contents(self, body: memoryview, depth: int) -> list[memoryview]:
        elements = self.elements(body)

        def take(*kinds: int) -> tuple[int, memoryview, memoryview]:
            element = next(elements, None)
            if element is None or element[0] not in kinds:
                raise _damaged("a variable lacks one of its parts")
            return element

        flags = take(6)
        bits, _ = struct.unpack(f"{self._order}II", flags[1])
        kind = bits & 0xFF
        if bits & _COMPLEX_FLAG or kind not in (_CELL, _STRUCT, _CHAR, *_NUMBER_CLASSES):
            self._catalogue.passed_over.append("a MATLAB object, such as a table (save it as a matrix)")
            return []
        dimensions, name = take(5, 6), take(1, 16)
        lengths = struct.unpack(f"{self._order}{len(dimensions[1]) // 4}I", dimensions[1])
        parts, count = [flags[2], dimensions[2], name[2]], math.prod(lengths[:32])
        if math.prod(filter(None, lengths[:32])) > max(len(body), 1):
            raise _damaged(f"a variable declares the size {lengths[:4]}, in {len(body)} bytes")
        if kind == _STRUCT:
            name_length, names = take(5), take(1)
            parts += [name_length[2], names[2]]
            (name_bytes,) = struct.unpack(f"{self._order}I", name_length[1])
            if not 0 < name_bytes <= 256:
                raise _damaged(f"a struct's names are {name_bytes} bytes long")
            count *= len(names[1]) // name_bytes
        if kind in (_CELL, _STRUCT):
            return parts + [part for _ in range(count) for part in self.matrix(take(_MATRIX)[1], depth + 1)]
        data_kind, data, whole = take(*(_TEXT_TYPES if kind == _CHAR else _BYTES_OF_TYPE))
        if kind != _CHAR and len(data) != count * _BYTES_OF_TYPE[data_kind]:
            raise _damaged(f"a variable of {count} numbers holds {len(data)} bytes")
        return [*parts, whole]
