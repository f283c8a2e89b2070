"""Lock on two recordings, and say what the user should know about them."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs

from pairlock.offline.acquire import acquire
from pairlock.offline.recordings import RecordingPair
from pairlock.sync.results import Result
from pairlock.sync.search.outcome import Lock, Refusal
from pairlock.sync.settings import SIDES, Side
from pairlock.timetags.block import EventBlock
from pairlock.timetags.correction.double_clicks import DoubleClickWatch


def find_lock(
    pair: RecordingPair,
    timeout_s: float,
    observe: Callable[[Result], None] = lambda _: None,
    watch: Callable[[Side, Iterable[EventBlock]], Iterable[EventBlock]] = lambda _, blocks: blocks,
) -> Lock | Refusal:
    """`watch` may look at each side's blocks on their way."""
    double_clicks = {side: DoubleClickWatch(side) for side in SIDES if pair.has_detectors(side)}
    warnings: list[str] = []

    def blocks(side: Side) -> Iterator[EventBlock]:
        for block in watch(side, pair.blocks(side)):
            warnings.extend(double_clicks[side].add(block) if side in double_clicks else ())
            yield block

    outcome = acquire(pair.settings, blocks("a"), blocks("b"), timeout_s, observe)
    if not outcome.locked:
        return pair.advised(outcome)
    warnings += [warning for each in double_clicks.values() for warning in each.finish()]
    return attrs.evolve(outcome, warnings=merge_warnings(outcome.warnings, warnings))


def merge_warnings(from_times: Iterable[str], from_detectors: Sequence[str]) -> tuple[str, ...]:
    """The times alone show that some input clicks twice. That goes unsaid if the detectors show which."""
    superseded = tuple(f"An input of {warning[0]} clicks twice" for warning in from_detectors)
    return (*(warning for warning in from_times if not warning.startswith(superseded)), *from_detectors)
