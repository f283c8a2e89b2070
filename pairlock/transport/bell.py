"""Lets a task sleep until any of several things may have changed."""

from collections.abc import Callable

import trio


class Bell:
    def __init__(self) -> None:
        self._sleepers: list[trio.Event] = []

    def ring(self) -> None:
        for sleeper in self._sleepers:
            sleeper.set()

    async def until(self, condition: Callable[[], object]) -> None:
        await trio.lowlevel.checkpoint()
        while not condition():
            await any_bell(self)


async def any_bell(*bells: Bell) -> None:
    """Look first and then call this, with no await in between, and no ring can be missed."""
    sleeper = trio.Event()
    for bell in bells:
        bell._sleepers.append(sleeper)
    try:
        await sleeper.wait()
    finally:
        for bell in bells:
            bell._sleepers.remove(sleeper)
