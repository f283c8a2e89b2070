"""Any source, live or recorded, as an async iterator of blocks."""

import os
import stat
import sys
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Iterable
from contextlib import aclosing, asynccontextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np
import trio
from numpy.typing import ArrayLike, NDArray

from pairlock.common.errors import InputError
from pairlock.timetags.block import EventBlock
from pairlock.timetags.channels import Channels
from pairlock.timetags.formats.decoder import Context
from pairlock.timetags.formats.npy import ArrayReader
from pairlock.timetags.live import feeds
from pairlock.timetags.options import STANDARD_INPUT, ReadOptions, SourceSpec
from pairlock.timetags.reader import Reader, naming, no_events_error
from pairlock.timetags.recording import Recording, open_recording
from pairlock.timetags.records import NO_RECORDS
from pairlock.timetags.sequencer import Sequencer
from pairlock.timetags.tally import Counts, Tally

__all__ = ["EventSource", "open_arrays", "open_source"]

Batch = ArrayLike | tuple[ArrayLike, ArrayLike] | EventBlock
"""Times, or times and their channels."""

_T = TypeVar("_T")
_Blocks = AsyncGenerator[EventBlock, None]


@attrs.frozen(kw_only=True)
class EventSource:
    """Use `async for` to take its blocks."""

    name: str
    can_wait: bool
    """It is on disk, and loses nothing if it is read slowly."""
    counts: Counts
    take_warnings: Callable[[], list[str]]
    recording: Recording | None = None
    """Set if it is a finished recording, and so not live."""
    _blocks: _Blocks

    def __aiter__(self) -> AsyncIterator[EventBlock]:
        return self._blocks


@asynccontextmanager
async def open_source(spec: SourceSpec) -> AsyncIterator[EventSource]:
    """Leaving the block closes the source, and stops its command if it has one."""
    with naming(spec.describe()):
        is_recording = spec.path is not None and not spec.follow and _is_on_disk(spec.path)
    if spec.path is not None and is_recording:
        recording = await trio.to_thread.run_sync(open_recording, spec.path, spec)
        try:
            async with aclosing(_in_thread(recording, abandon=False)) as blocks:
                yield EventSource(
                    name=recording.name,
                    can_wait=True,
                    counts=recording.counts,
                    take_warnings=recording.take_warnings,
                    recording=recording,
                    blocks=blocks,
                )
        finally:
            recording.close()
        return
    tally = Tally(spec.describe())
    can_wait = spec.path is not None and (not spec.path.exists() or _is_on_disk(spec.path)) and spec.follow
    async with aclosing(_read_feed(spec, tally)) as blocks:
        yield _live_source(blocks, tally, can_wait=can_wait)


@asynccontextmanager
async def open_arrays(
    batches: Iterable[Batch] | AsyncIterable[Batch], options: ReadOptions | None = None
) -> AsyncIterator[EventSource]:
    """Events from a vendor's library. Integer times are picoseconds unless `options` gives a unit.

    A plain iterator may block, since it is pulled in a worker thread.
    """
    tally = Tally("the iterator")
    async with aclosing(_read_arrays(batches, options or ReadOptions(), tally)) as blocks:
        yield _live_source(blocks, tally, can_wait=False)


def _live_source(blocks: _Blocks, tally: Tally, *, can_wait: bool) -> EventSource:
    return EventSource(
        name=tally.name,
        can_wait=can_wait,
        counts=tally.counts,
        take_warnings=tally.take_warnings,
        blocks=blocks,
    )


def _is_on_disk(path: Path) -> bool:
    mode = os.fstat(sys.stdin.fileno()).st_mode if path == STANDARD_INPUT else path.stat().st_mode
    return stat.S_ISREG(mode) or stat.S_ISDIR(mode)


async def _open_feed(spec: SourceSpec, tally: Tally) -> feeds.Feed:
    if spec.command is not None:
        return feeds.read_command(spec.command, tally, follow=spec.follow)
    if spec.tcp is not None:
        return feeds.read_tcp(spec.tcp, tally, follow=spec.follow)
    assert spec.path is not None
    if spec.path == STANDARD_INPUT:
        return feeds.read_pipe(sys.stdin.fileno())
    if not spec.path.exists():
        tally.warn("it does not exist yet; waiting for it")
    while not spec.path.exists():  # noqa: ASYNC110
        await trio.sleep(feeds.POLL_S)
    if spec.path.is_dir():
        return feeds.follow_epochs(spec.path, tally)
    if spec.path.is_file():
        return feeds.follow_file(spec.path, tally)
    return feeds.read_fifo(spec.path, tally, follow=spec.follow)


async def _read_feed(spec: SourceSpec, tally: Tally) -> _Blocks:
    reader = Reader(spec, tally, live=True)
    with naming(tally.name):
        async with aclosing(await _open_feed(spec, tally)) as feed:
            async for data in feed:
                for block in reader.feed(data) if data is not None else _end_part(reader, tally):
                    yield block
        for block in reader.finish():
            yield block
        tally.ended = True
        if not tally.counts.events:
            raise no_events_error(tally, spec)


def _end_part(reader: Reader, tally: Tally) -> Iterable[EventBlock]:
    """What a dying writer left behind is no reason to give up on the next one."""
    try:
        yield from reader.end_part()
    except InputError as error:
        tally.warn(f"its last output was passed over: {error}")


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
    batches: Iterable[Batch] | AsyncIterable[Batch], options: ReadOptions, tally: Tally
) -> _Blocks:
    context = Context(options, Channels(options.channels, tally), tally)
    reader = sequencer = None
    pulled = _each(batches) if isinstance(batches, AsyncIterable) else _in_thread(batches, abandon=True)
    async with aclosing(pulled):
        async for batch in pulled:
            with naming(tally.name):
                times, channels = _arrays_of(batch)
                if not times.size:
                    continue
                if reader is None or sequencer is None:
                    is_ps = options.unit is None and times.dtype.kind in "iu"
                    reader = ArrayReader(context, times, Fraction(1) if is_ps else None)
                    sequencer = Sequencer(reader.scale.wrap_period_ps, tally, live=True)
                blocks = list(sequencer.push(reader.records(times, channels)))
            for block in blocks:
                yield block
    tally.ended = True
    for block in sequencer.push(NO_RECORDS, final=True) if sequencer else ():
        yield block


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
