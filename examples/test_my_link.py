"""A user's own tests of a link that they plan to build. Run them with `pytest examples/test_my_link.py`."""

from pathlib import Path

import attrs
import pytest

from pairlock.scenarios import Cut, Expectations, Faults, load_scenario, run_scenario

MY_LINK = Path(__file__).with_name("my_link.toml")
SECOND_PS = 10**12


@pytest.mark.parametrize("frequency", ["-200ppm", "200ppm"])
def test_any_crystal_in_the_drawer_will_do(frequency):
    run_scenario(MY_LINK, changes={"bob.clock.frequency": frequency}).assert_passed()


def test_a_dirty_connector_leaves_enough_pairs():
    outcome = run_scenario(MY_LINK, seed=7, changes={"light.pairs_per_s": 1000})
    assert outcome.measurements.pairs > 4500, outcome.explain()


def test_a_router_reboot_loses_nothing():
    scenario = attrs.evolve(
        load_scenario(MY_LINK),
        faults=Faults(cut=(Cut(at_ps=2 * SECOND_PS, down_for_ps=20 * SECOND_PS),)),
        expect=Expectations(min_reconnects=1, max_locks=1, max_dropped=0, min_pair_share=0.98),
    )
    run_scenario(scenario).assert_passed()
