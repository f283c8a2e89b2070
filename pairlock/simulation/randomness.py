"""Random numbers that depend on the seed and on what they are for, never on what was drawn before."""

from enum import IntEnum

import numpy as np

from pairlock.sync.settings import Side


class Purpose(IntEnum):
    PAIRS = 0
    CLICKS = 1
    FADING = 2
    WANDER_OUTLINE = 3
    WANDER_DETAIL = 4
    WHITE_OUTLINE = 5
    WHITE_DETAIL = 6
    SOURCE_OF_PAIR = 7
    PATH_OF_PAIR = 8
    MARKERS = 9


def generator(seed: int, purpose: Purpose, side: Side | None = None, index: int = 0) -> np.random.Generator:
    key = (int(purpose), (None, "a", "b").index(side), index)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
