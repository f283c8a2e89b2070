"""The synchronizer's states, and the only moves between them. Each state's code is in `machine/`."""

from collections.abc import Mapping
from enum import StrEnum


class State(StrEnum):
    COARSE_OFFSET = "coarse-offset"
    FREQUENCY = "frequency"
    REFINE = "refine"
    FINE_FIT = "fine-fit"
    TRACK = "track"
    HOLDOVER = "holdover"


_FALL_BACK = {
    State.COARSE_OFFSET: "the candidate fails",
    State.HOLDOVER: "the candidate fails, after an earlier lock",
}

TRANSITIONS: Mapping[State, Mapping[State, str]] = {
    State.COARSE_OFFSET: {State.FREQUENCY: "a peak stands out"},
    State.FREQUENCY: {State.REFINE: "the peak's slope is found", **_FALL_BACK},
    State.REFINE: {State.FINE_FIT: "the peak is resolved", **_FALL_BACK},
    State.FINE_FIT: {State.TRACK: "the lock is confirmed", **_FALL_BACK},
    State.TRACK: {State.HOLDOVER: "the pairs vanish"},
    State.HOLDOVER: {State.FREQUENCY: "a peak stands out"},
}
"""From each state, the states that may follow and when."""
