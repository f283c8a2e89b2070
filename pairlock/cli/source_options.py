"""The flags that say how to read a recording, for commands that take one and those that take two."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pairlock.timetags.model.read_options import DECIMAL_MARKS, FORMATS, ReadOptions, number_of_letter

if TYPE_CHECKING:
    from pairlock.timetags.recording import Recording

RECORDING = click.Path(allow_dash=True, readable=False, path_type=Path)

_Command = Callable[..., Any]


def _channel(text: str) -> int:
    try:
        return number_of_letter(text) or int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a channel's number or letter") from None


def _channel_list(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(_channel, text.replace(",", " ").split()))
    except click.BadParameter:
        raise click.BadParameter(f"{text!r} is not a list of channel numbers, such as 1,2") from None


_FLAGS: dict[str, dict[str, Any]] = {
    "format": {
        "type": click.Choice(FORMATS),
        "metavar": "NAME",
        "help": f"By default it is recognised by content. One of {', '.join(FORMATS)}.",
    },
    "layout": {
        "metavar": "FIELDS",
        "help": "The fields of a binary record with no header, as numpy types, whose number counts bytes: "
        "channel:u1,time:i8 or time:>f8.",
    },
    "channels": {
        "type": _channel_list,
        "metavar": "LIST",
        "help": "Keep only these inputs, such as 1,2 or H,V.",
    },
    "pps_channel": {
        "type": _channel,
        "metavar": "NUMBER",
        "help": "The input that gets a pulse each second, as from a GPS receiver. These are not photons.",
    },
    "unit": {
        "metavar": "TIME",
        "help": "What the file counts time in, such as ns or 156.25ps, if it does not say.",
    },
    "time_column": {
        "metavar": "COLUMN",
        "help": "The column or array of times: its name, or its number from 1. If each channel has its own, "
        "a list of them, or all.",
    },
    "channel_column": {
        "metavar": "COLUMN",
        "help": "The column or array of channels: its name, its number from 1, or none.",
    },
    "decimal": {"type": click.Choice(list(DECIMAL_MARKS)), "help": "The decimal mark of a text file."},
    "reference_period": {
        "metavar": "TIME",
        "help": "The time between the reference pulses from which an ID Quantique tagger counts.",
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
            # One side's own format or layout stands in for the other kind too.
            replaced = dict.fromkeys(("format", "layout")) if own.keys() & {"format", "layout"} else {}
            arguments[f"options_{side}"] = ReadOptions(**shared | replaced | own)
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
