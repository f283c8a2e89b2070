"""Measures what two nodes left behind against the truth of the simulation."""

import tomllib
from pathlib import Path

import numpy as np

from pairlock.common.units import parse_duration_ps
from pairlock.node.status import Status
from pairlock.runfolder import layout
from pairlock.runfolder.reader import RunFolder
from pairlock.scenarios.clock_errors import ClockErrors, TrueClocks
from pairlock.scenarios.faults import NAMES
from pairlock.scenarios.measurements import Measurements
from pairlock.scenarios.pair_lists import compare_lists, score_pairs
from pairlock.scenarios.stage import Performance
from pairlock.simulation import Simulation, Site


def measure(performance: Performance, truth: Simulation, folder: Path) -> Measurements:
    alice, bob = both = [performance.seen[name] for name in NAMES]
    folders = [
        RunFolder(folder / name) if (folder / name / layout.SUMMARY).exists() else None for name in NAMES
    ]
    sessions = alice.numberings.keys() & bob.numberings.keys()
    numberings = {each: (alice.numberings[each], bob.numberings[each]) for each in sessions}
    scores = score_pairs(folders, truth, numberings)
    clocks = TrueClocks(truth, performance.nodes, alice.set_backs_ps, bob.set_backs_ps)
    clock = ClockErrors(clocks)
    for written in filter(None, folders):
        clock.add(written)
    locks = max(alice.locks, bob.locks, key=len)
    of_locks = [
        clocks.errors(np.array([lock.t_ref_ps]), np.array([lock.offset_ps]), np.array([lock.frequency]))
        for lock in locks
    ]
    agreement = compare_lists(folders[0], folders[1], max(sessions, default=0))
    tracked_ps = [seen.first_tracked_ps for seen in both if seen.first_tracked_ps is not None]
    return Measurements(
        lock_time_ps=max(tracked_ps) if len(tracked_ps) == len(both) else None,
        locks=len(locks),
        holdovers=max(seen.holdovers for seen in both),
        holdover_ps=max(seen.longest_untracked_ps for seen in both),
        lock_offset_error_ps=max((abs(int(each.offset_ps[0])) for each in of_locks), default=None),
        lock_frequency_error=max((abs(float(each.frequency[0])) for each in of_locks), default=None),
        clock_error_ps=clock.rms("offset"),
        peak_clock_error_ps=clock.largest_ps,
        frequency_error=clock.rms("frequency"),
        error_over_sigma=clock.rms("pull"),
        alice_delay_error_ps=_delay_error_ps(alice.status, truth.experiment.alice),
        bob_delay_error_ps=_delay_error_ps(bob.status, truth.experiment.bob),
        pairs=max(score.delivered for score in scores),
        pair_share=min((score.right / score.true for score in scores if score.true), default=None),
        false_pair_share=max(
            (1 - score.right / score.delivered for score in scores if score.delivered), default=None
        ),
        missed_in_a_row=max(score.missed_in_a_row for score in scores),
        doubled_pairs=max(score.doubled for score in scores),
        unmatched_pairs=agreement.unmatched,
        reconnects=max(seen.reconnects for seen in both),
        notice_time_ps=performance.notice_time_ps,
        dropped=sum(sum(written.summary.dropped.values()) for written in filter(None, folders)),
        log_lines=performance.transcript.node_lines,
        alice_ends=alice.ending,
        bob_ends=bob.ending,
        sessions=len(sessions),
        agreed_share=agreement.agreed / agreement.shared if agreement.shared else None,
        peaks=min((len(written.peaks()) for written in filter(None, folders)), default=None),
        wrong_peak_share=max(
            (score.in_wrong_peak / score.right for score in scores if score.right), default=None
        ),
        clock_offset_error_ps=clock.rms("clock_offset"),
        path_delay_error_ps=clock.rms("path_delay"),
        offset_hops=clock.hops,
    )


def _delay_error_ps(status: Status | None, site: Site) -> int | None:
    """Reads the line that the node offers for its config, as a user's config would."""
    if not (status and status.learned_delays):
        return None
    learned = tomllib.loads(status.learned_delays)["delays"]
    if len(learned) < len(site.detector_delays_ps):
        return None
    errors_ps = [
        parse_duration_ps(learned[str(number)]) - true_ps
        for number, true_ps in enumerate(site.detector_delays_ps, 1)
    ]
    return max(abs(error_ps - errors_ps[0]) for error_ps in errors_ps)
