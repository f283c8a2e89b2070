"""A counter that starts over, or outgrows 64 bits, for a consumer that can begin afresh."""

import itertools

import numpy as np
import pytest

from pairlock.common.errors import InputError
from pairlock.timetags.model.reports import CounterRestarted
from pairlock.timetags.model.tally import Tally
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.ordering.timeline import Pace
from pairlock.timetags.sources.reader import Reader
from tests.timetags import samples
from tests.timetags.samples import HOUR, SECOND, WRAP_PS, light, read

DAY = 24 * HOUR
ONES = np.ones(3000, int)


def stretches(*arrivals, **options):
    """The times between restarts, and their causes, of bytes that come at the given seconds."""
    now_s = 0
    pace = Pace(live=True, begins_afresh=True, now_s=lambda: now_s)
    reader, items = Reader(ReadOptions(**options), Tally("live"), pace), []
    for arrival in arrivals:
        now_s, data = arrival
        for start in range(0, len(data), 5000):
            items += reader.feed(data[start : start + 5000])
    times, causes = [[]], []
    for item in itertools.chain(items, reader.finish()):
        if isinstance(item, CounterRestarted):
            times.append([])
            causes.append(item.cause)
        else:
            assert item.first_index == sum(map(len, times))
            times[-1] += item.times_ps.tolist()
    return times, causes


@pytest.mark.parametrize("encode", [samples.a1, samples.swabian])
@pytest.mark.parametrize("before_s", [5, 20_000, 55_000, 70_300])
@pytest.mark.parametrize(("after_s", "absent_s"), [(0, 0), (2, 30)])
def test_a_restart_is_told_from_a_wrap(encode, before_s, after_s, absent_s):
    first, second = light(start_ps=before_s * SECOND)[0], light(start_ps=after_s * SECOND, seed=2)[0]
    times, causes = stretches((0, encode(first, ONES)), (absent_s, encode(second, ONES)))
    assert times == [first.tolist(), second.tolist()]
    assert len(causes) == 1 and "counter restarted" in causes[0]


def test_a_counter_that_was_powered_on_long_before_its_program_is_told_by_the_hosts_clock():
    first, second = light(start_ps=55_000 * SECOND)[0], light(start_ps=900 * SECOND, seed=2)[0]
    assert stretches((0, samples.a1(first)), (1000, samples.a1(second)))[0] == [
        first.tolist(),
        second.tolist(),
    ]


@pytest.mark.parametrize(("pause_s", "late_s"), [(0, 0), (5, -5), (600, 10), (50_000, -10)])
def test_a_pause_across_the_wrap_is_no_restart(pause_s, late_s):
    first = light(start_ps=WRAP_PS - pause_s * SECOND - 40 * 10**9)[0]
    second = light(start_ps=WRAP_PS, seed=2)[0]
    times, causes = stretches((0, samples.a1(first)), (pause_s + late_s, samples.a1(second)))
    assert times == [[*first, *second]] and not causes


def test_in_a_file_a_fall_to_zero_is_no_wrap():
    first, second = light(start_ps=55_000 * SECOND)[0], light(start_ps=0, seed=2)[0]
    counts = read(samples.a1(np.concatenate((first, second)))).counts
    assert (counts.clock_resets, counts.wraps, counts.events) == (1, 0, 6000)


def test_a_wrapping_counter_begins_afresh_after_105_days():
    written = np.concatenate([light(100, seed=hour)[0] for hour in range(0, 2600, 8)]).tolist()
    written = [time + index // 100 * 8 * HOUR for index, time in enumerate(written)]
    words = samples.words([time % WRAP_PS for time in written])
    arrivals = [(at // 100 * 8 * 3600, words[at : at + 100].tobytes()) for at in range(0, words.size, 100)]
    (before, after), causes = stretches(*arrivals, format="a1")
    assert before == written[: len(before)] and 105 * DAY < before[-1] < 106 * DAY and "105 days" in causes[0]
    assert after[0] == written[len(before)] % WRAP_PS
    assert np.diff(after).tolist() == [b - a for a, b in itertools.pairwise(written[len(before) :])]


@pytest.mark.parametrize(
    ("encode", "options"),
    [
        (samples.swabian, {}),
        (samples.qutools, {}),
        (samples.qutools_raw, {"format": "qutools-raw", "unit": "ps"}),
    ],
)
def test_a_64_bit_counter_passes_the_limit_and_its_own_overflow(encode, options):
    limit_ps = 2**63 - 1 - DAY
    first = light(start_ps=limit_ps - 10**10)[0]
    second = light(start_ps=0, seed=2)[0] + np.int64(2**63 - 10**10)
    data = encode(np.concatenate((first, second)), np.ones(6000, int))
    (before, after), causes = stretches((0, data), **options)
    assert before == first[first <= limit_ps].tolist() and "105 days" in causes[0]
    assert after == (np.concatenate((first[first > limit_ps], second)) - 105 * DAY).tolist()
    with pytest.raises(InputError, match=r"10[56] days"):
        read(data, **options)


def test_a_pause_may_span_a_64_bit_counters_overflow():
    first, second = light(start_ps=104 * DAY)[0], light(start_ps=-100 * DAY, seed=2)[0]
    times, causes = stretches((0, samples.swabian(first, ONES)), (10**6, samples.swabian(second, ONES)))
    assert times == [first.tolist(), second.tolist()] and "105 days" in causes[0]


@pytest.mark.parametrize("form", ["text", "u8"])
def test_unsigned_picoseconds_run_on_past_63_bits(form):
    steps = light(start_ps=0)[0].tolist()
    written = [2**63 - 10**10 + step for step in steps]
    if form == "text":
        times, _ = stretches((0, "".join(f"{time}\n" for time in written).encode()), unit="ps")
    else:
        times, _ = stretches((0, np.array(written, "<u8").tobytes()), layout="time_ps:u8")
    assert times == [[time - 106 * DAY for time in written]]


def test_text_runs_on_past_19_digits():
    steps = light(start_ps=0)[0].tolist()
    written = [start + step for start in (2**63 - 10**10, 10**19 - 10**11, 10**19) for step in steps]
    parts = ["".join(f"{time}\n" for time in written[at : at + 3000]).encode() for at in (0, 3000, 6000)]
    (before, after), _ = stretches(*enumerate(parts), unit="ps")
    assert before == [time - 106 * DAY for time in written[:6000]] and after == steps
