"""Runs trio on a clock that skips every wait, with its tasks in an order that the seed fixes."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio
import trio.testing
from trio._core import _run

from pairlock.common.units import PS_PER_S

_T = TypeVar("_T")


def run_virtually(main: Callable[[], Awaitable[_T]], seed: int) -> _T:
    # trio shuffles its ready tasks. These are the two switches that its own Hypothesis plugin sets.
    was_allowed, state = _run._ALLOW_DETERMINISTIC_SCHEDULING, _run._r.getstate()
    _run._ALLOW_DETERMINISTIC_SCHEDULING = True  # type: ignore[misc]
    _run._r.seed(seed)
    try:
        return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    except BaseExceptionGroup as group:
        if group.subgroup(KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        _run._ALLOW_DETERMINISTIC_SCHEDULING = was_allowed  # type: ignore[misc]
        _run._r.setstate(state)


def now_ps() -> int:
    return round(trio.current_time() * PS_PER_S)


async def sleep_until_ps(t_ps: int) -> None:
    await trio.sleep_until(t_ps / PS_PER_S)
