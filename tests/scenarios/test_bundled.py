import re
import tomllib

import pytest

from pairlock.scenarios import Faults, bundled_scenarios, load_scenario, run_scenario

PAPER = {"paper-rubidium", "paper-crystals"}


@pytest.mark.parametrize("name", sorted(set(bundled_scenarios()) - PAPER))
def test_a_bundled_scenario_meets_its_expectations(name):
    run_scenario(name).assert_passed()


def test_every_kind_of_fault_is_in_some_bundled_scenario():
    scripts = [load_scenario(name).faults.by_kind() for name in bundled_scenarios()]
    assert {kind for script in scripts for kind in script if script[kind]} == set(Faults().by_kind())


def test_the_first_experiment_of_the_paper_is_found_to_2_ns():
    experiment = load_scenario("paper-rubidium").experiment
    rates = (experiment.alice.singles_per_s, experiment.bob.singles_per_s, experiment.light.pairs_per_s)
    assert (*rates, experiment.bob.clock.offset_ps) == (68_000, 56_000, 1280, 53_599_160_000)
    outcome = run_scenario("paper-rubidium")
    outcome.assert_passed()
    assert outcome.measurements.lock_offset_error_ps < 2000


@pytest.mark.parametrize("method", ["joint", "paper"])
def test_the_second_experiment_of_the_paper_is_found_to_2_ns_and_1_4_ppb(method):
    clock = load_scenario("paper-crystals").experiment.bob.clock
    assert (clock.offset_ps, clock.frequency) == (374_593_062_000, -200.789e-6)
    outcome = run_scenario("paper-crystals", changes={"sync.method": method})
    outcome.assert_passed()
    assert outcome.measurements.lock_offset_error_ps < 2000
    assert outcome.measurements.lock_frequency_error < 1.4e-9


def test_once_bob_follows_the_advice_on_his_delays_both_nodes_are_right():
    first = run_scenario("detector-delays")
    advice = [line for line in first.log if ", or delays = " in line.text]
    assert {line.node for line in advice} == {"bob"}
    delays = tomllib.loads(re.search(r"delays = \{.*?\}", advice[-1].text)[0])["delays"]
    after = run_scenario(
        "detector-delays", changes={"nodes.bob.delays": delays, "duration": "5s"}
    ).measurements
    assert max(after.alice_delay_error_ps, after.bob_delay_error_ps, after.clock_error_ps) < 100
