"""Hands each of the synchronizer's results to both nodes."""

import json
from itertools import groupby

import numpy as np
import trio

from pairlock.actors.history import History
from pairlock.actors.site import Site
from pairlock.common.arrays import Ints
from pairlock.sync.model import ClockModel
from pairlock.sync.results import ClockRow, Dropped, Locked, Pairs, Result, Searched, StateChanged
from pairlock.sync.synchronizer import Synchronizer
from pairlock.transport.messages import Matches, Model, Rows, Settled
from pairlock.transport.session import Session

# Both fill a frame at the most, with every number as long as it can be.
_PAIRS_PER_MESSAGE = 2700
_ROWS_PER_MESSAGE = 500
_MODEL_INTERVAL_S = 0.2


class Publisher:
    """The peer is served first: what is in the outbox will reach it, unless the session is lost."""

    def __init__(self, site: Site, session: Session, history: History, synchronizer: Synchronizer) -> None:
        self._site = site
        self._session = session
        self._history = history
        self._synchronizer = synchronizer
        self._withheld: list[Ints] = []
        self._settled = 0
        self._model: ClockModel | None = None
        self._next_model_s = trio.current_time()

    def withhold(self, peer_indices: Ints) -> None:
        if peer_indices.size:
            self._withheld.append(peer_indices)

    async def publish(self, results: list[Result]) -> None:
        await trio.lowlevel.checkpoint()
        # Whoever hears of a lock will look for the model.
        if trio.current_time() >= self._next_model_s or any(isinstance(one, StateChanged) for one in results):
            await self._share_model()
        for are_rows, group in groupby(results, lambda result: isinstance(result, ClockRow)):
            if are_rows:
                await self._share_rows([row for row in group if isinstance(row, ClockRow)])
            else:
                for result in group:
                    await self._share(result)
        if results:
            await self._settle()

    async def conclude(self) -> None:
        await self._share_model()
        await self._settle()

    async def _share_model(self) -> None:
        model = self._synchronizer.model
        if model is not None and model is not self._model:
            self._model, self._next_model_s = model, trio.current_time() + _MODEL_INTERVAL_S
            await self._session.send(Model(json.dumps(model.to_dict())))
            await self._site.records.send(model)

    async def _share(self, result: Result) -> None:
        match result:
            case Pairs():
                await self._share_pairs(result)
            case Dropped():
                await self._session.send(result)
                self._site.journal.gap(result)
            case StateChanged() | Searched() | Locked():
                await self._session.send(result)
                await self._site.records.send(result)

    async def _share_rows(self, rows: list[ClockRow]) -> None:
        for start in range(0, len(rows), _ROWS_PER_MESSAGE):
            await self._session.send(Rows(tuple(rows[start : start + _ROWS_PER_MESSAGE])))
        for row in rows:
            await self._site.records.send(row)

    async def _share_pairs(self, pairs: Pairs) -> None:
        own, peers = (
            (pairs.index_a, pairs.index_b) if self._site.side == "a" else (pairs.index_b, pairs.index_a)
        )
        is_usable = self._history.are_free(own)
        if self._withheld:
            is_usable &= ~np.isin(peers, np.concatenate(self._withheld))
        for start in range(0, own.size, _PAIRS_PER_MESSAGE):
            piece = is_usable[start : start + _PAIRS_PER_MESSAGE]
            usable = start + np.flatnonzero(piece)
            matches = Matches(
                index_a=pairs.index_a[usable],
                index_b=pairs.index_b[usable],
                residual_ps=np.rint(pairs.residual_ps[usable]).astype(np.int64),
                withheld=piece.size - usable.size,
            )
            await self._session.send(matches)
            await self._site.deliver(self._session, matches, self._history)

    async def _settle(self) -> None:
        self._history.forget_before(self._synchronizer.settled_index(self._site.side))
        settled = self._synchronizer.settled_index(self._site.peer_side)
        if settled > self._settled:
            self._settled = settled
            self._withheld = [indices for indices in self._withheld if indices.max() >= settled]
            await self._session.send(Settled(settled))
