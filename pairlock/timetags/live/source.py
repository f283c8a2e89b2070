"""Any source, live or recorded, as an async iterator of blocks."""

import os
import stat
import sys
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Iterable
from contextlib import aclosing, asynccontextmanager
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np
import trio
from numpy.typing import ArrayLike, NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.platform.pipes import is_windows_pipe
from pairlock.timetags.block import NO_MARKERS, EventBlock
from pairlock.timetags.formats.arrays import ArrayReader
from pairlock.timetags.formats.decoder import Context
from pairlock.timetags.live import feeds
from pairlock.timetags.model.channels import Channels
from pairlock.timetags.model.records import MARKER, NO_RECORDS, Records
from pairlock.timetags.model.reports import CounterRestarted, SourceItem, TaggerAbsent, TaggerBack
from pairlock.timetags.model.tally import Counts, Tally
from pairlock.timetags.options import STANDARD_INPUT, ReadOptions, SourceSpec
from pairlock.timetags.ordering.sequencer import Sequencer
from pairlock.timetags.ordering.timeline import Pace
from pairlock.timetags.recording import Recording, open_recording
from pairlock.timetags.sources.reader import Reader, close_account, naming

__all__ = ["CounterRestarted", "EventSource", "TaggerAbsent", "TaggerBack", "open_arrays", "open_source"]

Batch = ArrayLike | tuple[ArrayLike, ArrayLike] | EventBlock
"""Times, or times and their channels."""

_T = TypeVar("_T")
_Items = AsyncGenerator[SourceItem, None]


@attrs.frozen(kw_only=True)
class EventSource:
    """Use `async for` to take its blocks, which lie on one time line."""

    name: str
    can_wait: bool
    """It is on disk, and loses nothing if it is read slowly."""
    counts: Counts
    take_warnings: Callable[[], list[str]]
    assumptions: Callable[[], tuple[str, ...]] = tuple
    """What has been assumed and not read, such as the unit."""
    recording: Recording | None = None
    """Set if it is a finished recording, and so not live."""
    _blocks: AsyncIterator[EventBlock]
    _items: AsyncIterator[SourceItem] | None = None

    def __aiter__(self) -> AsyncIterator[EventBlock]:
        return self._blocks

    def with_reports(self) -> AsyncIterator[SourceItem]:
        """In place of plain iteration, for a consumer that starts over when the tagger's counter does."""
        return self._items or self._blocks


@asynccontextmanager
async def open_source(spec: SourceSpec) -> AsyncIterator[EventSource]:
    """Leaving the block closes the source, and stops its command if it has one."""
    path = None if spec.path is None or is_windows_pipe(spec.path) else spec.path
    with naming(spec.describe()):
        is_on_disk = path is not None and ((spec.follow and not path.exists()) or _is_on_disk(path))
    if path is not None and is_on_disk and not spec.follow:
        recording = await trio.to_thread.run_sync(open_recording, path, spec)
        try:
            async with aclosing(_in_thread(recording, abandon=False)) as blocks:
                yield EventSource(
                    name=recording.name,
                    can_wait=True,
                    counts=recording.counts,
                    take_warnings=recording.take_warnings,
                    assumptions=lambda: recording.assumptions,
                    recording=recording,
                    blocks=blocks,
                )
        finally:
            recording.close()
        return
    tally = Tally(spec.describe())
    async with _live_source(partial(_read_feed, spec, tally), tally, can_wait=is_on_disk) as source:
        yield source


@asynccontextmanager
async def open_arrays(
    batches: Iterable[Batch] | AsyncIterable[Batch], options: ReadOptions | None = None
) -> AsyncIterator[EventSource]:
    """Events from a vendor's library. Integer times are picoseconds unless `options` gives a unit.

    A plain iterator may block, since it is pulled in a worker thread.
    """
    tally = Tally("the iterator")
    read = partial(_read_arrays, batches, options or ReadOptions(), tally)
    async with _live_source(read, tally, can_wait=False) as source:
        yield source


@asynccontextmanager
async def _live_source(
    read: Callable[[Pace], _Items], tally: Tally, *, can_wait: bool
) -> AsyncIterator[EventSource]:
    # A growing file may be read long after it was written, so the host's clock says nothing about it.
    pace = Pace(live=True, now_s=None if can_wait else trio.current_time)
    async with (
        aclosing(_blocks_alone(read(pace), tally)) as blocks,
        aclosing(read(attrs.evolve(pace, begins_afresh=True))) as items,
    ):
        yield EventSource(
            name=tally.name,
            can_wait=can_wait,
            counts=tally.counts,
            take_warnings=tally.take_warnings,
            assumptions=lambda: tuple(tally.assumptions),
            blocks=blocks,
            items=items,
        )


async def _blocks_alone(items: _Items, tally: Tally) -> AsyncGenerator[EventBlock, None]:
    async with aclosing(items):
        async for item in items:
            if isinstance(item, EventBlock):
                yield item
            elif isinstance(item, TaggerAbsent):
                tally.warn(f"{item.cause}; trying again")


def _is_on_disk(path: Path) -> bool:
    mode = os.fstat(sys.stdin.fileno()).st_mode if path == STANDARD_INPUT else path.stat().st_mode
    return stat.S_ISREG(mode) or stat.S_ISDIR(mode)


def _open_feed(spec: SourceSpec, tally: Tally, pace: Pace) -> feeds.Feed:
    if spec.command is not None:
        # Only a consumer that takes reports can tell anyone that it is still waiting.
        return feeds.read_command(spec.command, tally, follow=spec.follow, gives_up=not pace.begins_afresh)
    if spec.tcp is not None:
        return feeds.read_tcp(spec.tcp, tally, follow=spec.follow)
    assert spec.path is not None
    if spec.path == STANDARD_INPUT:
        return feeds.read_pipe(sys.stdin.fileno())
    return feeds.read_path(spec.path, tally, follow=spec.follow)


async def _read_feed(spec: SourceSpec, tally: Tally, pace: Pace) -> _Items:
    reader = Reader(spec, tally, pace)
    absence: TaggerAbsent | None = None
    with naming(tally.name):
        async with (
            aclosing(_open_feed(spec, tally, pace)) as feed,
            aclosing(_decode(feed, reader, tally)) as items,
        ):
            async for item in items:
                if isinstance(item, TaggerAbsent):
                    if item == absence:
                        continue
                    absence = item
                elif absence:
                    absence = None
                    yield TaggerBack()
                yield item
        close_account(tally, spec)


async def _decode(feed: feeds.Feed, reader: Reader, tally: Tally) -> _Items:
    last_words = ""
    async for data in feed:
        if isinstance(data, TaggerAbsent):
            yield data
        elif data is not None:
            for item in reader.feed(data):
                yield item
        else:
            try:
                for item in reader.end_part():
                    yield item
            except InputError as error:
                # What a dying writer left behind is no reason to give up on the next one.
                if str(error) != last_words:
                    tally.warn(f"its last output was passed over: {error}")
                last_words = str(error)
    for item in reader.finish():
        yield item


async def _in_thread(items: Iterable[_T], *, abandon: bool) -> AsyncGenerator[_T, None]:
    iterator = iter(items)

    def take_one() -> list[_T]:
        for item in iterator:
            return [item]
        return []

    while taken := await trio.to_thread.run_sync(take_one, abandon_on_cancel=abandon):
        yield taken[0]


async def _each(items: AsyncIterable[_T]) -> AsyncGenerator[_T, None]:
    async for item in items:
        await trio.lowlevel.checkpoint()
        yield item


async def _read_arrays(
    batches: Iterable[Batch] | AsyncIterable[Batch], options: ReadOptions, tally: Tally, pace: Pace
) -> _Items:
    context = Context(options, Channels(options, tally), tally, is_endless=pace.begins_afresh)
    reader = sequencer = None
    pulled = _each(batches) if isinstance(batches, AsyncIterable) else _in_thread(batches, abandon=True)
    async with aclosing(pulled):
        async for batch in pulled:
            with naming(tally.name):
                times, channels = _arrays_of(batch)
                markers_ps = batch.markers_ps if isinstance(batch, EventBlock) else NO_MARKERS
                if not times.size and not (markers_ps.size and reader):
                    continue
                if reader is None or sequencer is None:
                    is_ps = options.unit is None and times.dtype.kind in "iu"
                    reader = ArrayReader(context, times, Fraction(1) if is_ps else None)
                    sequencer = Sequencer(reader.scale.wrap_period_ps, tally, pace)
                blocks = list(sequencer.push(_with_markers(reader.records(times, channels), markers_ps)))
            for block in blocks:
                yield block
    tally.ended = True
    for block in sequencer.push(NO_RECORDS, final=True) if sequencer else ():
        yield block


def _with_markers(records: Records, markers_ps: Ints) -> Records:
    if not markers_ps.size:
        return records
    at = np.searchsorted(records.times_ps, markers_ps)
    return Records(np.insert(records.times_ps, at, markers_ps), np.insert(records.detectors, at, MARKER))


def _arrays_of(batch: Batch) -> tuple[NDArray[Any], NDArray[Any] | None]:
    if isinstance(batch, EventBlock):
        batch = batch.times_ps, batch.detectors
    is_pair = isinstance(batch, tuple) and len(batch) == 2 and np.ndim(batch[0]) > 0
    arrays = (
        [np.asarray(part) for part in batch] if is_pair and isinstance(batch, tuple) else [np.asarray(batch)]
    )
    if any(array.shape != (arrays[0].size,) or array.dtype.kind not in "iufmM" for array in arrays):
        found = " and ".join(f"{array.dtype} of shape {array.shape}" for array in arrays)
        raise InputError(
            f"each item must be an array of times, or (times, channels) of one length, not {found}"
        )
    return arrays[0], arrays[1] if is_pair else None
