"""Every name, parameter and flag of the first release is still there. `surface.py` wrote the list."""

import json
from pathlib import Path

import pytest

from tests.compat.surface import command_surface, python_surface

RELEASED = json.loads((Path(__file__).parent / "efa2ee9" / "surface.json").read_text())
PROGRAMS = {"pairlock-fpfind": "pairlock.qcrypto.fpfind", "pairlock-pfind": "pairlock.qcrypto.pfind"}


def takes_every_call(released, today):
    def bare(parameter):
        return parameter.strip("*.=")

    def positional(parameters):
        return [bare(each) for each in parameters if each[0] not in "*."]

    optional = {bare(each) for each in today if each.endswith("=") or each.startswith(("**", "..."))}
    required = {bare(each) for each in today} - optional
    always_given = {each.lstrip("*") for each in released if not each.endswith("=")}
    return (
        positional(today)[: len(positional(released))] == positional(released)
        and {bare(each) for each in released} <= optional | required
        and required <= always_given
    )


@pytest.mark.parametrize(
    "today", [["b", "a", "*c="], ["a", "*b", "*c="], ["a", "b", "*c"], ["a", "b"], ["a", "b", "*c=", "*d"]]
)
def test_a_broken_signature_is_noticed(today):
    assert takes_every_call(["a", "b", "*c="], ["a", "b=", "c=", "*d="])
    assert not takes_every_call(["a", "b", "*c="], today)


def test_released_names_take_their_released_calls():
    today = python_surface(once=False)
    assert [name for name in RELEASED["python"] if name not in today] == []
    changed = {
        name: today[name]
        for name, parameters in RELEASED["python"].items()
        if parameters is not None and not takes_every_call(parameters, today[name])
    }
    assert changed == {}


def test_released_commands_take_their_released_flags():
    today = command_surface(PROGRAMS)
    lost = {name: set(flags) - set(today[name]) for name, flags in RELEASED["commands"].items()}
    assert {name: flags for name, flags in lost.items() if flags} == {}
