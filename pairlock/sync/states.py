"""The synchronizer's states, and the only moves between them."""

from enum import StrEnum


class State(StrEnum):
    COARSE_OFFSET = "coarse-offset"
    FREQUENCY = "frequency"
    REFINE = "refine"
    FINE_FIT = "fine-fit"
    TRACK = "track"
    HOLDOVER = "holdover"
