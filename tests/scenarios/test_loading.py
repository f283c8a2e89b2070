import re
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.common.errors import InputError
from pairlock.common.schema import key_of
from pairlock.scenarios import (
    Cut,
    Expectations,
    Faults,
    Measurements,
    Network,
    Nodes,
    NodeScript,
    bundled_scenarios,
    load_scenario,
)
from pairlock.scenarios.loading import format_value, parse_value
from pairlock.simulation import Clock, Light, Site
from tests.scenarios.samples import QUICK_TOML, S

VERSION_1 = Path(__file__).with_name("version-1.toml")


def test_a_version_1_file_with_every_key_loads():
    scenario = load_scenario(VERSION_1)
    assert scenario.experiment.bob.clock.steps[0].frequency == 2e-9
    assert scenario.experiment.bob.detector_delays_ps == (0, 1000, -2000, 3000)
    assert scenario.faults.cut == (Cut(at_ps=S, sender="bob", after_bytes=17, down_for_ps=S),)
    assert scenario.nodes.alice.delays_ps == {2: 1000}
    assert sum(map(bool, scenario.faults.by_kind().values())) == 16


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_on_windows_loads_like_a_clean_one(encoding, tmp_path):
    path = tmp_path / "windows.toml"
    path.write_text(VERSION_1.read_text(), encoding=encoding, newline="\r\n")
    assert load_scenario(path) == load_scenario(VERSION_1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        pytest.param(QUICK_TOML, "", "is empty", id="empty"),
        ("version = 1", "version = 2", "line 1: version is 2.*upgrade"),
        ("pairs_per_s", "pair_per_s", "line 6: light.pair_per_s .*did you mean 'pairs_per_s'"),
        ('"30ppm"', '"30ms"', "line 13: bob.clock.frequency .*unit"),
        ("= 2000", "= 9000", "line 9: alice.singles_per_s includes the pairs"),
        ("0.98", "98", "line 19: expect.min_pair_share must be from 0 to 1"),
        ("[sync]", '[[faults.cut]]\nat = "3s"\n[sync]', "faults.cut is at 3 s, but the scenario ends at 2 s"),
        ("[sync]", '[[faults.kill]]\nat = "1s"\nnode = "eve"\n[sync]', r"line 17: faults.kill\[1\].node"),
        ("[sync]", '[faults]\nrandom = [{at="0s", duration="1d", every="1ms"}]\n[sync]', "more than 100000"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(old, new, message, tmp_path):
    path = tmp_path / "bad.toml"
    path.write_text(QUICK_TOML.replace(old, new))
    with pytest.raises(InputError, match=rf"bad\.toml.*{message}"):
        load_scenario(path)


def test_changes_reach_tables_lists_and_keys_that_the_file_leaves_out():
    changes = {"faults.cut.1.after": "9B", "alice.clock.frequency": "5ppm", "light.pairs_per_s": np.int64(70)}
    scenario = load_scenario(VERSION_1, changes)
    assert scenario.faults.cut[0].after_bytes == 9
    assert scenario.experiment.alice.clock.frequency == 5e-6
    assert scenario.experiment.light.pairs_per_s == 70


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("faults.cut.2.at", "pick an entry from 1 to 1"),
        ("duration.s", "has no keys"),
        ("light..x", "is not a key"),
        ("bob.jiter", r"did you mean 'jitter'\? \(with bob.jiter=1s\)"),
    ],
)
def test_a_bad_change_is_refused(key, message):
    with pytest.raises(InputError, match=message):
        load_scenario(VERSION_1, {key: "1s"})


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'satellite-pass'"):
        load_scenario("satelite-pass")


scalars = st.text() | st.booleans() | st.integers(-(2**62), 2**62) | st.floats(allow_nan=False)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(scalars | st.lists(scalars | st.dictionaries(st.text(), scalars, max_size=2), max_size=3))
def test_any_value_survives_the_replay_command(value):
    assert parse_value(format_value(value)) == value


def test_the_manual_names_every_key_and_bundled_scenario():
    manual = (Path(__file__).parents[2] / "docs/scenarios.md").read_text()
    named = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    tables = (Light, Site, Clock, Network, Nodes, NodeScript, Faults, Measurements)
    keys = {key_of(field.name) for table in tables for field in attrs.fields(table)}
    assert (keys | set(bundled_scenarios())) - named == set()
    bounds = {key_of(field.name) for field in attrs.fields(Expectations)}
    assert {key for key in named if key.startswith(("min_", "max_"))} <= bounds
