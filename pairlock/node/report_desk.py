"""Where every actor's reports arrive, and become the node's log, its status and its totals."""

from collections import deque
from contextlib import suppress

import trio

from pairlock.actors.mail import Recipient, tell, waiting
from pairlock.actors.messages import Entry, Totals
from pairlock.actors.reports import JournalReport, Loss, ModelHeld, Notice, Report
from pairlock.node.journal import Journal
from pairlock.node.monitoring.board import StatusBoard
from pairlock.node.status import Status
from pairlock.sync.results import Dropped
from pairlock.sync.states import State

_TOTALS_INTERVAL_S = 1.0


class ReportDesk:
    def __init__(
        self,
        board: StatusBoard,
        *,
        reports: trio.MemoryReceiveChannel[Report],
        entries: Recipient[Entry],
        recorder: Recipient[Totals] | None,
    ) -> None:
        self._board = board
        self._reports = reports
        self._entries = entries
        self._recorder = recorder
        self._journal = Journal()
        self._held = ModelHeld(State.COARSE_OFFSET, None)
        self._unsent: deque[Entry] = deque()
        self._is_recording = True

    def held(self) -> ModelHeld:
        self.catch_up()
        return self._held

    def status(self) -> Status:
        self.catch_up()
        self._board.fold(
            JournalReport(faults=dict(self._journal.faults), dropped=dict(self._journal.dropped))
        )
        return self._board.snapshot()

    async def run(self) -> None:
        """Until it is cancelled."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._send_totals_now_and_then)
            async for report in self._reports:
                self._file(report)
                self.catch_up()
                self._pass_on()

    async def finish_entries(self) -> None:
        """Once the synchronizer has ended. What is reported later is still logged and counted."""
        self.catch_up()
        self._is_recording = False
        self._unsent += self._journal.take(final=True)
        while self._unsent:
            await self._entries.send(self._unsent.popleft())

    def send_totals(self) -> None:
        if self._recorder:
            status = self.status()
            totals = Totals(
                events=status.events,
                dropped=dict(self._journal.dropped),
                singles_a_per_s=status.singles_a_per_s,
                singles_b_per_s=status.singles_b_per_s,
                learned_delays=status.learned_delays,
            )
            tell(self._recorder, totals)

    async def _send_totals_now_and_then(self) -> None:
        while True:
            await trio.sleep(_TOTALS_INTERVAL_S)
            self.send_totals()

    def catch_up(self) -> None:
        for report in waiting(self._reports):
            self._file(report)

    def _file(self, report: Report) -> None:
        match report:
            case Notice():
                self._journal.notice(report)
            case Loss(name, count):
                self._journal.count(name, count)
            case Dropped():
                self._journal.gap(report)
            case ModelHeld():
                self._held = report
            case _:
                self._board.fold(report)

    def _pass_on(self) -> None:
        """While the entries are held up, the journal keeps a bounded number of its own."""
        if not self._is_recording:
            return
        if not self._unsent:
            self._unsent += self._journal.take()
        with suppress(trio.WouldBlock):
            while self._unsent:
                self._entries.send_nowait(self._unsent[0])
                self._unsent.popleft()
