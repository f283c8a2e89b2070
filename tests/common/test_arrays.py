import numpy as np
import pytest

from pairlock.common.arrays import distinct


@pytest.mark.parametrize("shape", [0, 1, 200, (15, 15)])
def test_distinct_gives_each_value_once_in_order(shape):
    values = np.random.default_rng(1).integers(-40, 40, shape) * 10**17
    assert distinct(values).tolist() == sorted(set(values.ravel().tolist()))
