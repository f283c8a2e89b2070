"""Recordings that are folders: qcrypto's one file an epoch, or a tagger's one file a channel."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pairlock.common.errors import InputError
from pairlock.timetags.block import NO_MARKERS, EventBlock
from pairlock.timetags.formats.epochs import LOCAL_EPOCHS
from pairlock.timetags.formats.epochs import epochs_between as epochs_between
from pairlock.timetags.model.records import NO_RECORDS, Records, join

MAX_CHANNEL_FILES = 64

_EPOCH_NAME = re.compile(r"([0-9a-f]{8})(\.gz|\.zst)?")
_CHANNEL_IN_NAME = re.compile(
    r"(?:(?<![a-z])c|ch|chan|channel|input|det|detector)[ _-]?(\d{1,3})(?!\d)", re.I
)


def epoch_of(path: Path) -> int | None:
    match = _EPOCH_NAME.fullmatch(path.name)
    return int(match[1], 16) if match else None


def list_epochs(folder: Path) -> dict[int, Path]:
    """A folder's epoch files, in the order in which they were recorded."""
    found = {epoch: path for path in folder.iterdir() if (epoch := epoch_of(path)) is not None}
    epochs = sorted(found)
    if epochs and epochs[-1] < LOCAL_EPOCHS:
        # Local epoch numbers wrap with the counter, so the run starts after the longest pause.
        start = int(np.argmax(np.diff(epochs, prepend=epochs[-1] - LOCAL_EPOCHS)))
        epochs = epochs[start:] + epochs[:start]
    return {epoch: found[epoch] for epoch in epochs}


def channel_in_name(path: Path) -> int | None:
    """The channel that a name such as `timestamps_C2.bin` gives."""
    numbers = _CHANNEL_IN_NAME.findall(path.name)
    return int(numbers[-1]) if numbers else None


def list_channel_files(folder: Path) -> dict[int, Path]:
    files: dict[int, Path] = {}
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    for path in entries:
        channel = channel_in_name(path)
        if channel is not None and path.is_file() and files.setdefault(channel, path) != path:
            raise InputError(f"both {files[channel].name} and {path.name} are named for channel {channel}")
    if len(files) > MAX_CHANNEL_FILES:
        raise InputError(f"it holds {len(files)} channel files; the limit is {MAX_CHANNEL_FILES}")
    if not files:
        examples = ", ".join(path.name for path in entries[:4])
        raise InputError(
            "this folder holds neither qcrypto epochs nor one file a channel, named like run_C1.bin; "
            + (f"name something inside it, such as {examples}" if entries else "it is empty")
        )
    return dict(sorted(files.items()))


def merge(streams: Sequence[Iterator[EventBlock]]) -> Iterator[EventBlock]:
    """Interleave ordered streams, always reading on in the one that is furthest behind."""
    complete_ps = dict.fromkeys(range(len(streams)), -(2**63))
    held = [NO_RECORDS] * len(streams)
    markers_ps = NO_MARKERS
    end_ps, next_index = -(2**63), 0
    while complete_ps:
        behind = min(complete_ps, key=complete_ps.__getitem__)
        block = next(streams[behind], None)
        if block is None:
            del complete_ps[behind]
        else:
            held[behind] = join(held[behind], Records(block.times_ps, block.detectors))
            markers_ps = np.union1d(markers_ps, block.markers_ps) if block.markers_ps.size else markers_ps
            complete_ps[behind] = block.complete_ps
            end_ps = max(end_ps, block.complete_ps)
        until_ps = min(complete_ps.values(), default=end_ps)
        counts = [int(np.searchsorted(part.times_ps, until_ps)) for part in held]
        due_ps, markers_ps = np.split(markers_ps, [np.searchsorted(markers_ps, until_ps)])
        if any(counts) or due_ps.size:
            ready = join(*(part[:count] for part, count in zip(held, counts, strict=True)))
            held = [part[count:] for part, count in zip(held, counts, strict=True)]
            ready = ready[np.argsort(ready.times_ps, kind="stable")]
            yield EventBlock(ready.times_ps, ready.detectors, next_index, until_ps, markers_ps=due_ps)
            next_index += len(ready)
