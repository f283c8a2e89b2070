"""Blocks of clicks: how large they grow, and the gaps between them."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from pairlock.sync.results import Dropped
from pairlock.sync.settings import Side
from pairlock.timetags.block import EventBlock
from pairlock.timetags.correction.corrector import CorrectedBlock

# Live clicks are gathered up to either limit, so that a message's fixed cost is spread over many.
GATHER_S = 0.2
GATHER_EVENTS = 16_000


def stop_index(block: EventBlock) -> int:
    return block.first_index + block.times_ps.size


def joined(run: Sequence[CorrectedBlock]) -> CorrectedBlock:
    """Blocks without a gap between them, as one."""
    if len(run) == 1:
        return run[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(block, name) for block in run])
        for name in ("times_ps", "detectors", "displaced", "recorded", "markers_ps")
    }
    return attrs.evolve(run[0], complete_ps=run[-1].complete_ps, **arrays)


def loss_of(side: Side, block: EventBlock, reason: str) -> Dropped:
    return Dropped(side=side, first_index=block.first_index, count=block.times_ps.size, reason=reason)


def gap_between(side: Side, expected_index: int | None, index: int, reason: str) -> Dropped | None:
    if expected_index is None or index <= expected_index:
        return None
    return Dropped(side=side, first_index=expected_index, count=index - expected_index, reason=reason)
