"""Results with known values, for whatever stores or shows them."""

import numpy as np

from pairlock.runfolder.records import pair_records
from pairlock.sync.results import ClockRow
from pairlock.sync.search.outcome import Lock, Peak, SearchPass
from pairlock.sync.states import State

ROW_PS = 40 * 10**9

LOCK = Lock(
    t_ref_ps=10**11,
    offset_ps=-5_777_888_200,
    frequency=1e-4,
    drift_per_s=0.0,
    sigma_offset_ps=25.0,
    sigma_frequency=9e-11,
    sigma_drift_per_s=0.0,
    start_ps=0,
    stop_ps=2 * 10**11,
    pairs_per_s=5000.0,
    peak_sigma_ps=400.0,
    false_alarm_probability=1e-40,
    data_ps=2 * 10**11,
    peak=Peak(
        delay_ps=np.arange(-2.0, 3.0) * 500, counts=np.array([1, 9, 80, 11, 2]), accidentals_per_bin=1.5
    ),
)
PASS = SearchPass(
    description="one correlation",
    data_ps=10**11,
    weakest_pairs_per_s=9000.0,
    share_done=1.0,
    best_significance=4.9,
    noise_significance=5.1,
)


def row(number, state=State.TRACK, start_ps=0, noise_ps=0):
    return ClockRow(
        t_a_ps=start_ps + number * ROW_PS,
        offset_ps=-5_777_888_200 + number * 4_000_000 + noise_ps,
        frequency=1e-4,
        sigma_ps=12.5,
        state=state,
        sigma_frequency=2e-11,
        singles_a_per_s=50_000.0,
        singles_b_per_s=60_000.0,
        pairs_per_s=5000.0,
        accidentals_per_s=7.0,
        peak_fwhm_ps=950.0,
        window_ps=2400.0,
    )


def pairs(first, count):
    index = np.arange(first, first + count)
    return pair_records(
        index_a=index,
        index_b=2 * index,
        t_a_ps=index * 2 * 10**8,
        residual_ps=index % 7 * 100 - 300,
        detector_a=index % 4 + 1,
    )
