"""A finished recording, read block by block."""

import itertools
import sys
from collections.abc import Generator, Iterator, Mapping
from os import PathLike
from pathlib import Path

import attrs
import numpy as np

from pairlock.common.errors import InputError
from pairlock.timetags.block import NO_MARKERS, EventBlock
from pairlock.timetags.formats.epochs import warn_of_missing_epochs
from pairlock.timetags.model.read_options import STANDARD_INPUT, ReadOptions, describe_path
from pairlock.timetags.model.tally import Counts, Gap, Tally
from pairlock.timetags.ordering.sequencer import Sequenced
from pairlock.timetags.ordering.timeline import Pace
from pairlock.timetags.sources.folders import (
    channel_in_name,
    list_channel_files,
    list_epochs,
    merge,
)
from pairlock.timetags.sources.reader import READ_BYTES, Reader, close_account, naming

__all__ = ["Recording", "open_recording"]

_MARKERS_BEFORE_EVENTS = 2**20


def open_recording(path: str | PathLike[str], options: ReadOptions | None = None) -> "Recording":
    """Open a file or folder in any format that pairlock reads. Reads only as far as the first event."""
    return Recording(Path(path), options or ReadOptions())


def _blocks_of(items: Iterator[Sequenced]) -> Iterator[EventBlock]:
    """A recording has one time line, so there are only blocks."""
    return (item for item in items if isinstance(item, EventBlock))


def _first_with_events(blocks: Iterator[EventBlock]) -> EventBlock:
    markers_ps = NO_MARKERS
    while True:
        block = next(blocks)
        markers_ps = np.concatenate((markers_ps, block.markers_ps))[-_MARKERS_BEFORE_EVENTS:]
        if block.times_ps.size:
            return attrs.evolve(block, markers_ps=markers_ps)


class Recording:
    """Iterate over it for blocks of events, and again to start over. A pipe can be read only once."""

    format: str
    compression: str | None
    first_ps: int
    wrap_period_ps: int | None
    """The period of the tagger's counter. Times are unwrapped, and start within the first period."""

    def __init__(self, path: Path, options: ReadOptions, epochs: Mapping[int, Path] | None = None) -> None:
        """`epochs` narrows a folder to some of its epoch files."""
        self.name = describe_path(path)
        self._path = path
        self._options = options
        self._epochs = epochs
        self._blocks = self._read()
        first = _first_with_events(self._blocks)
        self._first: EventBlock | None = first
        self.first_ps = int(first.times_ps[0])
        reader = next(reader for reader in self._readers if reader.format)
        self.format = str(reader.format)
        self.compression = reader.compression
        self.wrap_period_ps = reader.wrap_period_ps

    def __iter__(self) -> Iterator[EventBlock]:
        first, self._first = self._first, None
        if first is not None:
            return itertools.chain([first], self._blocks)
        if self._size is None:
            raise InputError(f"{self.name}: a pipe can be read only once; save it to a file first")
        self._blocks = self._read()
        return self._blocks

    def close(self) -> None:
        """Let go of the file before its end."""
        self._first = None
        self._blocks.close()

    @property
    def counts(self) -> Counts:
        """Of the pass under way, or the last one."""
        return self._tally.counts

    @property
    def declared_gaps(self) -> list[Gap]:
        """The first hundred stretches in which the tagger says that it lost events."""
        return self._tally.gaps

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was assumed and not read, such as the unit. Each sentence names the option that sets it."""
        return tuple(self._tally.assumptions)

    @property
    def share_read(self) -> float | None:
        if not self._size:
            return None
        own = self._readers[0].share_read if self._readers else None
        return 1.0 if self._tally.ended else min(self._bytes_read / self._size, 1.0) if own is None else own

    def has_the_events_of(self, other: "Recording") -> bool:
        """Whether both read one column of one file, and share a channel."""
        ours, theirs = self._options, other._options
        if self._path.resolve() != other._path.resolve() or ours.time_column != theirs.time_column:
            return False
        return not (ours.channels and theirs.channels and set(ours.channels).isdisjoint(theirs.channels))

    def take_warnings(self) -> list[str]:
        return self._tally.take_warnings()

    def channel_number(self, detector: int) -> int:
        """The file's own number for a detector. They differ only outside 0 to 199."""
        return self._readers[0].channels.number(detector)

    @property
    def channel_names(self) -> dict[int, str]:
        """By number, for a file that calls its channels by name."""
        return {
            number: name for name, number in self._readers[0].channels.names.items() if name != str(number)
        }

    def _read(self) -> Generator[EventBlock, None, None]:
        self._tally = Tally(self.name)
        self._readers: list[Reader] = []
        self._bytes_read = 0
        self._size: int | None = None
        with naming(self.name):
            yield from self._read_folder() if self._is_folder() else _blocks_of(self._read_single())
            close_account(self._tally, self._options)

    def _is_folder(self) -> bool:
        return self._path != STANDARD_INPUT and self._path.is_dir()

    def _read_single(self) -> Iterator[Sequenced]:
        if self._path != STANDARD_INPUT and self._path.is_file():
            self._size = self._path.stat().st_size
        reader = self._new_reader(channel_in_name(self._path))
        yield from self._feed(reader, self._path)
        yield from reader.finish()

    def _read_folder(self) -> Iterator[EventBlock]:
        if epochs := self._epochs or list_epochs(self._path):
            self._size = sum(path.stat().st_size for path in epochs.values())
            return _blocks_of(self._read_epochs(epochs))
        files = list_channel_files(self._path)
        selected = (*(self._options.channels or files), self._options.pps_channel)
        wanted = {channel: path for channel, path in files.items() if channel in selected}
        if not wanted:
            raise InputError(f"it has files only for channels {', '.join(map(str, files))}")
        self._size = sum(path.stat().st_size for path in wanted.values())
        filled = {channel: path for channel, path in wanted.items() if path.stat().st_size}
        return merge([_blocks_of(self._read_channel(*item)) for item in filled.items()])

    def _read_epochs(self, epochs: Mapping[int, Path]) -> Iterator[Sequenced]:
        reader = self._new_reader(None)
        previous = None
        for epoch, path in epochs.items():
            warn_of_missing_epochs(previous, epoch, self._tally)
            with naming(f"epoch {path.name}"):
                yield from self._feed(reader, path)
                yield from reader.end_part()
            previous = epoch
        yield from reader.finish()

    def _read_channel(self, channel: int, path: Path) -> Iterator[Sequenced]:
        reader = self._new_reader(channel)
        with naming(path.name):
            yield from self._feed(reader, path)
            yield from reader.finish()

    def _new_reader(self, channel: int | None) -> Reader:
        reader = Reader(self._options, self._tally, Pace(), channel=1 if channel is None else channel)
        self._readers.append(reader)
        return reader

    def _feed(self, reader: Reader, path: Path) -> Iterator[Sequenced]:
        is_stdin = path == STANDARD_INPUT
        if not is_stdin:
            reader.name_file(path)
        with open(sys.stdin.fileno() if is_stdin else path, "rb", buffering=0, closefd=not is_stdin) as file:
            while reader.needs_bytes and (data := file.read(READ_BYTES)):
                self._bytes_read += len(data)
                yield from reader.feed(data)
