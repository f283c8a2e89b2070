"""What a user may tell the synchronizer: physical limits, never tuning."""

from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, Self, get_args

import attrs

from pairlock.common.schema import FieldError, Ratio, within
from pairlock.common.units import MAX_TIME_PS, PS_PER_S, PS_PER_UNIT, format_duration
from pairlock.sync.range_table import RangeTable

Side = Literal["a", "b"]
Method = Literal["joint", "paper"]

SIDES: tuple[Side, Side] = ("a", "b")

# Proving that pairs have vanished takes the time of 20, and what settles before that verdict is delivered.
_PAIRS_IN_A_LAG = 40
_LONGEST_UNSET_LAG_PS = 30 * PS_PER_S


class _Unset(int):
    """A default that may give way to what the link needs, as a value that the user chose may not."""


def _whole(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
    if not (value is field.default or isinstance(value, Integral)) or isinstance(value, bool):
        raise FieldError(field.name, f"must be an integer, not {value!r}")


def _number(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise FieldError(field.name, f"must be a number such as 20e-6, not {value!r}")


def _path_or_table(value: Any) -> Path | RangeTable | None:
    if value is None or isinstance(value, RangeTable):
        return value
    try:
        return Path(value)
    except TypeError:
        raise FieldError("range", f"must be a path or a RangeTable, not {type(value).__name__}") from None


@attrs.frozen(kw_only=True)
class Settings:
    offset_ps: int = attrs.field(default=0, validator=[_whole, within(-MAX_TIME_PS, MAX_TIME_PS)])
    """Where to centre the search: B's reading less A's, roughly, when the data starts."""
    max_offset_ps: int = attrs.field(default=PS_PER_S // 2, validator=[_whole, within(0, PS_PER_UNIT["h"])])
    max_frequency: Ratio = attrs.field(default=250e-6, validator=[_number, within(0, 0.01)])
    method: Method = "joint"
    """With "paper", only the single correlation is tried."""
    threads: int | None = attrs.field(default=None, validator=[_whole, within(1, 1024)])
    """Threads for a search. By default one a core, up to four."""
    window_ps: int | None = attrs.field(default=None, validator=[_whole, within(1, 10 * PS_PER_UNIT["us"])])
    """Full width of the coincidence window. By default it follows the measured peak."""
    lag_ps: int = attrs.field(
        default=_Unset(PS_PER_S), validator=[_whole, within(PS_PER_S // 50, 60 * PS_PER_S)]
    )
    """The longest that pairs and clock rows wait for later data to smooth them. See `suited_to`."""
    buffer_ps: int = attrs.field(
        default=60 * PS_PER_S, validator=[_whole, within(PS_PER_S, PS_PER_UNIT["d"])]
    )
    """Data kept on each side while it cannot be paired yet."""
    buffer_events: int = attrs.field(default=_Unset(48_000_000), validator=[_whole, within(10_000, 10**10)])
    """The same limit as a count, at 8 bytes an event."""
    two_way: bool = attrs.field(default=False, converter=bool)
    """There is a source at each site: report the clocks' offset free of the path, and the path's delay."""
    range: Path | RangeTable | None = attrs.field(default=None, converter=_path_or_table)
    """The predicted length of B's path. The two limits then bound only what it leaves unexplained."""

    def suited_to(self, pairs_per_s: float) -> Self:
        """Unless the lag was set, a link with few pairs gets one that holds enough of them."""
        if not isinstance(self.lag_ps, _Unset):
            return self
        wanted_ps = round(_PAIRS_IN_A_LAG / max(pairs_per_s, 1e-3) * PS_PER_S)
        lag_ps = max(self.lag_ps, min(wanted_ps, _LONGEST_UNSET_LAG_PS, self.buffer_ps // 2))
        return attrs.evolve(self, lag_ps=int(lag_ps))

    def events_while_searching(self, other_sides_events: int) -> int:
        """Unless the limit was set, both sides share it until there is a lock, so the search has room."""
        if not isinstance(self.buffer_events, _Unset):
            return self.buffer_events
        return max(self.buffer_events - other_sides_events, self.buffer_events // 2)

    def __attrs_post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise FieldError("method", f"must be 'joint' or 'paper', not {self.method!r}")
        if self.buffer_ps < 2 * self.lag_ps:
            raise FieldError("buffer_ps", f"must be at least twice the lag of {format_duration(self.lag_ps)}")
        if self.two_way and self.range:
            raise FieldError("range", "describes one path to B, and cannot be used on a two-way link")
