"""The flags that bound a search, for `find` and `track`."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from pairlock.common.errors import InputError
from pairlock.common.schema import FieldError
from pairlock.common.units import format_duration, format_ratio, parse_duration_ps, parse_ratio
from pairlock.offline.acquire import DEFAULT_TIMEOUT_S
from pairlock.offline.range_file import with_range_read
from pairlock.sync.settings import Method, Settings

_Command = Callable[..., Any]
_DEFAULTS = Settings()


def _quantity(parse: Callable[[str], float]) -> Callable[[str], float]:
    """A flag's type, for a value with its unit."""

    def convert(text: str) -> float:
        try:
            return parse(text)
        except InputError as error:
            raise click.BadParameter(str(error)) from None

    return convert


def _parse_seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = parse_duration_ps(text) / 1e12
    if math.isnan(seconds) or seconds <= 0:
        raise InputError(f"{text!r} is not a number of seconds above 0")
    return seconds


DURATION = _quantity(parse_duration_ps)

_FLAGS = [
    click.option(
        "--offset",
        "offset_ps",
        type=DURATION,
        metavar="TIME",
        default="0s",
        help="How far B's clock is ahead of A's, roughly, such as 30s, if that is beyond --max-offset.",
    ),
    click.option(
        "--max-offset",
        "max_offset_ps",
        type=DURATION,
        metavar="TIME",
        default=format_duration(_DEFAULTS.max_offset_ps).replace(" ", ""),
        show_default=True,
        help="How far the true offset may be from --offset. A faint link locks sooner within narrow limits.",
    ),
    click.option(
        "--max-frequency",
        type=_quantity(parse_ratio),
        metavar="RATIO",
        default=format_ratio(_DEFAULTS.max_frequency).replace(" ", ""),
        show_default=True,
        help="How far the two clocks' rates may differ, such as 20ppm or 2ppb.",
    ),
    click.option(
        "--range",
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="A table of the predicted length of B's light path, as for a satellite, with columns such as "
        "time_s (on A's clock) and range_km. The two limits then bound only what it leaves unexplained.",
    ),
    click.option(
        "--two-way",
        is_flag=True,
        help="There is a pair source at each site. Also report the clocks' offset free of the light's travel "
        "time, and that time.",
    ),
    click.option(
        "--method",
        type=click.Choice(get_args(Method)),
        default=_DEFAULTS.method,
        show_default=True,
        help="'joint' searches offset and frequency together. 'paper' uses only the method of "
        "Ho et al. (2009), which needs a brighter link.",
    ),
    click.option(
        "--threads",
        type=int,
        metavar="COUNT",
        help="Threads for the search. By default one a core, up to four.",
    ),
    click.option(
        "--timeout",
        "timeout_s",
        type=_quantity(_parse_seconds),
        metavar="SECONDS",
        default=f"{DEFAULT_TIMEOUT_S:g}",
        show_default=True,
        help="Give up if there is no lock after this long.",
    ),
]


def usage_error(error: FieldError) -> click.BadParameter:
    """A refused setting, under the name of its flag."""
    return click.BadParameter(
        error.cause, param_hint=f"'--{error.field.removesuffix('_ps').replace('_', '-')}'"
    )


def search_options(command: _Command) -> _Command:
    """Give a command the flags, and pass it `settings` and `timeout_s`."""

    @functools.wraps(command)
    def with_settings(**arguments: Any) -> Any:
        keys = ("offset_ps", "max_offset_ps", "max_frequency", "method", "threads", "range", "two_way")
        try:
            settings = Settings(**{key: arguments.pop(key) for key in keys})
        except FieldError as error:
            raise usage_error(error) from None
        return command(settings=with_range_read(settings), **arguments)

    decorated: _Command = with_settings
    for flag in reversed(_FLAGS):
        decorated = flag(decorated)
    return decorated
