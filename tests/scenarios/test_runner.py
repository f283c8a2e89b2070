import logging

import pytest

from pairlock.common.errors import InputError
from pairlock.runfolder.reader import RunFolder
from pairlock.scenarios import (
    Cut,
    Expectations,
    Faults,
    Kill,
    Network,
    Nodes,
    RandomFaults,
    run_scenario,
    sweep,
)
from pairlock.sync.settings import Settings
from pairlock.sync.synchronizer import Synchronizer
from pairlock.transport.settings import LinkSettings
from tests.scenarios.samples import MS, S, quick

NO_LOSS = Expectations(max_locks=1, max_dropped=0, min_pair_share=0.98, max_missed_in_a_row=5)


def test_a_seed_fixes_everything():
    faults = Faults(random=(RandomFaults(at_ps=0, duration_ps=2 * S, every_ps=200 * MS, longest_ps=S),))
    scenario = quick(network=Network(jitter_ps=5 * MS), faults=faults)
    first, again, other = (run_scenario(scenario, seed) for seed in (5, 5, 6))
    assert first == again
    assert first.measurements.reconnects > 0
    assert first.log != other.log


@pytest.mark.parametrize("sender", ["alice", "bob"])
def test_a_cut_at_each_of_the_first_300_bytes_loses_nothing(sender):
    cuts = tuple(Cut(at_ps=S, sender=sender, after_bytes=count) for count in range(300))
    # The light is soon over, so only the buffer's length keeps the nodes trying for so long.
    outcome = run_scenario(quick(faults=Faults(cut=cuts), expect=NO_LOSS, sync=Settings(buffer_ps=900 * S)))
    outcome.assert_passed()
    assert outcome.measurements.reconnects > 5


@pytest.mark.parametrize("listener", ["alice", "bob"])
def test_either_node_may_listen_and_bob_may_ship(listener):
    scenario = quick(nodes=Nodes(listener=listener), link=LinkSettings(shipper="b"), expect=NO_LOSS)
    run_scenario(scenario).assert_passed()


def test_clicks_that_queue_during_a_ten_second_search_are_paired():
    outcome = run_scenario(quick(4, nodes=Nodes(work_takes_ps=10 * S), expect=NO_LOSS))
    outcome.assert_passed()
    assert outcome.measurements.lock_time_ps > 10 * S


def test_counters_far_apart_lock_when_the_link_comes_up_only_after_the_light_is_over():
    changes = {"duration": "2s", "bob.clock.offset": "1h", "faults.cut": [{"at": "0s", "down_for": "5s"}]}
    assert run_scenario("long-delay", changes=changes).measurements.pair_share > 0.98


def test_a_killed_node_writes_nothing_more(tmp_path):
    faults = Faults(kill=(Kill(at_ps=3 * S, node="alice", down_for_ps=60 * S),))
    measured = run_scenario(quick(4, faults=faults), out=tmp_path).measurements
    assert (measured.alice_ends, measured.bob_ends) == ("killed", "link-error")
    alice, bob = RunFolder(tmp_path / "alice"), RunFolder(tmp_path / "bob")
    assert alice.summary.outcome == "running"
    assert measured.unmatched_pairs == bob.pairs().size - alice.pairs().size > 0


def test_a_bug_in_a_node_fails_the_run_with_its_traceback(monkeypatch):
    def broken(*_, **__):
        raise ZeroDivisionError("a bug")

    monkeypatch.setattr(Synchronizer, "feed", broken)
    outcome = run_scenario(quick())
    assert outcome.measurements.bob_ends == "crashed"
    with pytest.raises(
        AssertionError, match=r"(?s)ZeroDivisionError: a bug.*run_scenario\(scenario, seed=1\)"
    ):
        outcome.assert_passed()


def test_the_hosts_logging_is_left_as_it_was(caplog):
    logger = logging.getLogger("pairlock")
    before = (list(logger.handlers), logger.level, logger.propagate)
    run_scenario(quick(nodes=Nodes(different_keys=True)))
    assert (logger.handlers, logger.level, logger.propagate) == before
    assert caplog.records == []


@pytest.mark.parametrize(
    ("scenario", "arguments", "message"),
    [
        (quick(), {"vary": {"duration": ["1s"]}}, "attrs.evolve"),
        ("fading", {"vary": {"duration": "1s"}}, "needs a list"),
        ("fading", {"seeds": []}, "0 runs"),
        ("fading", {"seeds": range(10**15)}, "from 1 to 100000"),
        ("fading", {"seeds": [-1]}, "negative"),
        ("fading", {"jobs": 0}, "at least 1"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_runs(scenario, arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(scenario, **arguments)
