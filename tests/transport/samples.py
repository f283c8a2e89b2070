"""One message of every kind."""

import attrs
import numpy as np

from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import LinkPeak, Lock, Peak, Refusal, SearchPass, TwoWay
from pairlock.sync.states import State
from pairlock.transport import messages as m


def ints(*values):
    return np.array(values, np.int64)


PEAK = Peak(delay_ps=np.array([-1.0, 1.0]), counts=ints(3, 400), accidentals_per_bin=2.5)
ROW = ClockRow(
    t_a_ps=2**62,
    offset_ps=-5,
    frequency=1e-4,
    sigma_ps=20.0,
    state=State.TRACK,
    sigma_frequency=1e-10,
    singles_a_per_s=1e5,
    singles_b_per_s=2e5,
    pairs_per_s=1e3,
    accidentals_per_s=20.0,
    peak_fwhm_ps=700.0,
    window_ps=1500.0,
)
LOCK = Lock(
    t_ref_ps=1,
    offset_ps=2,
    frequency=3e-6,
    drift_per_s=4e-9,
    sigma_offset_ps=5.0,
    sigma_frequency=6e-11,
    sigma_drift_per_s=7e-10,
    start_ps=0,
    stop_ps=8,
    pairs_per_s=9.0,
    peak_sigma_ps=10.0,
    false_alarm_probability=1e-300,
    data_ps=11,
    peak=PEAK,
)
PASS = SearchPass(
    description="1 s in 2 ns bins",
    data_ps=10**12,
    weakest_pairs_per_s=float("inf"),
    share_done=0.5,
    best_significance=5.0,
    noise_significance=6.0,
)
SAMPLES = [
    m.Hello(side="b", shipper="a", token=bytes(range(16)), peer_token=b"", received=300, session=2),
    m.Refused("nonsense", "for 3 \N{MICRO SIGN}s"),
    m.Ping(1.5),
    m.Pong(1.5, -(2**63)),
    m.Ack(7),
    m.RekeyOffer(bytes(48)),
    m.RekeyAnswer(None),
    m.RekeyDone(),
    m.Bye("stopped"),
    m.Begin(live=False, can_wait=True, first_ps=12, wrap_period_ps=None),
    m.Answer(True),
    m.Times(
        first_index=5, complete_ps=10**9, resolution_ps=4, withheld=ints(6), ticks=ints(-3, 900, 900, 70000)
    ),
    m.End(False),
    m.Farewell(),
    m.Question(10**15),
    StateChanged(state=State.HOLDOVER, reason="no pairs", t_a_ps=None),
    Searched(rung=PASS),
    Locked(lock=LOCK),
    Dropped(side="a", first_index=1, count=2, reason="shed"),
    m.Rows((ROW, ROW)),
    m.Model('{"version": 1}'),
    m.Matches(index_a=ints(1, 70000), index_b=ints(2**40, 3), residual_ps=ints(-20, 20), withheld=1),
    m.Settled(99),
    m.Finished(False, Refusal(reason="nothing stood out", weakest_pairs_per_s=40.0, peak=PEAK)),
]

PEAKS = (
    LinkPeak(delay_ps=-3700, pairs_per_s=1e3, fwhm_ps=300.0),
    LinkPeak(delay_ps=0, pairs_per_s=2e3, fwhm_ps=310.0),
)
TWO_WAY = TwoWay(
    clock_offset_ps=-(10**11), sigma_clock_offset_ps=4.0, path_delay_ps=2.45e8, sigma_path_delay_ps=5.0
)
NEWER_SAMPLES = [
    m.Understands(("peaks", "of a later release")),
    m.TaggerCondition(tagger="absent", cause="no device", singles_per_s=5e4),
    m.EarlierSessions(
        (
            m.HeldPairs(session=3, first_pair=(7, 9), spans=((0, 500), (900, 2**63 - 1))),
            m.HeldPairs(session=4, first_pair=None, spans=()),
        )
    ),
    m.Begin(live=True, can_wait=False, history_events=48_000_000),
    m.MarkerTimes(ints(10**12, 2 * 10**12 + 5)),
    m.End(True, "the counter restarted"),
    Locked(lock=attrs.evolve(LOCK, peaks=PEAKS, warnings=("one peak is a copy",), two_way=TWO_WAY)),
    m.Rows((attrs.evolve(ROW, two_way=TWO_WAY), ROW)),
    m.Matches(
        index_a=ints(1, 2), index_b=ints(5, 3), residual_ps=ints(-20, 20), withheld=0, peak_ps=ints(0, -3700)
    ),
    m.Findings(PEAKS, ("one peak is a copy",)),
    m.Finished(True, None, "the counter restarted"),
    Searched(rung=attrs.evolve(PASS, offset_ps=-7, max_offset_ps=10**9, max_frequency=1e-6)),
]
