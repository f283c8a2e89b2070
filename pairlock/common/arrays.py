"""The array types that pass between folders."""

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]


def distinct(values: Ints) -> Ints:
    """As `np.unique`, which hashes since numpy 2.3 and is then tens of times slower on times and indices."""
    ordered = np.sort(values, axis=None)
    is_first = np.ones(ordered.size, np.bool_)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]
