"""What `scenario` and `simulate` both take."""

from collections.abc import Iterable
from typing import Any

import click

from pairlock.scenarios.loading import parse_value
from pairlock.scenarios.runner import DEFAULT_SEED


def split_assignments(assignments: Iterable[str]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for assignment in assignments:
        key, equals, text = map(str.strip, assignment.partition("="))
        if not (key and equals and text):
            raise click.BadParameter(
                f"{assignment[:60]!r} is not a key and a value, like light.pairs_per_s=500"
            )
        if key in texts:
            raise click.BadParameter(f"{key} is given twice")
        texts[key] = text
    return texts


def _parse_changes(_context: click.Context, _option: click.Parameter, given: Iterable[str]) -> dict[str, Any]:
    return {key: parse_value(text) for key, text in split_assignments(given).items()}


seed_option = click.option(
    "--seed",
    type=click.IntRange(0),
    metavar="N",
    help=f"Fixes all that is random.  [default: {DEFAULT_SEED}]",
)
set_option = click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_parse_changes,
    help="Change a key of the file, as in bob.clock.frequency=50ppm. May be repeated.",
)
