"""Hands each of the state machine's results to both nodes."""

import logging
from itertools import groupby

import numpy as np
import trio

from pairlock.actors.mail import Reporter
from pairlock.actors.synchronizer.role import Role
from pairlock.common.arrays import Bools, Ints
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Dropped, Locked, Pairs, Result, Searched, StateChanged
from pairlock.sync.settings import Side
from pairlock.sync.synchronizer import Synchronizer
from pairlock.transport.messages import Findings, Matches, Model, Rows, Settled

# Both fill a frame at the most, with every number as long as it can be.
PAIRS_PER_MESSAGE = 2700
ROWS_PER_MESSAGE = 400
_MODEL_INTERVAL_S = 0.2
# Events that settle without any result, as in the dark, are announced in lumps.
_QUIET_SETTLING_EVENTS = 5000


class Publisher:
    def __init__(self, role: Role, machine: Synchronizer, reporter: Reporter) -> None:
        self._role = role
        self._send = role.peer.send
        self._machine = machine
        self._reporter = reporter
        self._peer_side: Side = "b" if role.side == "a" else "a"
        self._withheld: list[Ints] = []
        self._settled = 0
        self._model: ClockModel | None = None
        self._next_model_s = trio.current_time()
        self._has_left_peaks_out = False

    def withhold(self, peer_indices: Ints) -> None:
        if peer_indices.size:
            self._withheld.append(peer_indices)

    def publish(self, results: list[Result]) -> None:
        # Whoever hears of a lock will look for the model.
        if trio.current_time() >= self._next_model_s or any(isinstance(one, StateChanged) for one in results):
            self._share_model()
        for are_rows, group in groupby(results, lambda result: isinstance(result, ClockRow)):
            if are_rows:
                self._share_rows([row for row in group if isinstance(row, ClockRow)])
            else:
                for result in group:
                    self._share(result)
        self._settle(1 if results else _QUIET_SETTLING_EVENTS)

    def conclude(self) -> None:
        self._share_model()
        self.share_findings()
        self._settle(1)

    def share_findings(self) -> None:
        statistics = self._machine.statistics()
        findings = Findings(peaks=statistics.peaks, warnings=statistics.warnings)
        if findings != self._role.findings:
            self._send(findings)
            self._role.take_findings(findings)

    def _share_model(self) -> None:
        model = self._machine.model
        if model is not None and model is not self._model:
            self._model, self._next_model_s = model, trio.current_time() + _MODEL_INTERVAL_S
            self._send(Model.of(model))
            self._role.publish(model)

    def _share(self, result: Result) -> None:
        match result:
            case Pairs():
                self._share_pairs(result)
            case Dropped():
                self._send(result)
                self._reporter.gap(result)
            case StateChanged() | Searched() | Locked():
                self._send(result)
                self._role.publish(result)
                if isinstance(result, Locked):
                    self.share_findings()

    def _share_rows(self, rows: list[ClockRow]) -> None:
        for start in range(0, len(rows), ROWS_PER_MESSAGE):
            self._send(Rows(tuple(rows[start : start + ROWS_PER_MESSAGE])))
        for row in rows:
            self._role.publish(row)

    def _share_pairs(self, pairs: Pairs) -> None:
        role = self._role
        own, peers = (pairs.index_a, pairs.index_b) if role.side == "a" else (pairs.index_b, pairs.index_a)
        is_known = self._known_to_the_peer(pairs)
        is_usable = is_known & role.store.are_free(own)
        if self._withheld:
            is_usable &= ~np.isin(peers, np.concatenate(self._withheld))
        for start in range(0, own.size, PAIRS_PER_MESSAGE):
            piece = slice(start, start + PAIRS_PER_MESSAGE)
            usable = start + np.flatnonzero(is_usable[piece])
            matches = Matches(
                index_a=pairs.index_a[usable],
                index_b=pairs.index_b[usable],
                residual_ps=np.rint(pairs.residual_ps[usable]).astype(np.int64),
                peak_ps=pairs.peak_ps[usable],
                withheld=int(np.count_nonzero(is_known[piece])) - usable.size,
            )
            self._send(matches)
            role.deliver(matches, once_confirmed=role.peer.sent)

    def _known_to_the_peer(self, pairs: Pairs) -> Bools:
        if self._role.peer.protocol > 1:
            return np.ones(pairs.index_a.size, np.bool_)
        is_known: Bools = pairs.peak_ps == 0
        left_out = int(np.count_nonzero(~is_known))
        self._reporter.count("pairs_in_peaks_unknown_to_the_peer", left_out)
        if left_out and not self._has_left_peaks_out:
            self._has_left_peaks_out = True
            self._reporter.note(
                "protocol",
                "the link has several peaks, and the peer's release knows only one:"
                " the pairs of the others are left out and counted, until the peer is upgraded",
                logging.WARNING,
            )
        return is_known

    def _settle(self, at_least: int) -> None:
        self._role.store.forget_before(self._machine.settled_index(self._role.side))
        settled = self._machine.settled_index(self._peer_side)
        if settled >= self._settled + at_least:
            self._settled = settled
            self._withheld = [indices for indices in self._withheld if indices.max() >= settled]
            self._send(Settled(settled))
