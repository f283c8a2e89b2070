"""pairlock run"""

import logging
import signal
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Literal

import attrs
import click
import trio

from pairlock.cli.status_text import status_line
from pairlock.common.errors import PairlockError
from pairlock.node.config import SITE_NAMES, NodeConfig
from pairlock.node.config.preflight import preflight
from pairlock.node.monitoring.logs import start_logging
from pairlock.node.monitoring.servers import metrics_listeners, serve_metrics, serve_status
from pairlock.node.node import Node, open_node
from pairlock.runfolder.summary import json_ready

FIRST_REPORT_S = 2.0
REPORT_INTERVAL_S = 60.0

_log = logging.getLogger(__name__)


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--log-format", type=click.Choice(["text", "json"]), help="Instead of the config's.")
def command(config: Path, log_format: Literal["text", "json"] | None) -> None:
    """Run the node that CONFIG describes, until its source ends or it is signalled.

    SIGINT and SIGTERM stop it cleanly.
    Exits 3 if the source ended without a lock, and 4 if the peer refused it.
    """
    checked, warnings = preflight(config)
    monitor = checked.monitor
    monitor = attrs.evolve(monitor, log_format=log_format or monitor.log_format)
    start_logging(monitor)
    for warning in warnings:
        _log.warning("%s", warning)
    try:
        trio.run(_run, checked)
    except PairlockError as error:
        # Through the log, so that its last line has the same form as the others.
        _log.error("%s", error, extra={"fields": {"exit_status": error.exit_status}})
        raise click.exceptions.Exit(error.exit_status) from None


async def _run(config: NodeConfig) -> None:
    folder = config.output.folder
    assert folder is not None
    with trio.open_signal_receiver(*_stop_signals()) as signals:
        async with (
            metrics_listeners(config.monitor.prometheus) as listeners,
            open_node(config) as node,
            trio.open_nursery() as services,
        ):
            await services.start(serve_status, folder, node.status)
            for listener in listeners:
                services.start_soon(serve_metrics, listener, node.status)
            services.start_soon(_obey, signals, node)
            services.start_soon(_report_now_and_then, node)
            _log.info("%s is running, and writes to %s", SITE_NAMES[config.side].title(), folder)
            await node.wait()
            services.cancel_scope.cancel()
    status = node.status()
    _log.info("stopped after %s events and %s pairs", f"{status.events:,}", f"{status.pairs:,}")


def _stop_signals() -> list[signal.Signals]:
    """A closed terminal stops the node cleanly too, unless it was started under nohup."""
    survives_hangup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if survives_hangup else [signal.SIGHUP])]


async def _obey(signals: AsyncIterator[int], node: Node) -> None:
    _log.info("stopping on %s; a second signal stops at once", signal.Signals(await anext(signals)).name)
    node.stop()
    number = await anext(signals)
    # The run folder is made to survive this.
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


async def _report_now_and_then(node: Node) -> None:
    """Often at first, while someone is watching, and then seldom enough for weeks of log."""
    wait_s = FIRST_REPORT_S
    while True:
        await trio.sleep(wait_s)
        wait_s = min(1.5 * wait_s, REPORT_INTERVAL_S)
        status = node.status()
        figures = ("state", "offset_ps", "sigma_offset_ps", "frequency", "pairs_per_s", "pairs")
        fields = json_ready({name: getattr(status, name) for name in figures})
        _log.info("%s", status_line(status), extra={"fields": fields})
