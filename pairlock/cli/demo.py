"""pairlock demo"""

import hashlib
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

import attrs
import click
import numpy as np
import trio
from rich.console import Console

from pairlock.cli.status_view import REFRESH_S, StatusView
from pairlock.common.errors import InputError, LinkError, NoLockError
from pairlock.common.platform.signals import stop_signals
from pairlock.common.units import PS_PER_S, format_duration, format_ratio
from pairlock.crypto.keys import Key
from pairlock.node.config import SITE_NAMES, NodeConfig, OutputConfig, SimulationConfig
from pairlock.node.node import Node, PairBlock, open_node
from pairlock.node.sources import simulated_source
from pairlock.node.status import Status
from pairlock.simulation import Clock, Experiment, Fading, Light, Simulation, Site
from pairlock.sync.settings import Side

LOOPBACK = "127.0.0.1"

BOBS_CLOCK = Clock(offset_ps=312_345_678_901, frequency=137.035e-6, wander=1e-9)
EXPERIMENT = Experiment(
    light=Light(pairs_per_s=8000),
    alice=Site(singles_per_s=60_000, jitter_ps=200),
    bob=Site(
        singles_per_s=80_000,
        jitter_ps=200,
        fading=Fading(depth_db=4, time_ps=2 * PS_PER_S),
        clock=BOBS_CLOCK,
    ),
)


@click.command()
@click.option(
    "--seconds",
    type=click.IntRange(2, 86400),
    metavar="SECONDS",
    default=12,
    show_default=True,
    help="How long to run.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="Keep the two run folders, as DIR/alice and DIR/bob.",
)
def command(seconds: int, out: Path | None) -> None:
    """Run both ends of a link on this computer, with simulated light, and watch them lock and track."""
    if out and (used := [out / name for name in SITE_NAMES.values() if (out / name).exists()]):
        raise InputError(f"{used[0]}: exists already, and is never overwritten; choose another folder")
    click.echo(
        f"Simulated photon pairs reach Alice and Bob through fading air.\nBob's clock is "
        f"{format_duration(BOBS_CLOCK.offset_ps)} ahead and runs {format_ratio(BOBS_CLOCK.frequency)} fast; "
        "neither node is told.",
        err=True,
    )
    for line in trio.run(_demonstrate, seconds, out):
        click.echo(line)
    if out:
        click.echo(f"For the whole story: pairlock report {out / SITE_NAMES['b']}")


@attrs.define
class _Witness:
    """Sums up one node's pairs, so that the two lists can be compared without keeping them."""

    count: int = 0
    digest: "hashlib._Hash" = attrs.Factory(hashlib.sha256)

    async def follow(self, blocks: trio.MemoryReceiveChannel[PairBlock]) -> None:
        async for block in blocks:
            self.count += block.index_a.size
            self.digest.update(np.column_stack([block.index_a, block.index_b]).tobytes())


async def _demonstrate(seconds: int, out: Path | None) -> list[str]:
    # The simulated counters start on a whole second, a little before the nodes do.
    epoch_s, late_s = divmod(time.time(), 1)
    experiment = attrs.evolve(EXPERIMENT, duration_ps=round((seconds + late_s) * PS_PER_S))
    light, key = SimulationConfig(experiment=experiment), Key.generate()
    alice, bob = _Witness(), _Witness()

    def config(side: Side) -> NodeConfig:
        return NodeConfig(side=side, output=OutputConfig(folder=out and out / SITE_NAMES[side]))

    async with AsyncExitStack() as stack:
        signals = stack.enter_context(trio.open_signal_receiver(*stop_signals()))
        [listener] = await trio.open_tcp_listeners(0, host=LOOPBACK)
        await stack.enter_async_context(listener)
        dial = partial(trio.open_tcp_stream, LOOPBACK, listener.socket.getsockname()[1])
        source = partial(simulated_source, light, epoch_s=int(epoch_s))
        bobs = open_node(config("b"), source=source("b"), key=key, accept=listener.accept)
        alices = open_node(config("a"), source=source("a"), key=key, connect=dial)
        nodes = [await stack.enter_async_context(node) for node in (bobs, alices)]
        async with trio.open_nursery() as display:
            display.start_soon(_stop_on_signal, signals, nodes)
            display.start_soon(_show, nodes[0])
            async with trio.open_nursery() as witnesses:
                for witness, node in zip((bob, alice), nodes, strict=True):
                    witnesses.start_soon(witness.follow, node.pairs())
            display.cancel_scope.cancel()
    if alice.digest.digest() != bob.digest.digest():
        raise LinkError(f"Alice's {alice.count} pairs are not the same as Bob's {bob.count}")
    truth = Simulation(experiment, light.seed, epoch_s=int(epoch_s))
    return [_accuracy(nodes[0].status(), truth), f"Alice and Bob hold the same list of {bob.count:,} pairs."]


async def _show(node: Node) -> None:
    with StatusView(Console(stderr=True)) as view:
        while True:
            view.show(node.status())
            await trio.sleep(REFRESH_S)


async def _stop_on_signal(signals: AsyncIterator[int], nodes: list[Node]) -> None:
    async for _ in signals:
        for node in nodes:
            node.stop()


def _accuracy(status: Status, truth: Simulation) -> str:
    if status.t_a_ps is None or status.offset_ps is None or status.sigma_offset_ps is None:
        raise NoLockError(f"the demo ended without a lock: {status.reason}")
    error_ps = abs(status.offset_ps - truth.offset_ps(status.t_a_ps))
    return (
        f"Locked. The last offset is {format_duration(error_ps, 2)} from the truth "
        f"(stated sigma: {format_duration(status.sigma_offset_ps, 2)})."
    )
