"""Scenario files: the bundled ones, a user's own, and changes to their keys."""

import copy
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from pairlock.common.documents import MAX_LINE_LENGTH, MAX_NESTING, read_toml
from pairlock.common.errors import InputError
from pairlock.common.schema import suggestion
from pairlock.scenarios.scenario import SCENARIO_VERSION, Scenario

_BUNDLED = Path(__file__).parent / "bundled"


def bundled_scenarios() -> list[str]:
    return sorted(path.stem for path in _BUNDLED.glob("*.toml"))


def load_scenario(name_or_file: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Scenario:
    """`changes` replaces values by their dotted keys, as in {"bob.clock.frequency": "50ppm"}."""
    document = read_toml(scenario_path(name_or_file))
    if not document.data:
        raise InputError(
            f"{document.path}: is empty; `pairlock scenario NAME --show` prints one to start from"
        )
    if not changes:
        return document.build(Scenario, version=SCENARIO_VERSION)
    data = copy.deepcopy(document.data)
    for key, value in changes.items():
        _change(data, key, _plain(value))
    try:
        # Without the text, an error names no line: the value at fault may not be the one written there.
        return attrs.evolve(document, data=data, text="").build(Scenario, version=SCENARIO_VERSION)
    except InputError as error:
        raise InputError(f"{error} (with {describe_changes(changes)})") from None


def scenario_path(name_or_file: str | os.PathLike[str]) -> Path:
    """A bare name means the bundled scenario, so that it is the same one in every folder."""
    path = Path(name_or_file)
    if name_or_file in bundled_scenarios():
        return _BUNDLED / f"{name_or_file}.toml"
    if str(name_or_file) == path.stem and not path.exists():
        advice = suggestion(path.stem, bundled_scenarios())
        raise InputError(f"{path.stem[:60]!r} is neither a file nor a bundled scenario; {advice}")
    return path


def parse_value(text: str) -> Any:
    """A value from the command line: TOML, where the quotes around text may be left out."""
    if len(text) > MAX_LINE_LENGTH or text.count("[") + text.count("{") > 4 * MAX_NESTING:
        raise InputError(f"the value {text[:40]!r}... is too long")
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return text.strip()


def format_value(value: Any) -> str:
    """The reverse of `parse_value`."""
    value = _plain(value)
    is_bare = isinstance(value, str) and value.isprintable() and parse_value(value) == value
    return value if is_bare else _toml(value)


def describe_changes(changes: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={format_value(value)}" for key, value in changes.items())


def _plain(value: Any) -> Any:
    """Tuples and numpy's numbers, as TOML would give them."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _toml(value: Any) -> str:
    match value:
        case dict():
            return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
        case list():
            return "[" + ", ".join(map(_toml, value)) + "]"
        case str():
            escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in value)
            return f'"{"".join(escaped)}"'
    return str(value).lower()


def _change(data: dict[str, Any], dotted_key: str, value: Any) -> None:
    """A number in the key picks from a list, counting from 1 as error messages do."""
    steps = dotted_key.split(".")
    if len(steps) > MAX_NESTING or not all(steps):
        raise InputError(f"{dotted_key[:60]!r} is not a key; write it like 'bob.clock.frequency'")
    place: Any = data
    for depth, step in enumerate(steps):
        parent = ".".join(steps[:depth])
        key: str | int = step
        if isinstance(place, list):
            if step not in map(str, range(1, len(place) + 1)):
                raise InputError(f"{dotted_key}: {parent} is a list; pick an entry from 1 to {len(place)}")
            key = int(step) - 1
        elif isinstance(place, dict):
            place.setdefault(key, {})
        else:
            raise InputError(f"{dotted_key}: {parent} is a value, and has no keys")
        if depth == len(steps) - 1:
            place[key] = value
        place = place[key]
