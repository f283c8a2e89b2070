"""Run the synchronizer on finished data as far as its first lock."""

import time
from collections.abc import Callable, Iterable

import attrs

from pairlock.sync.replay import Block, replay
from pairlock.sync.results import Locked, Result
from pairlock.sync.search.outcome import Lock, Refusal
from pairlock.sync.settings import Settings
from pairlock.sync.synchronizer import Synchronizer

DEFAULT_TIMEOUT_S = 120.0


def acquire(
    settings: Settings,
    blocks_a: Iterable[Block],
    blocks_b: Iterable[Block],
    timeout_s: float,
    observe: Callable[[Result], None] = lambda _: None,
) -> Lock | Refusal:
    deadline_s = time.monotonic() + timeout_s

    def is_late() -> bool:
        return time.monotonic() > deadline_s

    synchronizer = Synchronizer(settings)
    for result in replay(synchronizer, blocks_a, blocks_b, is_late):
        observe(result)
        if isinstance(result, Locked):
            return result.lock
    refusal = synchronizer.refusal()
    return timed_out(refusal, timeout_s) if is_late() else refusal


def timed_out(refusal: Refusal, timeout_s: float) -> Refusal:
    return attrs.evolve(refusal, reason=f"Stopped at the timeout of {timeout_s:.3g} s. {refusal.reason}")
