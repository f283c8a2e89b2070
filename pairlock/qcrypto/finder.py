"""What the two finders share: a lock on two recordings, or on epochs as they appear."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import attrs
import click
import numpy as np

from pairlock.cli.source_options import print_warnings
from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError, NoLockError
from pairlock.offline.acquire import acquire, timed_out
from pairlock.offline.recordings import RecordingPair
from pairlock.qcrypto.epoch_folder import Epoch, EpochFolder, laps_apart
from pairlock.qcrypto.feeder import POLL_S, Feeder
from pairlock.sync.model import ClockModel
from pairlock.sync.results import Locked
from pairlock.sync.search.outcome import Lock, Refusal
from pairlock.sync.settings import SIDES, Settings, Side
from pairlock.sync.synchronizer import Synchronizer
from pairlock.timetags.block import EventBlock
from pairlock.timetags.formats.epochs import EPOCH_PS, LOCAL_EPOCHS
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import Recording
from pairlock.timetags.sources.folders import list_epochs
from pairlock.timetags.sources.reader import naming

# One side's epochs cross the network, so they may lag. A folder that is still for this long has ended.
_STILL_S = 3.0
_GRACE_S = 1.0


@attrs.frozen(kw_only=True)
class FinderOptions:
    options_a: ReadOptions = attrs.Factory(ReadOptions)
    options_b: ReadOptions = attrs.Factory(ReadOptions)
    limits: Settings = attrs.Factory(Settings)
    skip_ps: int = 0
    timeout_s: float


@attrs.frozen(kw_only=True)
class FoundOffset:
    lock: Lock
    offset_ps: int
    """B's time less A's, at the later of the two first events."""
    first_epoch: int | None = None


def lock_on_files(path_a: Path, path_b: Path, options: FinderOptions) -> FoundOffset:
    a, b = Recording(path_a, options.options_a), Recording(path_b, options.options_b)
    pair = RecordingPair(a, b, options.limits)
    origin_ps = max(a.first_ps + pair.shift_ps["a"], b.first_ps + pair.shift_ps["b"]) + options.skip_ps
    blocks_a, blocks_b = pair.blocks("a"), pair.blocks("b")
    if options.skip_ps:
        blocks_a, blocks_b = _from(origin_ps, blocks_a), _from(origin_ps + pair.settings.offset_ps, blocks_b)
    if pair.note:
        click.echo(pair.note, err=True)
    outcome = acquire(pair.settings, blocks_a, blocks_b, options.timeout_s)
    print_warnings(a, b)
    return _found(outcome, origin_ps)


def lock_on_epochs(
    folder_a: Path, folder_b: Path, first: int | None, skip: int, options: FinderOptions
) -> FoundOffset:
    """Search from the first epoch that both sides have, for as long as more arrive."""
    deadline_s = time.monotonic() + options.timeout_s
    origin = _first_shared_epoch(folder_a, folder_b, first, skip, min(_STILL_S, options.timeout_s))
    folders: dict[Side, EpochFolder] = {
        side: EpochFolder(folder, origin, grace_s=_GRACE_S, warn=_warn)
        for side, folder in zip(SIDES, (folder_a, folder_b), strict=True)
    }
    firsts_ps: dict[Side, int] = {}

    def selected_times(side: Side, epoch: Epoch) -> Ints:
        times_ps = epoch.content.times_ps
        if channels := (options.options_a if side == "a" else options.options_b).channels:
            times_ps = times_ps[epoch.content.inputs() & sum(1 << each - 1 for each in channels) > 0]
        if times_ps.size:
            firsts_ps.setdefault(side, epoch.place * EPOCH_PS + int(times_ps[0]))
        return times_ps

    while (outcome := _search(folders, options.limits, selected_times, deadline_s)) is None:
        pass
    if not outcome.locked and time.monotonic() > deadline_s:
        outcome = timed_out(outcome, options.timeout_s)
    return attrs.evolve(_found(outcome, max(firsts_ps.values(), default=0)), first_epoch=origin)


def _search(
    folders: dict[Side, EpochFolder],
    limits: Settings,
    times_of: Callable[[Side, Epoch], Ints],
    deadline_s: float,
) -> Lock | Refusal | None:
    """None if epochs came again after the data had seemed to end."""
    synchronizer = Synchronizer(limits)
    feeder = Feeder(synchronizer, folders, times_of)
    ended: set[Side] = set()

    def has_resumed() -> bool:
        return any(folders[side].has_news for side in ended)

    def gives_up() -> bool:
        return time.monotonic() > deadline_s or has_resumed()

    while not (synchronizer.done or gives_up()):
        for result in feeder.step(gives_up):
            if isinstance(result, Locked):
                return result.lock
        for side in SIDES:
            if feeder.starved_s(side) > _STILL_S and not folders[side].has_news:
                feeder.finish(side)
                ended.add(side)
        if not feeder.has_moved:
            time.sleep(POLL_S)
    return None if has_resumed() and time.monotonic() < deadline_s else synchronizer.refusal()


def _first_shared_epoch(folder_a: Path, folder_b: Path, first: int | None, skip: int, wait_s: float) -> int:
    """By A's numbering. Only the counter's 17 bits are compared."""
    deadline_s = time.monotonic() + wait_s
    while True:
        local_b = {number % LOCAL_EPOCHS for number in _numbers_in(folder_b)}
        shared = [
            number
            for number in _numbers_in(folder_a)
            if number % LOCAL_EPOCHS in local_b and (first is None or laps_apart(first, number) >= 0)
        ]
        if len(shared) > skip:
            return shared[skip]
        if time.monotonic() > deadline_s:
            start = "" if first is None else f" from {first:08x} on"
            raise InputError(f"{folder_a} and {folder_b} have no epoch in common{start}")
        time.sleep(POLL_S)


def _numbers_in(folder: Path) -> list[int]:
    with naming(str(folder)):
        return list(list_epochs(folder))


def _warn(warning: str) -> None:
    click.echo(f"warning: {warning}", err=True)


def _found(outcome: Lock | Refusal, origin_ps: int) -> FoundOffset:
    if not outcome.locked:
        raise NoLockError(f"no lock. {outcome.reason}")
    # A drift fitted to a short stretch says nothing about a time long before it.
    is_inside = outcome.start_ps - origin_ps <= outcome.stop_ps - outcome.start_ps
    line = outcome if is_inside else attrs.evolve(outcome, drift_per_s=0.0)
    return FoundOffset(lock=outcome, offset_ps=ClockModel.from_lock(line).offset_at(origin_ps))


def _from(start_ps: int, blocks: Iterator[EventBlock]) -> Iterator[EventBlock]:
    for block in blocks:
        if block.complete_ps > start_ps:
            skipped = int(np.searchsorted(block.times_ps, start_ps))
            yield EventBlock(
                block.times_ps[skipped:],
                block.detectors[skipped:],
                block.first_index + skipped,
                block.complete_ps,
            )
