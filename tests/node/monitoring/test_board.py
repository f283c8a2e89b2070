import numpy as np
import pytest

from pairlock.actors.reports import (
    HolderReport,
    LinkReport,
    ReaderReport,
    RecorderReport,
    SiteCondition,
    SynchronizerReport,
)
from pairlock.node.monitoring.board import TREND_POINTS
from pairlock.node.monitoring.recent_pairs import FEWEST_PAIRS, MOST_PAIRS
from pairlock.sync.search.outcome import TwoWay
from pairlock.sync.states import State
from tests.node.monitoring.bench import Bench
from tests.runfolder.samples import LOCK, row


def troubles(bench):
    return [(trouble.kind, trouble.side) for trouble in bench.status().troubles]


def rms_ps(histogram):
    centres_ps = np.linspace(-1, 1, 2 * len(histogram.counts) + 1)[1::2] * histogram.half_width_ps
    return np.average(centres_ps**2, weights=histogram.counts) ** 0.5


def test_the_snapshot_follows_the_lock_and_stays_bounded():
    bench = Bench().track(300)
    status = bench.status()
    assert (status.locked, status.offset_ps, status.pairs) == (True, row(299).offset_ps, 60_000)
    assert (status.singles_a_per_s, status.singles_b_per_s, status.pairs_per_s) == (50_000, 60_000, 5000)
    assert (status.headline, status.troubles) == ("locked, with pairs at 5,000/s", ())
    assert sum(status.histogram.counts) == pytest.approx(MOST_PAIRS, rel=0.02)
    assert rms_ps(status.histogram) == pytest.approx(300, rel=0.03)

    status = bench.enter(State.HOLDOVER).fold(after_s=6.1).status()
    assert (status.locked, status.pairs_per_s, status.histogram) == (False, 0, None)
    assert status.trend_pairs_per_s[-20:-13] + status.trend_pairs_per_s[-12:] == (5000,) * 7 + (0,) * 12
    assert len(bench.fold(after_s=10**7).status().trend_pairs_per_s) == TREND_POINTS


def test_each_peak_has_its_own_histogram_and_two_way_its_figures():
    two_way = TwoWay(clock_offset_ps=77, sigma_clock_offset_ps=3, path_delay_ps=9000, sigma_path_delay_ps=4)
    status = Bench().track(100, delays_ps=(-9000, 0, 10**9), two_way=two_way).status()
    assert [peak.delay_ps for peak in status.peaks] == [-9000, 0, 10**9]
    assert [rms_ps(peak.histogram) for peak in status.peaks] == pytest.approx([300, 400, 480], rel=0.05)
    assert (status.clock_offset_ps, status.path_delay_ps, status.sigma_path_delay_ps) == (77, 9000, 4)


def test_an_estimate_that_has_gone_stale_is_not_a_lock():
    bench = Bench().track(30).fold(after_s=3.5)
    status = bench.status()
    assert (status.state, status.locked, status.pairs_per_s) == (State.TRACK, False, None)
    assert troubles(bench) == [("behind", None)]
    assert bench.enter(State.COARSE_OFFSET).enter(State.TRACK).status().offset_ps is None


def test_one_pair_a_second_is_a_lock_with_a_histogram_until_something_is_wrong():
    waiting = Bench().track(0, pairs_per_s=1).fold(after_s=30).status()
    assert (waiting.locked, waiting.offset_ps, waiting.pairs_per_s) == (True, LOCK.offset_ps, 1)
    bench = Bench().track(60, pairs_per_s=1, step_s=10).fold(after_s=10)
    assert bench.status().locked
    assert sum(bench.status().histogram.counts) == pytest.approx(FEWEST_PAIRS, abs=10)
    assert not bench.fold(LinkReport()).status().locked
    assert bench.light(300, 300).status().locked
    assert not bench.fold(after_s=60).status().locked


def test_estimates_that_always_come_seconds_apart_are_a_lock():
    bench = Bench().track(4, step_s=5)
    assert bench.fold(after_s=6).status().locked
    assert not bench.fold(after_s=2).status().locked


def test_the_headline_names_the_cause_and_not_its_consequences():
    bench = Bench()
    assert troubles(bench) == [("no-pairs", None)]
    bench.fold(ReaderReport(condition=SiteCondition(tagger="absent", cause="no such device")))
    assert bench.status().headline == bench.status().reason == "no tagger at Alice: no such device"
    assert troubles(bench.fold(LinkReport())) == [("no-tagger", "a"), ("no-peer", "b")]
    assert troubles(bench.light(0, 60_000)) == [("no-light", "a")]
    assert troubles(bench.light(50_000, 300)) == [("no-pairs", None)]
    assert troubles(bench.search(90)) == [("no-light", "b")]

    bench.light(50_000, 60_000).track(30).enter(State.HOLDOVER)
    assert troubles(bench) == [("no-pairs", None)]
    assert (
        "at Bob: the singles have fallen from 60,000/s to 9,000/s" in bench.light(5e4, 9e3).status().headline
    )

    bench.light(50_000, 60_000).track(3).fold(
        RecorderReport(disk_fault="full"), HolderReport(is_held_up=True)
    )
    assert troubles(bench) == troubles(bench.fold(after_s=9)) == [("disk", "a"), ("consumer", "a")]


def test_a_link_that_locked_on_few_clicks_is_not_called_dark():
    bench = Bench().light(200, 200).track(30, singles_a_per_s=200, singles_b_per_s=200)
    assert troubles(bench.enter(State.HOLDOVER).search(2)) == [("no-pairs", None)]


def test_the_faintest_link_ruled_out_holds_only_for_the_light_that_was_searched():
    bench = Bench().search(900).search(200).search(900).search(50, share_done=0.5)
    assert bench.status().headline == "light without pairs: pairs at 200/s would have been found by now"
    assert bench.light(50_000, 200_000).status().deepest_search is None
    assert bench.fold(after_s=1).search(5).status().deepest_search is None  # It began on the old light.
    assert bench.search(6, data_ps=8 * 10**12).status().deepest_search is None
    status = bench.search(700).fold(after_s=4).status()
    assert (status.deepest_search.weakest_pairs_per_s, status.deepest_search_age_s) == (700, 4)
    assert bench.track(3).enter(State.HOLDOVER).status().deepest_search is None


def test_a_peer_of_protocol_1_is_judged_by_its_times_or_not_at_all():
    solver, shipper = (Bench(ships).fold(LinkReport(connected=True), after_s=5) for ships in (False, True))
    assert (troubles(solver), troubles(shipper)) == ([("no-tagger", "b")], [("no-pairs", None)])
    assert solver.fold(SynchronizerReport(peer_singles_per_s=7e4)).status().singles_b_per_s == 7e4
    assert (shipper.status().singles_b_per_s, shipper.track(2).status().singles_b_per_s) == (None, 60_000)


def test_a_lock_outdates_the_peers_word_that_its_tagger_has_not_begun():
    bench = Bench(ships_times=True).fold(LinkReport(connected=True, peer_condition=SiteCondition()))
    assert troubles(bench) == [("no-tagger", "b")]
    assert troubles(bench.track(0)) == []


def test_warnings_stand_while_they_are_reported():
    bench = Bench().fold(
        LinkReport(key_warning="key"),
        HolderReport(delays_warning="delays"),
        SynchronizerReport(warnings=("rings",)),
    )
    assert bench.status().warnings == ("key", "delays", "rings")
    bench.fold(HolderReport(), ReaderReport(warnings=("twice",)))
    assert bench.status().warnings == ("key", "twice", "rings")
