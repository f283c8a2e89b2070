"""A status board on a clock that the test moves, fed as the actors would feed it."""

import attrs
import numpy as np

from pairlock.actors.reports import (
    JournalReport,
    LinkReport,
    PairsDelivered,
    ReaderReport,
    SiteCondition,
    SynchronizerReport,
)
from pairlock.node.monitoring.board import StatusBoard
from pairlock.sync.results import Locked, Searched, StateChanged
from pairlock.sync.search.outcome import LinkPeak
from pairlock.sync.states import State
from tests.runfolder.samples import LOCK, PASS, row

HOSTILE = '[red]"x"\x1b[2J\nforged'


def delivering(per_s):
    return SiteCondition(tagger="delivering", singles_per_s=per_s)


class Bench:
    def __init__(self, ships_times=False):
        self.now_s = 0.0
        self.board = StatusBoard("a", lambda: self.now_s, ships_times)
        self.status = self.board.snapshot
        self.fold(JournalReport(dropped={HOSTILE: 7}))
        self.light(50_000, 60_000)

    def fold(self, *reports, after_s=0):
        self.now_s += after_s
        for report in reports:
            self.board.fold(report)
        return self

    def light(self, own_per_s, peers_per_s):
        detectors_per_s = {1: own_per_s * 0.75, 2: own_per_s * 0.25}
        return self.fold(
            ReaderReport(condition=delivering(own_per_s), detectors_per_s=detectors_per_s, backlog_fill=0.25),
            LinkReport(
                connected=True, peer=HOSTILE, round_trip_s=0.002, peer_condition=delivering(peers_per_s)
            ),
        )

    def enter(self, state):
        return self.fold(StateChanged(state=state, reason=HOSTILE, t_a_ps=0))

    def search(self, weakest_pairs_per_s, **changes):
        limits = {"offset_ps": 10**12, "max_offset_ps": 5 * 10**11, "max_frequency": 25e-5} | changes
        return self.fold(Searched(rung=attrs.evolve(PASS, weakest_pairs_per_s=weakest_pairs_per_s, **limits)))

    def track(self, steps, *, pairs_per_s=5000, step_s=0.04, delays_ps=(0,), **changes):
        """Each peak is 100 ps wider than the one before."""
        self.fold(Locked(lock=attrs.evolve(LOCK, pairs_per_s=pairs_per_s))).enter(State.TRACK)
        share = pairs_per_s / len(delays_ps)
        peaks = tuple(LinkPeak(delay_ps=delay, pairs_per_s=share, fwhm_ps=700.0) for delay in delays_ps)
        chance = np.random.default_rng(1)
        for step in range(steps):
            peak = chance.integers(len(delays_ps), size=round(pairs_per_s * step_s))
            pairs = PairsDelivered(
                residual_ps=chance.normal(0, 300 + 100 * (peak % 3)).round().astype(np.int64),
                peak_ps=np.array(delays_ps)[peak] + step % 5,
            )
            clock = attrs.evolve(row(step), pairs_per_s=pairs_per_s, **changes)
            self.fold(clock, pairs, SynchronizerReport(peaks=peaks), after_s=step_s)
        return self
