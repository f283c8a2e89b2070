"""The synchronizer's states, and the only moves between them."""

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
"""From each state, the states that may follow and when. The way towards a lock is listed first."""


def route(start: State, goal: State) -> list[State]:
    """The states entered on the way to `goal`, for a search that does several stages at one stroke."""
    routes: list[list[State]] = [[start]]
    for states in routes:
        if states[-1] is goal:
            return states[1:]
        routes += [[*states, following] for following in TRANSITIONS[states[-1]] if following not in states]
    raise AssertionError(f"no way from {start} to {goal}")
