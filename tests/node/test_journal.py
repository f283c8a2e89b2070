import logging

import trio

from pairlock.actors.reports import Notice
from pairlock.node.journal import Journal
from pairlock.sync.results import Dropped


def fault(kind, reason):
    return Notice(kind, reason, logging.WARNING, is_fault=True)


async def test_hours_of_loss_take_few_lines_and_are_counted_in_full(autojump_clock):
    journal, reported = Journal(), []
    for second in range(0, 7200, 5):
        journal.gap(Dropped(side="a", first_index=10 * second, count=50, reason="shed"))
        reported += journal.take()
        await trio.sleep(5)
    reported += journal.take(final=True)
    assert len(reported) < 25
    assert sum(gap.count for gap in reported) == journal.dropped["events_a_shed"] == 72_000


async def test_a_flood_of_one_fault_does_not_hide_another(autojump_clock):
    journal = Journal()
    for _ in range(1000):
        journal.notice(fault("refused", "junk"))
    journal.notice(fault("wrong-key", "wrong key"))
    await trio.sleep(10)
    journal.notice(fault("refused", "junk"))
    reasons = [entry.reason for entry in journal.take()]
    assert reasons == [*["junk"] * 20, "wrong key", "junk (980 more like it were not logged)"]
    assert journal.faults["refused"] == 1001
