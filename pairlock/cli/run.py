"""pairlock run"""

import logging
import signal
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Literal

import attrs
import click
import trio

from pairlock.cli.status_text import status_line, trouble_kinds
from pairlock.common.errors import PairlockError
from pairlock.common.platform.signals import die_of, stop_signals
from pairlock.node.config import NodeConfig
from pairlock.node.config.preflight import preflight
from pairlock.node.monitoring.logs import start_logging
from pairlock.node.monitoring.servers import metrics_listeners, serve_metrics, serve_status
from pairlock.node.monitoring.wording import site_name
from pairlock.node.node import Node, open_node
from pairlock.runfolder.summary import json_ready

LOOK_INTERVAL_S = 2.0
FIRST_REPORT_S = 2.0
REPORT_INTERVAL_S = 60.0

_LOGGED_FIGURES = ("headline", "state", "offset_ps", "sigma_offset_ps", "frequency", "pairs_per_s", "pairs")

_log = logging.getLogger(__name__)


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@click.option(
    "--log-format", type=click.Choice(["text", "json"]), help="The form of the log, instead of the config's."
)
def command(config: Path, log_format: Literal["text", "json"] | None) -> None:
    """Run this site's end of a link, as the file CONFIG describes it. `pairlock init` writes such files.

    It runs until its recording ends or it is told to stop, by Ctrl-C or SIGTERM. It waits for a tagger or
    a peer that is not there yet.

    Exits 2 for a bad config, 3 if the data ended without a lock, and 4 if the peer refused it.
    """
    checked, _ = preflight(config)  # The node logs the same warnings.
    monitor = checked.monitor
    monitor = attrs.evolve(monitor, log_format=log_format or monitor.log_format)
    start_logging(monitor)
    try:
        trio.run(_run, checked)
    except PairlockError as error:
        # Through the log, so that its last line has the same form as the others.
        _log.error("%s", error, extra={"fields": {"exit_status": error.exit_status}})
        raise click.exceptions.Exit(error.exit_status) from None


async def _run(config: NodeConfig) -> None:
    folder = config.output.folder
    assert folder is not None
    with trio.open_signal_receiver(*stop_signals()) as signals:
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
            _log.info("%s is running, and writes to %s", site_name(config.side), folder)
            await node.wait()
            services.cancel_scope.cancel()
    status = node.status()
    _log.info("stopped after %s events and %s pairs", f"{status.events:,}", f"{status.pairs:,}")


async def _obey(signals: AsyncIterator[int], node: Node) -> None:
    _log.info("stopping on %s; a second signal stops at once", signal.Signals(await anext(signals)).name)
    node.stop()
    die_of(await anext(signals))  # The run folder is made to survive this.


async def _report_now_and_then(node: Node) -> None:
    """Often at first, while someone is watching, and then seldom enough for weeks of log.

    A new kind of trouble is told as soon as it has lasted.
    """
    pause_s, looks = FIRST_REPORT_S, 0
    seen = told = trouble_kinds(node.status())
    while True:
        await trio.sleep(LOOK_INTERVAL_S)
        status, looks = node.status(), looks + 1
        before, seen = seen, trouble_kinds(status)
        is_due = looks * LOOK_INTERVAL_S >= pause_s
        if is_due or seen == before != told:
            told, looks = seen, 0
            pause_s = min(1.5 * pause_s, REPORT_INTERVAL_S) if is_due else pause_s
            fields = json_ready({name: getattr(status, name) for name in _LOGGED_FIGURES})
            _log.info("%s", status_line(status), extra={"fields": fields})
