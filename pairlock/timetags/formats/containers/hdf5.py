"""HDF5, which is also MATLAB's format 7.3, read through h5py a few chunks at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import partial
from typing import IO, Any

import numpy as np

from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.timetags.formats.columns import unit_in
from pairlock.timetags.formats.containers.column import MAX_ARRAYS, Catalogue, Pieces
from pairlock.timetags.formats.lines import as_text

MAX_CHUNK_BYTES = 2**28

_NAME_TYPE = np.dtype("S32")
_DAMAGE = (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError)


@contextmanager
def open_hdf5(file: IO[bytes]) -> Iterator[Catalogue]:
    try:
        import h5py
    except ImportError:
        raise InputError("it is an HDF5 file; to read those, run: pip install h5py") from None
    try:
        with h5py.File(file, "r") as root:
            catalogue = Catalogue()
            root.visititems(partial(_visit, catalogue))
            yield catalogue
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it is an HDF5 file that cannot be read ({str(error)[:160]!r})") from None


def _visit(catalogue: Catalogue, name: str | bytes, item: Any, *, may_refer: bool = True) -> None:
    import h5py

    name = as_text(name) if isinstance(name, bytes) else name
    catalogue.count_one()
    # MATLAB keeps the contents of cells under #refs#, and reaches them by reference.
    if not isinstance(item, h5py.Dataset) or not item.shape or name.startswith("#"):
        return
    dtype = item.dtype
    if h5py.check_ref_dtype(dtype):
        cells = item[()].ravel() if may_refer and math.prod(item.shape) <= MAX_ARRAYS else ()
        for number, reference in enumerate(cells, 1):
            if reference:
                _visit(catalogue, f"{name}{{{number}}}", item.file[reference], may_refer=False)
    elif item.is_virtual or item.external:
        catalogue.passed_over.append(f"{name} (kept in another file)")
    elif item.chunks and math.prod(item.chunks) * dtype.itemsize > MAX_CHUNK_BYTES:
        catalogue.passed_over.append(f"{name} (in chunks over the limit of {MAX_CHUNK_BYTES // 2**20} MiB)")
    elif "MATLAB_object_decode" in item.attrs:
        catalogue.passed_over.append(f"{name} (a MATLAB object, such as a table; save it as a matrix)")
    elif "MATLAB_empty" not in item.attrs:
        if _text_of(item.attrs.get("MATLAB_class")) == "char":
            dtype = np.dtype("U1")
        elif dtype.names:
            dtype = np.dtype([(field, _plain(dtype[field])) for field in dtype.names])
        else:
            dtype = _plain(dtype)
        catalogue.add(name, item.shape, dtype, partial(_pieces, item, dtype), _unit_of(item))


def _plain(dtype: np.dtype[Any]) -> np.dtype[Any]:
    import h5py

    return _NAME_TYPE if dtype.hasobject and h5py.check_string_dtype(dtype) else dtype


def _text_of(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return as_text(value) if isinstance(value, bytes) else value if isinstance(value, str) else ""


def _unit_of(dataset: Any) -> Fraction | None:
    # Photon-HDF5 gives the tick in seconds.
    tick: Any = dataset.parent.get("timestamps_specs/timestamps_unit") if dataset.name else None
    if getattr(tick, "shape", None) == () and dataset.name.endswith("/timestamps"):
        tick_s = float(tick[()])
        return Fraction(f"{tick_s * PS_PER_S:.12g}") if 1e-15 <= tick_s <= 1 else None
    for key in ("unit", "units", "Unit", "Units"):
        with suppress(InputError):
            if unit_ps := unit_in(f"({_text_of(dataset.attrs.get(key))})"):
                return unit_ps
    return None


def _pieces(dataset: Any, dtype: np.dtype[Any], axis: int, index: int, size: int) -> Pieces:
    # Whole chunks are read, so that none is unpacked twice.
    chunk = dataset.chunks[axis] if dataset.chunks else 1
    is_by_row = dataset.ndim == 2 and axis == 0
    takes_rows = is_by_row and (not dataset.chunks or dataset.chunks[1] >= dataset.shape[1])
    step, length = -(-chunk // size) * size, dataset.shape[axis]
    for start in range(0, length, step):
        span = slice(start, min(start + step, length))
        if takes_rows:
            values = dataset[span][:, index]
        else:
            values = (
                dataset[span] if dataset.ndim == 1 else dataset[(span, index) if is_by_row else (index, span)]
            )
        values = values.astype("=u4").view(dtype) if dtype.kind == "U" else values.astype(dtype, copy=False)
        yield from (values[at : at + size] for at in range(0, len(values), size))
