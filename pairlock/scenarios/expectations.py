"""What must hold after a scenario, and the checks that say whether it did."""

from collections.abc import Iterator, Sequence

import attrs

from pairlock.common.schema import Ratio, key_of, within
from pairlock.common.units import format_duration, format_ratio
from pairlock.scenarios.faults import NAMES, Name
from pairlock.scenarios.measurements import Ending, Measurements
from pairlock.scenarios.transcript import LogLine

_share = within(0, 1)


@attrs.frozen(kw_only=True)
class Expectations:
    """`min_x` and `max_x` bound the measurement `x`. A bound on what could not be measured fails."""

    max_lock_time_ps: int | None = None
    min_locks: int | None = None
    max_locks: int | None = None
    min_holdovers: int | None = None
    max_holdovers: int | None = None
    max_holdover_ps: int | None = None
    max_lock_offset_error_ps: int | None = None
    max_lock_frequency_error: Ratio | None = None
    max_clock_error_ps: int | None = None
    max_peak_clock_error_ps: int | None = None
    max_frequency_error: Ratio | None = None
    min_error_over_sigma: float | None = None
    max_error_over_sigma: float | None = None
    max_alice_delay_error_ps: int | None = None
    max_bob_delay_error_ps: int | None = None
    min_pairs: int | None = None
    max_pairs: int | None = None
    min_pair_share: float | None = attrs.field(default=None, validator=_share)
    max_false_pair_share: float | None = attrs.field(default=None, validator=_share)
    max_missed_in_a_row: int | None = None
    max_doubled_pairs: int | None = 0
    max_unmatched_pairs: int | None = 0
    min_reconnects: int | None = None
    max_reconnects: int | None = None
    max_notice_time_ps: int | None = None
    min_dropped: int | None = None
    max_dropped: int | None = None
    max_log_lines: int | None = None
    min_sessions: int | None = None
    max_sessions: int | None = None
    min_agreed_share: float | None = attrs.field(default=None, validator=_share)
    min_peaks: int | None = None
    max_peaks: int | None = None
    max_wrong_peak_share: float | None = attrs.field(default=None, validator=_share)
    max_clock_offset_error_ps: int | None = None
    max_path_delay_error_ps: int | None = None
    max_offset_hops: int | None = 0
    alice_ends: Ending = "finished"
    bob_ends: Ending = "finished"
    alice_logs: tuple[str, ...] = ()
    bob_logs: tuple[str, ...] = ()
    """Words that must each be in some line of that node's log."""


@attrs.frozen(kw_only=True)
class Check:
    name: str
    expected: str
    measured: str
    passed: bool

    def __str__(self) -> str:
        return f"{self.name}: expected {self.expected}, got {self.measured}"


def check_all(expect: Expectations, measurements: Measurements, log: Sequence[LogLine]) -> Iterator[Check]:
    for field, bound in attrs.asdict(expect).items():
        kind, _, name = field.partition("_")
        if kind in ("min", "max") and bound is not None:
            value = getattr(measurements, name)
            yield Check(
                name=key_of(name),
                expected=f"at {'least' if kind == 'min' else 'most'} {show(name, bound)}",
                measured=show(name, value),
                passed=value is not None and bool(value >= bound if kind == "min" else value <= bound),
            )
    for node in NAMES:
        name = f"{node}_ends"
        wanted, ending = getattr(expect, name), getattr(measurements, name)
        yield Check(name=name, expected=wanted, measured=ending, passed=ending == wanted)
        for words in getattr(expect, f"{node}_logs"):
            yield _check_log(node, words, log)


def show(name: str, value: float | str | None) -> str:
    """A measurement, in the unit that suits it."""
    if value is None:
        return "none"
    if isinstance(value, str):
        return value
    if name.endswith("_ps"):
        return format_duration(value)
    if name.endswith("frequency_error"):
        return format_ratio(value)
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _check_log(node: Name, words: str, log: Sequence[LogLine]) -> Check:
    count = sum(line.node == node and words.casefold() in line.text.casefold() for line in log)
    return Check(name=f"{node}_logs", expected=repr(words), measured=f"{count} such lines", passed=count > 0)
