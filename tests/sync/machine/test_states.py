"""The state decides what runs: each stage of a search runs in its own state, and in no other."""

import importlib

import pytest

from pairlock import Locked, State, StateChanged, Synchronizer, Work
from pairlock.sync.machine import fine_fit, frequency, refine
from pairlock.sync.search.candidate import Rejected
from pairlock.sync.states import TRANSITIONS
from tests.support.tracked_links import NARROW, Outcome, link

STAGES = {
    State.FREQUENCY: (frequency, "find_frequency"),
    State.REFINE: (refine, "refine"),
    State.FINE_FIT: (fine_fit, "fine_fit"),
}


@pytest.fixture(scope="module")
def recording():
    return link(2.5)


@pytest.fixture
def synchronizer(recording):
    synchronizer = Synchronizer(NARROW)
    for side in "ab":
        synchronizer.feed(side, getattr(recording, f"times_{side}_ps"))
        synchronizer.finish(side)
    return synchronizer


def test_each_state_has_a_module_of_its_name_and_a_row_in_the_table():
    assert set(TRANSITIONS) == set(State)
    for state in State:
        assert state in importlib.import_module(f"pairlock.sync.machine.{state.name.lower()}").__doc__


@pytest.mark.parametrize("state", STAGES)
def test_a_stage_runs_in_its_state_and_its_rejection_resumes_the_search(
    recording, synchronizer, state, monkeypatch
):
    module, name = STAGES[state]
    stage, ran_in = getattr(module, name), []

    def reject_once(candidate, cancelled):
        ran_in.append(synchronizer.state)
        return stage(candidate, cancelled) if len(ran_in) > 1 else Rejected("not this one")

    monkeypatch.setattr(module, name, reject_once)
    outcome = Outcome(recording, synchronizer, list(synchronizer.drain()))
    changes, way = outcome.all(StateChanged), list(STAGES)
    way_there = way[: way.index(state) + 1]
    assert [change.state for change in changes] == [*way_there, State.COARSE_OFFSET, *way, State.TRACK]
    assert changes[len(way_there)].reason == "not this one"
    assert ran_in == [state, state] and outcome.recall > 0.99


@pytest.mark.parametrize("state", [State.COARSE_OFFSET, *STAGES, State.TRACK])
@pytest.mark.parametrize("has_started", [False, True])
def test_work_that_is_cancelled_in_any_state_is_made_up_for(recording, synchronizer, state, has_started):
    results, is_due = [], True
    while polled := synchronizer.poll():
        for result in polled:
            if not isinstance(result, Work):
                results.append(result)
            elif is_due and synchronizer.state is state:
                is_due = False
                result.run(lambda: True) if has_started else result.cancel()
            else:
                result.run()
    outcome = Outcome(recording, synchronizer, results)
    assert not is_due and len(outcome.all(Locked)) == 1 and outcome.recall > 0.99
