"""pairlock status"""

import contextlib
import math
import time
from pathlib import Path

import click

from pairlock.cli.status_text import status_line, status_page
from pairlock.common.errors import NoLockError
from pairlock.node.config import load_config
from pairlock.node.monitoring.status_socket import NotRunningError, ask_status, status_json
from pairlock.node.status import Status

POLL_S = 0.1
JSON_INTERVAL_S = 1.0


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object; with --watch, one a second.")
@click.option("--watch", is_flag=True, help="Keep showing it, with the coincidence peak and the pair rate.")
@click.option(
    "--wait-lock",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="First wait for the node to start and lock. Exit 3 if it does not in time.",
)
def command(config: Path, as_json: bool, watch: bool, wait_lock: float | None) -> None:
    """Ask a running node how it is doing.

    CONFIG is the node's config file, or its run folder. Exits 4 if the node is not running.
    """
    if wait_lock is not None and math.isnan(wait_lock):
        raise click.BadParameter("must be a number of seconds", param_hint="--wait-lock")
    folder = config if config.is_dir() else load_config(config).output.folder
    assert folder is not None
    status = ask_status(folder) if wait_lock is None else _wait_for_lock(folder, wait_lock)
    if not watch:
        click.echo(status_json(status) if as_json else status_page(status))
        return
    with contextlib.suppress(KeyboardInterrupt):
        (_watch_json if as_json else _watch)(folder)


def _ask_or_explain(folder: Path) -> Status | str:
    try:
        return ask_status(folder)
    except NotRunningError as error:
        return str(error)


def _wait_for_lock(folder: Path, timeout_s: float) -> Status:
    deadline_s = time.monotonic() + timeout_s
    while True:
        answer = _ask_or_explain(folder)
        if isinstance(answer, Status) and answer.locked:
            return answer
        if time.monotonic() >= deadline_s:
            cause = answer if isinstance(answer, str) else status_line(answer)
            raise NoLockError(f"no lock within {timeout_s:g} s: {cause}")
        time.sleep(POLL_S)


def _watch(folder: Path) -> None:
    """Outlasts a restart of the node, since someone at the optical table cannot reach the keyboard."""
    from rich.console import Console

    from pairlock.cli.status_view import REFRESH_S, StatusView

    with StatusView(Console()) as view:
        while True:
            view.show(_ask_or_explain(folder))
            time.sleep(REFRESH_S)


def _watch_json(folder: Path) -> None:
    while True:
        click.echo(status_json(ask_status(folder)))
        time.sleep(JSON_INTERVAL_S)
