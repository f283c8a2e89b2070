"""What the three programs' command lines have in common."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)

Command = Callable[..., Any]


def number_up_to(highest: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 <= float(text) <= highest:
            raise click.BadParameter(f"{text} is not from 0 to {highest:g}")
        return float(text)

    return number


def timeout_option(default_s: float, meaning: str) -> Callable[[Command], Command]:
    return click.option(
        "--timeout",
        "timeout_s",
        type=number_up_to(86400),
        default=default_s,
        metavar="SECONDS",
        show_default=True,
        help=meaning,
    )


def hex_epoch(text: str, base: int = 16) -> int:
    try:
        number = int(text, 16 if text.lower().startswith("0x") else base)
    except ValueError:
        number = -1
    if not 0 <= number < 2**32:
        raise click.BadParameter(f"{text!r} is not an epoch such as 0xc797022f")
    return number


def epoch_with_prefix(text: str) -> int:
    """As qcrypto's own programs read one: decimal, unless it begins with 0x."""
    return hex_epoch(text, base=10)


def ignoring(*, values: Iterable[str], switches: Iterable[str] = ()) -> Callable[[Command], Command]:
    """Accept the other tool's tuning flags, each given as its spellings with spaces between."""

    def decorate(command: Command) -> Command:
        flags = [(names, False) for names in values] + [(names, True) for names in switches]
        for number, (names, is_switch) in enumerate(flags):
            declare = click.option(
                *names.split(), f"ignored_{number}", count=is_switch, hidden=True, expose_value=False
            )
            command = declare(command)
        return command

    return decorate
