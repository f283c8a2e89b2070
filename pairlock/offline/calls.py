"""`pairlock.find` and `pairlock.track`: two sides' times or files in, the answer out."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Real
from os import PathLike
from typing import Any, Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pairlock.common.errors import InputError
from pairlock.common.units import format_duration
from pairlock.offline.acquire import DEFAULT_TIMEOUT_S
from pairlock.offline.arrays import ArrayRecording
from pairlock.offline.find import find_lock
from pairlock.offline.range_file import with_range_read
from pairlock.offline.recordings import RecordingPair
from pairlock.offline.track import MAX_DELAY_PS, TrackRun, for_recordings
from pairlock.runfolder import layout
from pairlock.runfolder.records import pair_records
from pairlock.sync.range_table import RangeTable
from pairlock.sync.results import ClockRow, Dropped
from pairlock.sync.search.outcome import LinkPeak, Lock, Refusal
from pairlock.sync.settings import SIDES, Method, Settings, Side
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import Recording, open_recording

Times = ArrayLike | str | PathLike[str]
"""Click times in picoseconds, or the path of a recording in any format that pairlock reads."""

_DEFAULTS = Settings()


@attrs.frozen(kw_only=True, eq=False)
class Tracking:
    """All that `track` found."""

    pairs: NDArray[np.void] = attrs.field(repr=lambda pairs: f"<{len(pairs)}>")
    """The columns of a pair file, in time order. Indices count the entries of your own arrays."""
    clock: NDArray[np.void] = attrs.field(repr=lambda rows: f"<{len(rows)}>")
    """The columns of clock.csv and rates.csv."""
    peaks: tuple[LinkPeak, ...]
    """As last seen, with the detectors' delays taken out."""
    delays_ps: Mapping[Side, Mapping[int, int]]
    """Of each side's detectors, as far as they could be learned."""
    dropped: Mapping[Side, int]
    """Clicks that left the buffer during a long search, and so had no chance to be paired."""
    warnings: tuple[str, ...]
    locked: Literal[True] = attrs.field(default=True, init=False, repr=False)


def find(
    times_a_ps: Times,
    times_b_ps: Times,
    *,
    offset_ps: int = _DEFAULTS.offset_ps,
    max_offset_ps: int = _DEFAULTS.max_offset_ps,
    max_frequency: float = _DEFAULTS.max_frequency,
    method: Method = _DEFAULTS.method,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    threads: int | None = None,
    two_way: bool = False,
    range: str | PathLike[str] | RangeTable | None = None,
    detectors_a: ArrayLike | None = None,
    detectors_b: ArrayLike | None = None,
    markers_a_ps: ArrayLike | None = None,
    markers_b_ps: ArrayLike | None = None,
    options_a: ReadOptions | None = None,
    options_b: ReadOptions | None = None,
) -> Lock | Refusal:
    """Find how two clocks relate, from the click times that each recorded, in picoseconds, or from two files.

    Check the answer's `locked`. A `Lock` says that t_b = t_a + offset_ps + frequency * (t_a - t_ref_ps);
    a `Refusal` has a `reason`. The times may be unsorted, and may be floats if those are fine enough.
    `offset_ps` is a rough value of B's reading less A's, for clocks further apart than `max_offset_ps`.
    `range` is the predicted length of B's path, and the markers are the times of a pulse per second.
    `options_a` and `options_b` say how to read a file, where its content does not.
    """
    settings = _settings(offset_ps, max_offset_ps, max_frequency, method, threads, two_way, range, timeout_s)
    given = (
        (times_a_ps, detectors_a, markers_a_ps, options_a),
        (times_b_ps, detectors_b, markers_b_ps, options_b),
    )
    with _opened(given, settings) as (pair, notes):
        outcome = find_lock(pair, timeout_s)
    _warn(*notes, *(outcome.warnings if outcome.locked else ()))
    return outcome


def track(
    times_a_ps: Times,
    times_b_ps: Times,
    detectors_a: ArrayLike | None = None,
    detectors_b: ArrayLike | None = None,
    *,
    offset_ps: int = _DEFAULTS.offset_ps,
    max_offset_ps: int = _DEFAULTS.max_offset_ps,
    max_frequency: float = _DEFAULTS.max_frequency,
    method: Method = _DEFAULTS.method,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    threads: int | None = None,
    two_way: bool = False,
    range: str | PathLike[str] | RangeTable | None = None,
    markers_a_ps: ArrayLike | None = None,
    markers_b_ps: ArrayLike | None = None,
    options_a: ReadOptions | None = None,
    options_b: ReadOptions | None = None,
    window_ps: int | None = None,
    lag_ps: int | None = None,
    delays_a_ps: Mapping[int, int] | None = None,
    delays_b_ps: Mapping[int, int] | None = None,
) -> Tracking | Refusal:
    """Lock as `find` does, follow the clocks to the end of the data, and return the pairs. Writes no files.

    Check the answer's `locked`. With a detector's number for each click, the detectors' delays are learned
    and taken out. `window_ps` fixes the coincidence window, which otherwise follows the measured peak.
    """
    settings = _settings(offset_ps, max_offset_ps, max_frequency, method, threads, two_way, range, timeout_s)
    settings = for_recordings(settings, _whole(window_ps), _whole(lag_ps))
    delays_ps: dict[Side, dict[int, int]] = {"a": _delays(delays_a_ps, "a"), "b": _delays(delays_b_ps, "b")}
    given = (
        (times_a_ps, detectors_a, markers_a_ps, options_a),
        (times_b_ps, detectors_b, markers_b_ps, options_b),
    )
    parts, rows, dropped = [], [], dict.fromkeys(SIDES, 0)
    with _opened(given, settings) as (pair, notes):
        for side in SIDES:
            if delays_ps[side] and not pair.has_detectors(side):
                raise InputError(f"delays_{side}_ps needs detectors_{side}, to know which clicks to move")
        run = TrackRun(pair, delays_ps=delays_ps, timeout_s=timeout_s)
        for result in run:
            if isinstance(result, np.ndarray):
                parts.append(result)
            elif isinstance(result, ClockRow):
                rows.append(result)
            elif isinstance(result, Dropped):
                dropped[result.side] += result.count
    if run.refusal:
        _warn(*notes)
        return run.refusal
    if lost := sum(dropped.values()):
        notes.append(f"{lost} clicks left the buffer while there was no lock, and are unpaired")
    _warn(*notes, *run.warnings)
    learned_ps = run.delays.details()["delays_ps"]
    return Tracking(
        pairs=_pairs(parts, pair),
        clock=_clock(rows, two_way),
        peaks=run.peaks,
        delays_ps={side: learned_ps.get(side, {}) if pair.has_detectors(side) else {} for side in SIDES},
        dropped=dropped,
        warnings=(*notes, *run.warnings),
    )


def _settings(
    offset_ps: int,
    max_offset_ps: int,
    max_frequency: float,
    method: Method,
    threads: int | None,
    two_way: bool,
    table: str | PathLike[str] | RangeTable | None,
    timeout_s: float,
) -> Settings:
    if not (isinstance(timeout_s, Real) and timeout_s > 0):
        raise InputError(f"timeout_s must be above 0, not {timeout_s!r}")
    return with_range_read(
        Settings(
            offset_ps=_whole(offset_ps),
            max_offset_ps=_whole(max_offset_ps),
            max_frequency=max_frequency,
            method=method,
            threads=threads,
            two_way=two_way,
            range=table,
        )
    )


def _whole(value: Any) -> Any:
    """5e9 is how a notebook writes 5 000 000 000."""
    return round(value) if isinstance(value, float | np.floating) and np.isfinite(value) else value


def _delays(given: Mapping[int, int] | None, side: Side) -> dict[int, int]:
    delays_ps: dict[int, int] = {}
    for detector, delay_ps in (given or {}).items():
        if not (detector in range(256) and isinstance(delay_ps, Real) and abs(delay_ps) <= MAX_DELAY_PS):
            raise InputError(
                f"delays_{side}_ps must give detectors from 0 to 255 delays within "
                f"{format_duration(MAX_DELAY_PS)}, in picoseconds, not {detector!r}: {delay_ps!r}"
            )
        delays_ps[int(detector)] = round(delay_ps)
    return delays_ps


_Given = tuple[Times, ArrayLike | None, ArrayLike | None, ReadOptions | None]


@contextmanager
def _opened(given: tuple[_Given, _Given], settings: Settings) -> Iterator[tuple[RecordingPair, list[str]]]:
    """The two sides, and a list that ends up holding what there is to say about reading them."""
    with ExitStack() as stack:
        a, b = (_open(side, *each, stack) for side, each in zip(SIDES, given, strict=True))
        pair = RecordingPair(a, b, settings, offset_flag=False)
        notes = [pair.note] if pair.note else []
        yield pair, notes
        notes += [note for each in (a, b) if isinstance(each, Recording) for note in each.take_warnings()]


def _open(
    side: Side,
    times: Times,
    detectors: ArrayLike | None,
    markers_ps: ArrayLike | None,
    options: ReadOptions | None,
    stack: ExitStack,
) -> Recording | ArrayRecording:
    if not isinstance(times, str | PathLike):
        if options is not None:
            raise InputError(f"options_{side} says how to read a file, but times_{side}_ps is an array")
        return ArrayRecording(side, times, detectors, markers_ps)
    if detectors is not None or markers_ps is not None:
        raise InputError(
            f"times_{side}_ps is a file, which brings its own detectors and markers; "
            f"select them with options_{side}=ReadOptions(channels=..., pps_channel=...)"
        )
    recording = open_recording(times, options)
    stack.callback(recording.close)
    return recording


def _warn(*sentences: str) -> None:
    for sentence in dict.fromkeys(sentences):
        warnings.warn(sentence, stacklevel=3)


def _pairs(parts: list[NDArray[np.void]], pair: RecordingPair) -> NDArray[np.void]:
    nothing = pair_records(
        index_a=(), index_b=(), t_a_ps=(), t_b_ps=(), residual_ps=(), detector_a=(), detector_b=()
    )
    records = np.concatenate([nothing, *parts])
    columns = {name: records[name] for name in records.dtype.names or () if name != "session"}
    for side in SIDES:
        if isinstance(recording := pair.recordings[side], ArrayRecording):
            columns[f"index_{side}"] = recording.as_given(columns[f"index_{side}"])
        if not pair.has_detectors(side):
            del columns[f"detector_{side}"]
    return _table(columns)


def _clock(rows: list[ClockRow], two_way: bool) -> NDArray[np.void]:
    columns = {
        name: np.array([getattr(row, name) for row in rows], kinds[name])
        for kinds in (layout.CLOCK_COLUMNS, layout.RATE_COLUMNS)
        for name in kinds.names or ()
    }
    for name in layout.TWO_WAY_CLOCK_COLUMNS.names or () if two_way else ():
        if name not in columns:
            kind = layout.TWO_WAY_CLOCK_COLUMNS[name]
            unknown = np.nan if kind.kind == "f" else 0
            columns[name] = np.array([getattr(row.two_way, name, unknown) for row in rows], kind)
    return _table(columns)


def _table(columns: Mapping[str, NDArray[Any]]) -> NDArray[np.void]:
    table = np.empty(len(columns["t_a_ps"]), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        table[name] = column
    return table
