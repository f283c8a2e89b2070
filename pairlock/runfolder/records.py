"""Pairs as they are stored: one structured record each."""

from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pairlock.common.errors import InputError

PairRecords = NDArray[np.void]


def pair_records(
    *,
    index_a: ArrayLike,
    index_b: ArrayLike,
    t_a_ps: ArrayLike | None = None,
    t_b_ps: ArrayLike | None = None,
    residual_ps: ArrayLike | None = None,
    detector_a: ArrayLike | None = None,
    detector_b: ArrayLike | None = None,
    session: int = 0,
    peak_ps: ArrayLike = 0,
) -> PairRecords:
    """One record a pair, with those columns that this site knows."""
    columns = [
        ("index_a", "<i8", index_a),
        ("index_b", "<i8", index_b),
        ("t_a_ps", "<i8", t_a_ps),
        ("t_b_ps", "<i8", t_b_ps),
        ("residual_ps", "<f4", residual_ps),
        ("session", "<u4", session),
        ("detector_a", "u1", detector_a),
        ("detector_b", "u1", detector_b),
        ("peak_ps", "<i8", peak_ps),
    ]
    known = [column for column in columns if column[2] is not None]
    records = np.empty(np.size(index_a), [(name, kind) for name, kind, _ in known])
    for name, _, values in known:
        records[name] = values
    return records


def load_pair_file(path: Path, mmap_mode: Literal["r"] | None = None) -> PairRecords:
    try:
        records: PairRecords = np.load(path, mmap_mode)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None
    if not {"index_a", "index_b", "session"} <= set(records.dtype.names or ()):
        raise InputError(f"{path}: lacks index_a, index_b or session, so it is not a file of pairs")
    return records


def with_peaks(records: PairRecords) -> PairRecords:
    """Version 1 knew one peak only, and stored no peak_ps."""
    names = records.dtype.names or ()
    if "peak_ps" in names:
        return records
    widened = np.zeros(records.size, [*((name, records.dtype[name]) for name in names), ("peak_ps", "<i8")])
    widened[list(names)] = records
    return widened
