"""Drives a synchronizer from two sources that can wait, such as files."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from pairlock.common.arrays import Ints
from pairlock.sync.results import Result
from pairlock.sync.settings import SIDES
from pairlock.sync.synchronizer import Synchronizer
from pairlock.sync.work import never


class Block(Protocol):
    @property
    def times_ps(self) -> Ints: ...
    @property
    def first_index(self) -> int: ...
    @property
    def complete_ps(self) -> int: ...
    @property
    def markers_ps(self) -> Ints: ...


def replay(
    synchronizer: Synchronizer,
    blocks_a: Iterable[Block],
    blocks_b: Iterable[Block],
    give_up: Callable[[], bool] = never,
) -> Iterator[Result]:
    """Yield every result until the synchronizer is done, reading no further ahead than it asks."""
    sources = {"a": iter(blocks_a), "b": iter(blocks_b)}
    while not (synchronizer.done or give_up()):
        for side in SIDES:
            if not synchronizer.wants(side):
                continue
            if (block := next(sources[side], None)) is None:
                synchronizer.finish(side)
            else:
                if block.markers_ps.size:
                    synchronizer.feed_markers(side, block.markers_ps)
                synchronizer.feed(
                    side, block.times_ps, first_index=block.first_index, complete_ps=block.complete_ps
                )
        yield from synchronizer.drain(give_up)
