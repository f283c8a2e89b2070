"""What all states share, and the form that each one takes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import attrs

from pairlock.sync.acquisition import Acquisition
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.results import Result
from pairlock.sync.search.candidate import Candidate, Rejected
from pairlock.sync.search.outcome import Lock, SearchPass
from pairlock.sync.settings import Settings, Side
from pairlock.sync.states import State
from pairlock.sync.tracking.delivery import Delivery

Value = TypeVar("Value")


@attrs.define(kw_only=True)
class LinkMemory:
    """What outlives a change of state."""

    settings: Settings
    a: EventBuffer
    b: EventBuffer
    acquisition: Acquisition
    delivery: Delivery
    results: list[Result] = attrs.Factory(list)
    """Not yet polled."""
    locks: int = 0
    lock: Lock | None = None
    """The lock in force."""
    model: ClockModel | None = None
    coasting: ClockModel | None = None
    """The model that fills in the clock rows of an outage, until pairs are delivered again."""
    latest_pass: SearchPass | None = None
    has_ended: bool = False

    def last_ps(self, model: ClockModel, reach_ps: int = 0) -> int | None:
        """Where the data ends, on A's clock, once a side has finished."""
        ends_ps = []
        if self.a.ended and self.a.complete_ps is not None:
            ends_ps.append(self.a.complete_ps + 1)
        if self.b.ended and self.b.complete_ps is not None:
            ends_ps.append(model.b_to_a(self.b.complete_ps) + reach_ps + 1)
        return min(ends_ps, default=None)

    def coast(self, until_ps: int) -> None:
        if self.coasting:
            self.results += self.delivery.coast(self.coasting, until_ps)

    def end(self) -> None:
        if self.coasting and (last_ps := self.last_ps(self.coasting)) is not None:
            self.coast(min(last_ps, self.a.complete_ps or 0))
        self.has_ended = True


@attrs.frozen
class Move:
    state: State
    reason: str
    candidate: Candidate | None = None
    """What the next state of the search works on."""
    t_a_ps: int | None = None


@attrs.frozen
class Job(Generic[Value]):
    """Work for the host's thread. Unless it is cancelled before it starts, `then` gets its answer."""

    run: Callable[[Callable[[], bool]], Value]
    then: Callable[[Value], Move | None]


Advance = Move | Job[Any] | bool
"""A change of state, work to hand out, or whether anything was done."""


class Phase(ABC):
    """One stay in one state."""

    def __init__(self, link: LinkMemory, move: Move) -> None:
        self.link, self.entered_by = link, move

    @abstractmethod
    def advance(self) -> Advance: ...

    def needs(self, side: Side) -> bool:
        """Whether the next step waits for this side's data."""
        return False

    def before_overflow(self, side: Side) -> Move | None:
        """This side's oldest data is about to be dropped."""
        return None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.link.acquisition.warnings()

    @property
    def candidate(self) -> Candidate:
        assert self.entered_by.candidate
        return self.entered_by.candidate

    def pass_on(self, state: State, answer: Candidate | Rejected) -> Move:
        return self.fall_back(answer) if isinstance(answer, Rejected) else Move(state, answer.reason, answer)

    def fall_back(self, rejected: Rejected) -> Move:
        return Move(State.HOLDOVER if self.link.locks else State.COARSE_OFFSET, rejected.reason)
