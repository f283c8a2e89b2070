"""Whatever Settings accepts must run."""

import attrs
import pytest

from pairlock import Locked, Settings, Synchronizer
from pairlock.common.units import MAX_TIME_PS
from pairlock.sync.replay import replay
from tests.support.tracked_links import MS, NARROW, US, Outcome, S, blocks, link

HOUR_PS = 3600 * S


@pytest.fixture(scope="module")
def recording():
    return link(1.5, singles=4000, clock={"offset_ps": 0, "frequency": 0.0, "wander": 0.0})


@pytest.mark.parametrize(
    "keys",
    [
        {"max_offset_ps": 0},
        {"max_offset_ps": HOUR_PS},
        {"max_frequency": 0},
        {"max_frequency": 0.01},
        {"max_offset_ps": 0, "max_frequency": 0},
        {"max_offset_ps": 0, "max_frequency": 0, "method": "paper"},
        {"threads": 1024},
        {"window_ps": 10 * US},
        {"lag_ps": 20 * MS},
        {"lag_ps": 60 * S, "buffer_ps": 120 * S},
        {"lag_ps": S // 2, "buffer_ps": S},
        {"buffer_ps": 24 * HOUR_PS},
        {"buffer_events": 10_000},
        {"buffer_events": 10**10},
        {"two_way": True},
    ],
    ids=str,
)
def test_a_plain_link_is_paired_at_either_end_of_each_range(recording, keys):
    assert run(recording, keys).recall > 0.95


@pytest.mark.parametrize("keys", [{"offset_ps": MAX_TIME_PS}, {"offset_ps": -MAX_TIME_PS}], ids=str)
def test_an_offset_that_fits_no_data_is_refused_with_a_reason(recording, keys):
    outcome = run(recording, keys)
    assert not outcome.all(Locked) and "no clicks at the same times" in outcome.synchronizer.refusal().reason


def test_the_narrowest_window_keeps_only_what_falls_in_it(recording):
    assert abs(run(recording, {"window_ps": 1}).column("residual_ps")).max() <= 0.5


def run(recording, keys):
    synchronizer = Synchronizer(attrs.evolve(NARROW, **keys), spare_ps=2 * S)
    sides = blocks(recording.times_a_ps, 20), blocks(recording.times_b_ps, 20)
    return Outcome(recording, synchronizer, list(replay(synchronizer, *sides)))


def test_only_a_lag_that_was_not_set_stretches_for_a_faint_link():
    unset = attrs.evolve(Settings(), threads=1)
    assert [unset.suited_to(rate).lag_ps for rate in (5000, 4, 1)] == [S, 10 * S, 30 * S]
    assert Settings(lag_ps=S).suited_to(1).lag_ps == S
    assert Settings(buffer_ps=10 * S).suited_to(1).lag_ps == 5 * S


def test_two_bright_sides_share_the_default_buffer_while_searching():
    assert [Settings().events_while_searching(other * 10**6) for other in (0, 8, 48)] == [48e6, 40e6, 24e6]
    assert Settings(buffer_events=48_000_000).events_while_searching(48_000_000) == 48e6
