"""Run the synchronizer through two recordings, from end to end."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.offline.acquire import timed_out
from pairlock.offline.delays import CorrectedReplay, DetectedPairs
from pairlock.offline.find import merge_warnings
from pairlock.offline.recordings import RecordingPair
from pairlock.offline.singles import SinglesLog
from pairlock.runfolder.records import PairRecords, pair_records
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.model import ClockModel
from pairlock.sync.replay import replay
from pairlock.sync.results import ClockRow, Dropped, Locked, Searched, StateChanged
from pairlock.sync.search.outcome import LinkPeak, Refusal
from pairlock.sync.settings import Settings, Side
from pairlock.sync.states import State
from pairlock.sync.synchronizer import Synchronizer
from pairlock.timetags.block import EventBlock

DEFAULT_LAG_PS = 20 * PS_PER_S
MAX_DELAY_PS = 10**9

_LOOK_INTERVAL_PS = 2 * PS_PER_S
_MAX_WARNINGS = 100

Report = StateChanged | Searched | Locked | ClockRow | Dropped


def for_recordings(settings: Settings, window_ps: int | None, lag_ps: int | None) -> Settings:
    """Nobody waits for a recording's pairs, so by default far more of the later data smooths the clock."""
    lag_ps = DEFAULT_LAG_PS if lag_ps is None else lag_ps
    buffer_ps = max(settings.buffer_ps, 3 * lag_ps)
    return attrs.evolve(settings, window_ps=window_ps, lag_ps=lag_ps, buffer_ps=buffer_ps)


class TrackRun:
    """Iterate over it once. Its attributes then sum the run up."""

    def __init__(
        self,
        pair: RecordingPair,
        *,
        delays_ps: Mapping[Side, Mapping[int, int]],
        timeout_s: float,
        watch: Callable[[Side, Iterable[EventBlock]], Iterable[EventBlock]] = lambda _, blocks: blocks,
    ) -> None:
        """`timeout_s` bounds the search for the first lock. `watch` may look at each side's blocks."""
        self._pair, self._timeout_s = pair, timeout_s
        self.delays = CorrectedReplay(
            lambda side: watch(side, pair.blocks(side)), delays_ps, can_reread=pair.can_reread
        )
        self.refusal: Refusal | None = None
        """Set if there never was a lock."""
        self.peaks: tuple[LinkPeak, ...] = ()
        """The latest that were followed."""
        self.peaks_at_ps = 0
        self._warnings: dict[str, None] = {}
        self._deadline_s = time.monotonic() + timeout_s
        self._has_locked = False

    @property
    def warnings(self) -> tuple[str, ...]:
        return merge_warnings(self._warnings, self.delays.warnings)

    def __iter__(self) -> Iterator[Report | PairRecords]:
        looked_ps = row_ps = None
        for result in self.delays.results(self._start, partial(replay, give_up=self._is_late)):
            if isinstance(result, DetectedPairs):
                yield _records(result)
                continue
            if isinstance(result, Locked):
                self._has_locked, self.peaks, self.peaks_at_ps = True, result.peaks, result.lock.t_ref_ps
            elif isinstance(result, ClockRow) and result.state is State.TRACK:
                row_ps = result.t_a_ps
                if looked_ps is None or row_ps - looked_ps >= _LOOK_INTERVAL_PS:
                    self._look(looked_ps := row_ps)
            yield result
        if self._has_locked:
            self._look(row_ps or self.peaks_at_ps)
            return
        refusal = self._pair.advised(self.delays.synchronizer.refusal())
        self.refusal = timed_out(refusal, self._timeout_s) if self._is_late() else refusal

    def _start(self, warm_start: ClockModel | None) -> Synchronizer:
        self._has_locked |= warm_start is not None
        return Synchronizer(self._pair.settings, warm_start=warm_start)

    def _is_late(self) -> bool:
        if time.monotonic() <= self._deadline_s or self._has_locked:
            return False
        # The first results are held back while the delays are learned.
        return self.delays.synchronizer.model is None

    def _look(self, t_a_ps: int) -> None:
        statistics = self.delays.synchronizer.statistics()
        if statistics.peaks:
            self.peaks, self.peaks_at_ps = statistics.peaks, t_a_ps
        if statistics.state is State.TRACK and len(self._warnings) < _MAX_WARNINGS:
            self._warnings |= dict.fromkeys(statistics.warnings)


def track_into(
    writer: RunWriter,
    pair: RecordingPair,
    *,
    delays_ps: Mapping[Side, Mapping[int, int]],
    timeout_s: float,
    observe: Callable[[Report], None] = lambda _: None,
) -> TrackRun:
    singles = SinglesLog(writer.write_singles)
    run = TrackRun(pair, delays_ps=delays_ps, timeout_s=timeout_s, watch=singles.watch)
    writer.note(shift_ps=pair.shift_ps, starts_aligned=pair.note is not None)
    written_peaks = run.peaks
    try:
        for result in run:
            if isinstance(result, Report):
                writer.write(result)
                observe(result)
            else:
                writer.write_pairs(result)
            if run.peaks is not written_peaks:
                writer.write_peaks(run.peaks_at_ps, written_peaks := run.peaks)
    finally:
        statistics = run.delays.synchronizer.statistics()
        writer.set_totals(events_a=statistics.events_a, events_b=statistics.events_b)
    singles.finish()
    if run.refusal:
        writer.write(run.refusal)
        return run
    writer.write_peaks(run.peaks_at_ps, run.peaks)
    writer.note(
        peak_fwhm_ps=statistics.peak_fwhm_ps,
        window_ps=statistics.window_ps,
        warnings=run.warnings,
        **run.delays.details(),
    )
    return run


def _records(detected: DetectedPairs) -> PairRecords:
    pairs = detected.pairs
    return pair_records(
        index_a=pairs.index_a,
        index_b=pairs.index_b,
        t_a_ps=pairs.t_a_ps,
        t_b_ps=pairs.t_b_ps,
        residual_ps=pairs.residual_ps,
        peak_ps=pairs.peak_ps,
        detector_a=detected.detector_a,
        detector_b=detected.detector_b,
    )
