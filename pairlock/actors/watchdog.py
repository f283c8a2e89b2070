"""Says when something has been stuck for too long, and when it moves again."""

from collections.abc import Callable

import trio

from pairlock.actors.journal import Journal

_INTERVAL_S = 0.5


async def watch(
    journal: Journal, kind: str, what: str, stuck_since_s: Callable[[], float | None], patience_s: float
) -> None:
    while True:
        await trio.sleep(_INTERVAL_S)
        since_s = stuck_since_s()
        if since_s is not None and trio.current_time() - since_s >= patience_s:
            journal.fault(kind, f"{what} has stalled for {patience_s:g} s")
            while stuck_since_s() == since_s:  # noqa: ASYNC110  (a look twice a second is cheaper than a signal a block)
                await trio.sleep(_INTERVAL_S)
            journal.note(kind, f"{what} is no longer stalled")
