"""Real nodes on default configs, whose taggers are programs that keep the wall clock's pace."""

from contextlib import ExitStack

import numpy as np

from pairlock.runfolder.reader import RunFolder
from tests.support.paced_tagger import Plan, Spell
from tests.support.processes import free_port, paced_processes

SECONDS = 24
CASES = {
    "alice late": [Spell("late", "a", 0, 15, late_s=2), Spell("late", "a", 15, late_s=2.7)],
    "bob late": [Spell("late", "b", late_s=0.9)],
    "absent": [Spell("absent", "a", 0, 3)],
    "reset": [Spell("reset", "b", 12)],
}


def test_taggers_that_are_late_absent_or_reset_need_no_operator(tmp_path):
    """The links run side by side, since they spend their time waiting."""
    plans = {name: Plan(str(tmp_path / name), SECONDS, spells=spells) for name, spells in CASES.items()}
    with ExitStack() as stack:
        links = {
            name: stack.enter_context(paced_processes(plan, free_port())) for name, plan in plans.items()
        }
        for alice, _ in links.values():
            alice.wait_for(lambda status: status.link.connected, "the peer")
        for node in links["absent"]:
            node.wait_for(
                lambda status: "no tagger at Alice: it exited with status 1" in status.headline,
                "the headline",
            )
        for plan in plans.values():
            plan.start()
        for name, (alice, bob) in links.items():
            assert (alice.wait(), bob.wait()) == (0, 0), name
            assert np.array_equal(alice.pairs(), bob.pairs()), name
            a, b = (RunFolder(node.folder).agreed_pairs() for node in (alice, bob))
            assert a.size == b.size == alice.pairs().size, name
            assert plans[name].recall(a["t_a_ps"], b["t_b_ps"]) > 0.9, name
            assert np.unique(a["session"]).size == 1 + (name == "reset"), name
        for node in links["reset"]:
            assert any("counter" in event["reason"] for event in RunFolder(node.folder).events())
