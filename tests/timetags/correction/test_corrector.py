import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.timetags.block import EventBlock
from pairlock.timetags.correction.corrector import correct_delays, recorded_indices
from tests.timetags.samples import Events, light


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    delays=st.dictionaries(st.integers(1, 4), st.integers(-9000, 9000)),
    cuts=st.lists(st.integers(0, 299), max_size=30),
)
def test_delays_are_taken_off_across_block_edges(delays, cuts):
    times, detectors = light(300, per_s=3e8)
    edges = [0, *sorted(cuts), 300]
    blocks = [
        EventBlock(
            times[start:stop], detectors[start:stop].astype(np.uint8), start, int(times[min(stop, 299)])
        )
        for start, stop in itertools.pairwise(edges)
    ]
    corrected = list(correct_delays(blocks, delays))

    expected = times - [delays.get(detector, 0) for detector in detectors.tolist()]
    order = np.argsort(expected, kind="stable")
    assert Events(corrected).equal(expected[order], detectors[order])
    displaced, recorded = (
        np.concatenate([getattr(b, name) for b in corrected]) for name in ("displaced", "recorded")
    )
    assert displaced.tolist() == np.flatnonzero(order != np.arange(300)).tolist()
    assert recorded_indices(np.arange(300), displaced, recorded).tolist() == order.tolist()


def test_a_gap_in_the_indices_stays_where_it_was():
    detectors = np.array([1, 2], np.uint8)
    blocks = [
        EventBlock(np.array([100, 110]), detectors, 0, 111),
        EventBlock(np.array([900, 990]), detectors, 50, 991),
    ]
    corrected = [block for block in correct_delays(blocks, {2: 20}) if block.times_ps.size]
    indexed = [(b.first_index + i, time) for b in corrected for i, time in enumerate(b.times_ps.tolist())]
    assert indexed == [(0, 90), (1, 100), (50, 900), (51, 970)]
