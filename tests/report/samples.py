"""Run folders with known contents."""

import attrs
import numpy as np

from pairlock.runfolder.records import pair_records
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.results import Locked, Searched, StateChanged
from pairlock.sync.search.outcome import LinkPeak, Refusal, TwoWay
from pairlock.sync.states import State
from tests.runfolder.samples import LOCK, PASS, ROW_PS, row

WIDE_PASS = attrs.evolve(PASS, offset_ps=7 * 10**12, max_offset_ps=5 * 10**11, max_frequency=250e-6)
NOISE = Refusal(reason="no peak in 6 s of data. " * 20, peak=LOCK.peak)
SEVERAL_PEAKS = attrs.evolve(
    LOCK,
    peaks=tuple(
        LinkPeak(delay_ps=delay_ps, pairs_per_s=rate, fwhm_ps=940.0, histogram=LOCK.peak)
        for delay_ps, rate in ((-5000, 1250.0), (0, 2500.0), (10**8, 1250.0))
    ),
    warnings=("B's input 1 clicks twice",),
)


def write_dark_run(folder):
    with RunWriter.create(folder) as writer:
        for second in range(7):
            writer.write_singles(second, 50_000, 300 if second else None)
        writer.write(Searched(rung=attrs.evolve(WIDE_PASS, data_ps=60 * 10**12, weakest_pairs_per_s=12.0)))
        for _ in range(500):
            writer.write(Searched(rung=WIDE_PASS))
        writer.write(NOISE)


def write_run_with_peaks(folder):
    """One peak's delay is being learned, and another drifts by several of its widths."""
    with RunWriter.create(folder, two_way=True) as writer:
        writer.write(Locked(lock=SEVERAL_PEAKS))
        writer.write(StateChanged(state=State.TRACK, reason="locked", t_a_ps=0))
        for number in range(100):
            clock, path_ps = row(number), 5 * 10**7 + 50 * number
            two_way = TwoWay(
                clock_offset_ps=clock.offset_ps + 25 * 10**7,
                sigma_clock_offset_ps=20.0,
                path_delay_ps=float(path_ps),
                sigma_path_delay_ps=15.0,
            )
            writer.write(attrs.evolve(clock, two_way=two_way))
            index = 200 * number + np.arange(200)
            writer.write_pairs(
                pair_records(
                    index_a=index,
                    index_b=index,
                    t_a_ps=index * ROW_PS // 200,
                    residual_ps=np.random.default_rng(number).normal(0, 400, index.size),
                    peak_ps=np.tile([0, -5000 - number % 4 * 3, 0, 2 * path_ps], 50),
                )
            )
        delays = [(1, 1, 0.0), (1, 2, -93_000.0), (2, 1, 106_000.0)]
        writer.note(
            delay_table=[
                {"detector_a": a, "detector_b": b, "delay_ps": delay_ps, "sigma_ps": 12.0, "pairs": 900}
                for a, b, delay_ps in delays
            ]
        )
