"""The threads of a search, and how they are told to stop."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

MAX_DEFAULT_THREADS = 4  # Each holds up to 100 MB of tiles.


class SearchCancelled(Exception):
    """Unwinds a search whose host no longer wants the answer."""


class SearchThreads:
    """Maps work over the cores. numpy releases the GIL, so threads are enough."""

    def __init__(self, threads: int | None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.count = threads or min(cores, MAX_DEFAULT_THREADS)
        self.cancelled: Callable[[], bool] = lambda: False

    def checkpoint(self) -> None:
        if self.cancelled():
            raise SearchCancelled

    def map(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        def checked(item: Item) -> Answer:
            self.checkpoint()
            return work(item)

        items = list(items)
        if self.count == 1 or len(items) < 2:
            return [checked(item) for item in items]
        with ThreadPoolExecutor(self.count, thread_name_prefix="pairlock-search") as pool:
            return list(pool.map(checked, items))
