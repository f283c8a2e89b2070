"""What `pairlock-fpfind` and `pairlock-pfind` share: qcrypto's inputs, and a lock on them."""

import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import attrs
import click
import numpy as np

from pairlock.cli.source_options import print_warnings
from pairlock.common.errors import InputError, NoLockError
from pairlock.offline.acquire import DEFAULT_TIMEOUT_S, acquire
from pairlock.offline.recordings import RecordingPair
from pairlock.sync.model import ClockModel
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import Settings
from pairlock.timetags.block import EventBlock
from pairlock.timetags.folders import epochs_between, list_epochs
from pairlock.timetags.formats.epochs import LOCAL_EPOCHS
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.reader import naming
from pairlock.timetags.recording import Recording

MAX_EPOCHS = 112
"""A minute."""

# One side's epochs cross the network, so they may lag. A folder that is still for this long has ended.
_STILL_S = 3.0
_POLL_S = 0.1
_EPOCH_HEADER_BYTES = 24

_Command = Callable[..., Any]


def number_up_to(highest: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 <= float(text) <= highest:
            raise click.BadParameter(f"{text} is not from 0 to {highest:g}")
        return float(text)

    return number


timeout_option = click.option(
    "--timeout",
    "timeout_s",
    type=number_up_to(86400),
    default=DEFAULT_TIMEOUT_S,
    show_default=True,
    help="Give up after these seconds.",
)


def parse_epoch(text: str, base: int = 16) -> int:
    try:
        return int(text, 16 if text.lower().startswith("0x") else base)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not an epoch such as 0xc797022f") from None


def ignoring(*, values: Iterable[str], switches: Iterable[str]) -> Callable[[_Command], _Command]:
    """Accept the other tool's tuning flags, each given as its spellings with spaces between."""

    def decorate(command: _Command) -> _Command:
        flags = [(names, False) for names in values] + [(names, True) for names in switches]
        for number, (names, is_switch) in enumerate(flags):
            declare = click.option(
                *names.split(), f"ignored_{number}", count=is_switch, hidden=True, expose_value=False
            )
            command = declare(command)
        return command

    return decorate


@attrs.frozen(kw_only=True)
class Search:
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


def lock_on_files(path_a: Path, path_b: Path, search: Search) -> FoundOffset:
    return _lock(Recording(path_a, search.options_a), Recording(path_b, search.options_b), search)


def lock_on_epochs(
    folder_a: Path, folder_b: Path, first: int | None, skip: int, search: Search
) -> FoundOffset:
    """Search the epochs that both sides have, and again with more for as long as more arrive."""
    deadline_s = time.monotonic() + search.timeout_s
    still_since_s = time.monotonic()
    searched = 0
    start = "" if first is None else f" from {first:08x} on"
    failure: Exception = InputError(f"{folder_a} and {folder_b} have no epoch in common{start}")
    while True:
        epochs_a, epochs_b = _shared_epochs(folder_a, folder_b, first, skip)
        if len(epochs_a) + len(epochs_b) > searched:
            searched = len(epochs_a) + len(epochs_b)
            a = Recording(folder_a, search.options_a, epochs_a)
            b = Recording(folder_b, search.options_b, epochs_b)
            try:
                answer = _lock(
                    a, b, attrs.evolve(search, timeout_s=max(deadline_s - time.monotonic(), _POLL_S))
                )
                return attrs.evolve(answer, first_epoch=next(iter(epochs_a)))
            except NoLockError as error:
                failure, still_since_s = error, time.monotonic()
        if time.monotonic() > min(still_since_s + _STILL_S, deadline_s):
            raise failure
        time.sleep(_POLL_S)


def _shared_epochs(
    folder_a: Path, folder_b: Path, first: int | None, skip: int
) -> tuple[dict[int, Path], dict[int, Path]]:
    """Each side's files from the first epoch that both have. Only the counter's 17 bits are compared."""
    sides = []
    for folder in (folder_a, folder_b):
        with naming(str(folder)):
            sides.append(list_epochs(folder))
    local_b = {epoch % LOCAL_EPOCHS for epoch in sides[1]}
    shared = [
        epoch
        for epoch in sides[0]
        if epoch % LOCAL_EPOCHS in local_b and (first is None or _distance(first, epoch) >= 0)
    ][skip:]
    if not shared:
        return {}, {}
    epochs_a, epochs_b = (
        {
            epoch: path
            for epoch, path in side.items()
            if 0 <= _distance(shared[0], epoch) < MAX_EPOCHS and path.stat().st_size > _EPOCH_HEADER_BYTES
        }
        for side in sides
    )
    return (epochs_a, epochs_b) if epochs_a and epochs_b else ({}, {})


def _distance(earlier: int, later: int) -> int:
    return epochs_between(earlier % LOCAL_EPOCHS, later % LOCAL_EPOCHS)


def _lock(a: Recording, b: Recording, search: Search) -> FoundOffset:
    pair = RecordingPair(a, b, search.limits)
    origin_ps = max(a.first_ps + pair.shift_ps["a"], b.first_ps + pair.shift_ps["b"]) + search.skip_ps
    blocks_a, blocks_b = pair.blocks("a"), pair.blocks("b")
    if search.skip_ps:
        blocks_a, blocks_b = _from(origin_ps, blocks_a), _from(origin_ps + pair.settings.offset_ps, blocks_b)
    if pair.note:
        click.echo(pair.note, err=True)
    outcome = acquire(pair.settings, blocks_a, blocks_b, search.timeout_s)
    print_warnings(a, b)
    if not outcome.locked:
        raise NoLockError(f"no lock. {outcome.reason}")
    return FoundOffset(lock=outcome, offset_ps=ClockModel.from_lock(outcome).offset_at(origin_ps))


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
