"""From a config's [source], or a host's arrays, to what the detector reader reads."""

import time
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable
from contextlib import aclosing, asynccontextmanager, closing
from typing import Any

import trio

from pairlock.actors.mail import Reporter
from pairlock.actors.source import Extent, Source
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.node.config import NodeConfig, SimulationConfig
from pairlock.simulation import Simulation
from pairlock.sync.settings import Side
from pairlock.timetags.block import EventBlock
from pairlock.timetags.live.source import EventSource, open_arrays, open_source
from pairlock.timetags.model.reports import SourceItem
from pairlock.timetags.options import STANDARD_INPUT, SourceSpec
from pairlock.timetags.recording import Recording, open_recording

HostSource = Source | Iterable[Any] | AsyncIterable[Any]

_SIMULATED_BLOCK_PS = PS_PER_S // 50
_REPORT_INTERVAL_S = 0.5


def simulated_source(config: SimulationConfig, side: Side, epoch_s: int | None = None) -> Source:
    """Light that follows the wall clock, so that two processes see its two ends.

    The counter starts at `epoch_s`, a Unix time. By default that is now, as with a tagger at power-on.
    """

    async def blocks() -> AsyncIterator[EventBlock]:
        now_s = time.time()
        start_s = int(now_s) if epoch_s is None else epoch_s
        origin_s = trio.current_time() - (now_s - start_s)
        simulation = Simulation(config.experiment, config.seed, epoch_s=start_s)
        from_ps = max(round((now_s - start_s) * PS_PER_S), 0)
        for block in simulation.blocks(side, from_ps=from_ps, block_ps=_SIMULATED_BLOCK_PS):
            await trio.sleep_until(origin_s + block.due_ps / PS_PER_S)
            yield block

    return Source(blocks(), live=True)


@asynccontextmanager
async def open_node_source(
    config: NodeConfig, given: HostSource | None, reporter: Reporter
) -> AsyncIterator[Source]:
    spec, live = config.source.spec, config.source.live
    if given is None and config.source.simulation:
        given = simulated_source(config.source.simulation, config.side)
    if isinstance(given, Source):
        yield given
        return

    if given is not None:
        opening = open_arrays(given)
    elif spec is not None:
        opening = open_source(spec)
    else:
        raise InputError("the node has no source: give one in the config, or pass source=")
    async with opening as source, trio.open_nursery() as nursery:
        live = source.recording is None if live is None else live
        extent = _extent(source.recording, spec) if source.recording and spec and not live else None
        troubles = _Troubles(source, reporter)
        nursery.start_soon(troubles.report_now_and_then)
        async with aclosing(troubles.blocks()) as blocks:
            can_wait = source.can_wait or not live
            yield Source(blocks, live=live, can_wait=can_wait, extent=extent, assumptions=source.assumptions)
        nursery.cancel_scope.cancel()


class _Troubles:
    """Reports a source's warnings and dropped records, even while it gives no blocks."""

    def __init__(self, source: EventSource, reporter: Reporter) -> None:
        self._source = source
        self._reporter = reporter
        self._counted: Counter[str] = Counter()

    async def blocks(self) -> AsyncGenerator[SourceItem, None]:
        try:
            async for item in self._source.with_reports():
                yield item
        finally:
            self._report()

    async def report_now_and_then(self) -> None:
        while True:
            await trio.sleep(_REPORT_INTERVAL_S)
            self._report()

    def _report(self) -> None:
        for warning in self._source.take_warnings():
            self._reporter.fault("source", warning)
        dropped = Counter(self._source.counts.dropped())
        for reason, count in (dropped - self._counted).items():
            self._reporter.count(f"records_{reason}", count)
        self._counted = dropped


def _extent(recording: Recording, spec: SourceSpec) -> Extent:
    def scan(time_ps: int) -> bool:
        if spec.path is None or spec.path == STANDARD_INPUT:
            return True  # It cannot be read twice, so its own times are trusted.
        with closing(open_recording(spec.path, spec)) as again:
            return any(block.complete_ps > time_ps for block in again)

    async def reaches(time_ps: int) -> bool:
        return await trio.to_thread.run_sync(scan, time_ps, abandon_on_cancel=True)

    return Extent(first_ps=recording.first_ps, wrap_period_ps=recording.wrap_period_ps, reaches=reaches)
