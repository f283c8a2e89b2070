"""Measures what two nodes left behind against the truth of the simulation."""

import math
import tomllib
from pathlib import Path

import attrs
import numpy as np

from pairlock.common.units import parse_duration_ps
from pairlock.node.status import Status
from pairlock.runfolder import layout
from pairlock.runfolder.reader import RunFolder
from pairlock.scenarios.faults import NAMES
from pairlock.scenarios.measurements import Measurements
from pairlock.scenarios.pair_lists import count_unmatched, score_pairs
from pairlock.scenarios.stage import Performance
from pairlock.simulation import Simulation, Site
from pairlock.sync.states import State


@attrs.define
class _ClockErrors:
    rows: int = 0
    peak_ps: int | None = None
    squares: dict[str, float] = attrs.Factory(lambda: {"offset": 0.0, "frequency": 0.0, "pull": 0.0})

    def add(self, folder: RunFolder, truth: Simulation) -> None:
        for session in folder.sessions():
            for chunk in folder.clock_chunks(session):
                rows = chunk[chunk["state"] == State.TRACK]
                if not rows.size:
                    continue
                errors_ps = (rows["offset_ps"] - truth.offset_ps(rows["t_a_ps"])).astype(float)
                frequency_errors = rows["frequency"] - truth.frequency(rows["t_a_ps"])
                errors = {
                    "offset": errors_ps,
                    "frequency": frequency_errors,
                    "pull": errors_ps / rows["sigma_ps"],
                }
                for name, values in errors.items():
                    self.squares[name] += float(np.sum(values**2))
                self.rows += rows.size
                self.peak_ps = max(self.peak_ps or 0, int(np.abs(errors_ps).max()))

    def rms(self, name: str) -> float | None:
        return math.sqrt(self.squares[name] / self.rows) if self.rows else None


def measure(performance: Performance, truth: Simulation, folder: Path) -> Measurements:
    alice, bob = both = [performance.seen[name] for name in NAMES]
    folders = [
        RunFolder(folder / name) if (folder / name / layout.SUMMARY).exists() else None for name in NAMES
    ]
    sessions = alice.first_indices.keys() & bob.first_indices.keys()
    first_indices = {each: (alice.first_indices[each], bob.first_indices[each]) for each in sessions}
    scores = score_pairs(folders, truth, first_indices)
    clock = _ClockErrors()
    for written in filter(None, folders):
        clock.add(written, truth)
    locks = max(alice.locks, bob.locks, key=len)
    tracked_ps = [seen.first_tracked_ps for seen in both if seen.first_tracked_ps is not None]
    return Measurements(
        lock_time_ps=max(tracked_ps) if len(tracked_ps) == len(both) else None,
        locks=len(locks),
        holdovers=max(seen.holdovers for seen in both),
        holdover_ps=max(seen.longest_untracked_ps for seen in both),
        lock_offset_error_ps=max(
            (abs(lock.offset_ps - truth.offset_ps(lock.t_ref_ps)) for lock in locks), default=None
        ),
        lock_frequency_error=max(
            (abs(lock.frequency - truth.frequency(lock.t_ref_ps)) for lock in locks), default=None
        ),
        clock_error_ps=clock.rms("offset"),
        peak_clock_error_ps=clock.peak_ps,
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
        unmatched_pairs=count_unmatched(folders[0], folders[1], max(sessions, default=0)),
        reconnects=max(seen.reconnects for seen in both),
        notice_time_ps=performance.notice_time_ps,
        dropped=sum(sum(written.summary.dropped.values()) for written in filter(None, folders)),
        log_lines=performance.transcript.node_lines,
        alice_ends=alice.ending,
        bob_ends=bob.ending,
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
