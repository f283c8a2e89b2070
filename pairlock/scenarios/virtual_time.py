"""Runs trio on a clock that skips every wait, with its tasks in an order that the seed fixes."""

import random
import sys
import warnings
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import trio
import trio.testing

from pairlock.common.units import PS_PER_S

_T = TypeVar("_T")


def run_virtually(main: Callable[[], Awaitable[_T]], seed: int) -> _T:
    try:
        with _order_fixed_by(seed):
            return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    except BaseExceptionGroup as group:
        if group.subgroup(KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def warn_if_order_is_free() -> None:
    if _scheduler() is None:
        warnings.warn(
            f"with trio {trio.__version__}, the seed no longer fixes the order of tasks. It still fixes the "
            "light and the faults, but a replay may differ in its details",
            RuntimeWarning,
            stacklevel=2,
        )


def now_ps() -> int:
    return round(trio.current_time() * PS_PER_S)


async def sleep_until_ps(t_ps: int) -> None:
    await trio.sleep_until(t_ps / PS_PER_S)


def _scheduler() -> Any:
    """trio shuffles its ready tasks. This private module has the switches that its Hypothesis plugin sets."""
    module = sys.modules.get("trio._core._run")
    has_generator = isinstance(getattr(module, "_r", None), random.Random)
    return module if has_generator and hasattr(module, "_ALLOW_DETERMINISTIC_SCHEDULING") else None


@contextmanager
def _order_fixed_by(seed: int) -> Iterator[None]:
    if (scheduler := _scheduler()) is None:
        yield
        return
    was_allowed, state = scheduler._ALLOW_DETERMINISTIC_SCHEDULING, scheduler._r.getstate()
    scheduler._ALLOW_DETERMINISTIC_SCHEDULING = True
    scheduler._r.seed(seed)
    try:
        yield
    finally:
        scheduler._ALLOW_DETERMINISTIC_SCHEDULING = was_allowed
        scheduler._r.setstate(state)
