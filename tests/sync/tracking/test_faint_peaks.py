"""Side peaks that are too faint to show in the data of a lock, or within one lag."""

from types import SimpleNamespace

import attrs
import numpy as np
import pytest

from pairlock import Locked
from pairlock.sync.tracking.click_history import ClickHistory
from tests.support.tracked_links import NARROW, NS, S, buffers, follow, link, paths

RUBIDIUM = {"wander": 1e-12, "frequency": 1e-9}
SETTINGS = attrs.evolve(NARROW, max_frequency=3e-9)


def recall_after(outcome, t_ps):
    recording = outcome.recording
    delivered = outcome.column("t_a_ps")[outcome.is_true]
    return np.sum(delivered > t_ps) / np.sum(recording.times_a_ps[recording.index_a] > t_ps)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_time_bins_of_a_pair_a_second_are_taken_up_under_a_short_lag(seed):
    bins = paths(-40 * NS, 0, 40 * NS, shares=(1, 6, 1))
    recording = link(45, pairs=8, singles=3000, paths=bins, clock=RUBIDIUM, seed=seed)
    outcome = follow(recording, attrs.evolve(SETTINGS, lag_ps=S))
    assert len(outcome.all(Locked)[0].peaks) == 1
    delays_ps = [peak.delay_ps for peak in outcome.synchronizer.statistics().peaks]
    assert delays_ps == pytest.approx([-40 * NS, 0, 40 * NS], abs=500)
    assert recall_after(outcome, 30 * S) > 0.97 and not outcome.losses_ps


@pytest.mark.parametrize(
    ("before_ps", "max_events", "centres_ps", "start_ps"),
    [
        (0, 10**6, {"main": 100, "side": 9000}, 0),
        (2 * S, 10**6, {"main": 0, "side": 9000}, 2 * S),
        (0, 7000, {"main": 0, "side": 9000}, 3 * S),
        (0, 10**6, {"main": 0}, 4 * S),
        (0, 10**6, {"main": 0, "side": 9500}, 4 * S),
        (0, 10**6, {"main": 500}, None),
    ],
    ids=["nothing", "too old", "too many", "a peak went dark", "a peak moved", "all moved"],
)
def test_what_the_history_forgets(before_ps, max_events, centres_ps, start_ps):
    history, (a, b) = ClickHistory(), buffers(link(6, pairs=100, singles=1000))
    for second in range(5):
        window = SimpleNamespace(start_ps=second * S, stop_ps=(second + 2) * S, a_to_b=lambda t_ps: t_ps)
        lit = {"main": 0, "side": 9000} if second < 4 else {"main": 0}
        history.keep(window, a, b, (second + 1) * S, lit)
    history.forget(before_ps, max_events, centres_ps, width_ps=400)
    assert history.start_ps == start_ps
