"""The flags that say how to read a recording, for commands that take one and those that take two."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pairlock.timetags.model.read_options import DECIMAL_MARKS, FORMATS, ReadOptions

if TYPE_CHECKING:
    from pairlock.timetags.recording import Recording

RECORDING = click.Path(allow_dash=True, readable=False, path_type=Path)

_Command = Callable[..., Any]


def _channel_list(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(number) for number in text.replace(",", " ").split())
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of channel numbers, such as 1,2") from None


_FLAGS: dict[str, dict[str, Any]] = {
    "format": {
        "type": click.Choice(FORMATS),
        "metavar": "NAME",
        "help": f"By default it is recognised by content. One of {', '.join(FORMATS)}.",
    },
    "channels": {"type": _channel_list, "metavar": "LIST", "help": "Keep only these inputs, such as 1,2."},
    "unit": {"metavar": "TIME", "help": "One tick, such as ns or 156.25ps, if the file does not say."},
    "time_column": {"metavar": "COLUMN", "help": "Name, or number from 1, in a table."},
    "channel_column": {"metavar": "COLUMN", "help": "Name, or number from 1, in a table."},
    "decimal": {"type": click.Choice(list(DECIMAL_MARKS)), "help": "The decimal mark of a text file."},
    "reference_period": {"metavar": "TIME", "help": "Between an ID Quantique tagger's reference pulses."},
    "pps_channel": {
        "type": int,
        "metavar": "NUMBER",
        "help": "The input that gets a pulse each second, as from a GPS receiver. Its clicks are no photons.",
    },
}


def _flag(key: str, **changes: Any) -> Callable[[_Command], _Command]:
    settings = _FLAGS[key.removesuffix("_a").removesuffix("_b")] | changes
    return click.option(f"--{key.replace('_', '-')}", key, **settings)


def one_source(command: _Command) -> _Command:
    """Give a command the flags, and pass it `options`."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> Any:
        options = ReadOptions(**{key: arguments.pop(key) for key in _FLAGS})
        return command(options=options, **arguments)

    decorated: _Command = with_options
    for key in reversed(_FLAGS):
        decorated = _flag(key)(decorated)
    return decorated


def two_sources(command: _Command) -> _Command:
    """Give a command each flag for both sides, for A and for B, and pass it `options_a` and `options_b`."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> Any:
        shared = {key: arguments.pop(key) for key in _FLAGS}
        for side in "ab":
            own = {key: value for key in _FLAGS if (value := arguments.pop(f"{key}_{side}")) is not None}
            arguments[f"options_{side}"] = ReadOptions(**shared | own)
        return command(**arguments)

    decorated: _Command = with_options
    for key in reversed(_FLAGS):
        for side in "ba":
            hint = f"For {side.upper()} alone. Each flag about reading has such a form."
            decorated = _flag(f"{key}_{side}", help=hint, hidden=key != "channels")(decorated)
        decorated = _flag(key)(decorated)
    return decorated


def print_warnings(*recordings: "Recording") -> None:
    # One file may be both A and B, and needs saying only once.
    for warning in dict.fromkeys(warning for one in recordings for warning in one.take_warnings()):
        click.echo(f"warning: {warning}", err=True)
