import numpy as np
import pytest

from pairlock.sync.search.clicks import ClickTimes, SearchWindow, Span
from pairlock.sync.search.coincidences import Path, coincidences


@pytest.mark.parametrize("few", [0, 12, 3000])
@pytest.mark.parametrize("dim_side", ["a", "b"])
def test_every_combination_within_reach_is_listed_however_the_clicks_are_held(few, dim_side):
    rng, reach_ps = np.random.default_rng(few), 4000
    bright_ps = np.sort(rng.integers(0, 10**8, 100_000))
    pieces = np.array_split(bright_ps, 4)
    at_edges_ps = [pieces[1][0], pieces[1][-1], pieces[2][0] - reach_ps, pieces[2][-1] + reach_ps]
    dim_ps = np.sort(np.r_[rng.integers(0, 10**8, few), at_edges_ps])
    sides = (ClickTimes([dim_ps]), ClickTimes(pieces))[:: 1 if dim_side == "a" else -1]
    found = coincidences(SearchWindow(Span(0, 10**8), *sides), Path(0, 0), Span(0, 10**8), reach_ps)
    near = [
        (int(each), int(other)) for each in dim_ps for other in bright_ps[abs(bright_ps - each) <= reach_ps]
    ]
    listed = zip(found.t_a_ps.tolist(), (found.t_a_ps + found.delay_ps).tolist(), strict=True)
    assert sorted(listed) == sorted(near if dim_side == "a" else [pair[::-1] for pair in near])
