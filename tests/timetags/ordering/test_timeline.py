"""Ordering, unwrapping and outliers, through the a1 reader."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.common.errors import InputError
from pairlock.timetags.model.tally import Tally
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.ordering.timeline import Pace
from pairlock.timetags.sources.reader import Reader
from tests.timetags.samples import HOUR, SECOND, WRAP_PS, Events, a1, light, read, swabian, words

MS = SECOND // 1000


def nothing_dropped(events):
    return not any(events.counts.dropped().values()) and not events.warnings


def test_the_counter_wraps():
    events = read(np.array([(2**54 - 256) << 10 | 1, 256 << 10 | 1], "<u8").tobytes())
    assert events.times == [WRAP_PS - 1000, WRAP_PS + 1000]
    assert events.counts.wraps == 1


def test_ticks_are_rounded_to_the_nearest_picosecond():
    ticks = 2**53 + np.arange(64, dtype=np.uint64)
    events = read((ticks << np.uint64(10) | np.uint64(1)).tobytes(), format="a1")
    assert events.times == [(tick * 125 + 16) // 32 for tick in ticks.tolist()]


def test_a_run_of_many_days_wraps_many_times():
    times = np.arange(1, 400) * HOUR + light(399)[0]
    events = read(a1(times), format="a1")
    assert events.times == times.tolist()
    assert events.counts.wraps == times[-1] // WRAP_PS == 20


def test_a_step_back_at_the_end_of_a_read_is_put_in_order():
    events = read(a1(np.array([100, 300, 299, 400]) * 1000, [1, 2, 3, 4]), pieces=(16,))
    assert events.equal([100_000, 299_000, 300_000, 400_000], [1, 3, 2, 4])
    assert (events.counts.backward_steps, events.counts.wraps) == (1, 0)


@pytest.mark.parametrize("start_ps", [SECOND, WRAP_PS - 10 * MS])
def test_steps_back_of_100_us_are_put_in_order_also_across_the_wrap(start_ps):
    times, detectors = light(start_ps=start_ps)
    written = np.argsort(times + np.random.default_rng(2).integers(0, 10**8, times.size))
    events = read(a1(times[written], detectors[written]), pieces=(1000,), live=True)
    assert events.equal(times, detectors) and nothing_dropped(events)
    assert events.counts.backward_steps == np.count_nonzero(np.diff(written) < 0)
    assert events.counts.wraps == times[-1] // WRAP_PS


def test_times_near_2_to_the_58_keep_their_last_picosecond():
    times = 2**58 + np.arange(10)
    assert read(swabian(times, 1)).times == times.tolist()


@pytest.mark.parametrize("age_ps", [HOUR, 20 * SECOND, -HOUR, -2 * SECOND])
@pytest.mark.parametrize("start_ps", [2 * HOUR, 5 * SECOND])
def test_stale_events_at_the_start_and_one_far_future_time_are_dropped(age_ps, start_ps):
    times, _ = light(start_ps=start_ps)
    written = np.concatenate((times[:10] - age_ps, times[:1500], [times[1500] + 5 * HOUR], times[1500:]))
    events = read(a1(written))
    assert events.times == times.tolist()
    assert (events.counts.stale, events.counts.future, events.counts.wraps) == (10, 1, 0)
    assert len(events.warnings) == 2


@pytest.mark.parametrize("lead_ps", [50 * MS, 5 * SECOND, HOUR, WRAP_PS // 2, -50 * MS, -HOUR])
@pytest.mark.parametrize("index", [1, 5, 1500, 2998])
def test_one_wild_time_costs_only_itself(lead_ps, index):
    times, _ = light(start_ps=2 * HOUR)
    events = read(a1(np.insert(times, index, times[index] + lead_ps)))
    assert events.times == times.tolist()
    assert sum(events.counts.dropped().values()) == 1


def test_garbage_in_the_last_record_is_dropped():
    times, _ = light()
    assert read(a1(np.append(times, 5 * HOUR))).times == times.tolist()


def test_a_burst_of_garbage_adds_no_wrap():
    times, _ = light()
    garbage = np.arange(1, 10) * (WRAP_PS // 10000 * 1000)
    events = read(a1(np.insert(times, 2000, garbage)))
    assert events.times == times.tolist() and events.counts.wraps == 0


@pytest.mark.parametrize("gap_ps", [20 * MS, 5 * SECOND, HOUR, 15 * HOUR])
def test_a_true_gap_is_kept(gap_ps):
    times, _ = light()
    times[2000:] += gap_ps
    events = read(a1(times))
    assert events.times == times.tolist() and nothing_dropped(events)


@pytest.mark.parametrize("per_s", [100, 3, 0.1, 0.005])
def test_a_very_low_rate_is_kept(per_s):
    for seed in range(10):
        times, _ = light(200, per_s=per_s, seed=seed)
        events = read(a1(times))
        assert events.times == times.tolist() and nothing_dropped(events)


def test_bursts_far_apart_are_kept():
    times = (light(100)[0] + np.arange(20)[:, None] * 30 * SECOND).ravel()
    assert read(a1(times)).times == times.tolist()


def test_a_small_clock_step_back_loses_nothing():
    times, _ = light()
    times[2000:] -= 2 * MS
    events = read(a1(times))
    assert events.times == sorted(times) and nothing_dropped(events)


def test_after_a_larger_step_back_the_times_stay_those_of_the_file():
    times, _ = light(per_s=1000)
    times[2000:] -= 300 * MS
    events = read(a1(times))
    late = np.count_nonzero(times[2000:] < times[1999] - 10 * MS)
    assert events.counts.late == late > 200
    assert events.times == sorted([*times[:2000], *times[2000 + late :]])


def test_a_counter_that_starts_over_is_joined_up():
    first, second = light(start_ps=HOUR)[0], light(start_ps=0, seed=2)[0]
    events = read(a1(np.concatenate((first, second))))
    assert events.times[:3000] == first.tolist()
    assert np.diff(events.times[3000:]).tolist() == np.diff(second).tolist()
    assert events.counts.clock_resets == 1 and "falls back by 1 h" in events.warnings[0]


def test_the_wrong_word_order_is_refused_when_it_is_forced():
    with pytest.raises(InputError, match="wildly out of order"):
        read(a1(*light(per_s=1000)), format="a1-legacy")


def test_dummies_are_no_photons_but_move_time_on():
    dummies = words(np.arange(1, 200) * 100 * MS, flags=0x338)
    reader = Reader(ReadOptions(), tally := Tally("dark"), Pace(live=True))
    blocks = list(reader.feed(dummies.tobytes()))
    assert Events(blocks).times == [] and tally.counts.dummies == 199
    assert blocks[-1].complete_ps > 19 * SECOND


def test_bit_5_does_not_mark_a_dummy():
    times, detectors = light()
    flagged = words(times, detectors)
    flagged[::2] |= np.uint64(0x20)
    assert read(flagged.tobytes()).equal(times, detectors)


@pytest.mark.parametrize(
    ("channels", "expected"), [((1,), [1, 1]), ((2,), [2, 2]), ((1, 2), [1, 1, 2]), (None, [1, 1, 2, 3])]
)
def test_two_inputs_at_once_are_one_event(channels, expected):
    data = words([1000, 2000, 3000, 4000], flags=np.array([0b0001, 0b0011, 0b0010, 0b0100])).tobytes()
    assert read(data, channels=channels).detectors == expected


STEPS_PS = st.sampled_from(
    [0, 10**6, -(10**8), 15 * MS, -15 * MS, 2 * SECOND, -2 * SECOND, HOUR, -HOUR, 11 * HOUR]
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    per_s=st.sampled_from([1, 100, 1e5]),
    upsets=st.lists(
        st.tuples(st.integers(0, 1299), st.sampled_from([1, 2, 10, 70, 2000]), STEPS_PS), max_size=8
    ),
    pieces=st.lists(st.integers(1, 900), min_size=1, max_size=5).filter(
        lambda sizes: sum(sizes) > 20 * len(sizes)
    ),
)
def test_no_verdict_depends_on_where_a_read_ends(per_s, upsets, pieces):
    times, detectors = light(1300, per_s=per_s, start_ps=WRAP_PS - 5 * MS)
    for index, length, step_ps in upsets:
        times[index : index + length] += step_ps

    def outcome(**how):
        try:
            events = read(a1(times, detectors), format="a1", live=True, **how)
        except InputError:
            return "refused"
        assert len(events.times) + sum(events.counts.dropped().values()) == times.size
        return events.times, events.detectors, events.counts

    assert outcome(pieces=pieces) == outcome()
