"""pairlock status"""

import contextlib
import math
import re
import time
from itertools import pairwise
from pathlib import Path

import click

from pairlock.cli.status_text import status_page
from pairlock.common.errors import NoLockError
from pairlock.common.units import PS_PER_S, parse_duration_ps
from pairlock.node.config import load_config
from pairlock.node.monitoring.logs import printable
from pairlock.node.monitoring.status_socket import NotRunningError, ask_status, status_json
from pairlock.node.status import Status

POLL_S = 0.1
WAIT_S = 60.0
JSON_INTERVAL_S = 1.0

_DURATION = re.compile(r"inf|\d+\.?\d*\s*(ms|s|min|h|d)?")


class _StatusCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """`--wait 30` is short for `--wait --timeout 30`, while `--wait bob.toml` names the config."""
        spelled: list[str] = []
        for before, argument in pairwise(["", *args]):
            if argument.startswith("--wait="):
                spelled += ["--wait", "--timeout", argument.removeprefix("--wait=")]
            elif before == "--wait" and _DURATION.fullmatch(argument) and not Path(argument).exists():
                spelled += ["--timeout", argument]
            else:
                spelled.append(argument)
        return super().parse_args(ctx, spelled)


def _seconds(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        seconds = float(text)
    except ValueError:
        seconds = parse_duration_ps(text) / PS_PER_S if _DURATION.fullmatch(text) else math.nan
    if not seconds >= 0:
        raise click.BadParameter("must be a number of seconds, or a duration such as 5min")
    return seconds


@click.command(cls=_StatusCommand)
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object; with --watch, one a second.")
@click.option("--watch", is_flag=True, help="Keep showing it, with charts for aligning a beam.")
@click.option("--wait", is_flag=True, help="First wait for the node to start and lock.")
@click.option(
    "--timeout",
    metavar="SECONDS",
    callback=_seconds,
    help=f"How long --wait waits.  [default: {WAIT_S:g}; inf for ever]",
)
@click.option("--wait-lock", metavar="SECONDS", callback=_seconds, help="Same as --wait --timeout SECONDS.")
def command(
    config: Path, as_json: bool, watch: bool, wait: bool, timeout: float | None, wait_lock: float | None
) -> None:
    """Ask a running node how it is doing, and what is wrong if it has no lock.

    CONFIG is the node's config file, or its run folder.

    Exits 4 if the node is not running. With --wait it exits 0 once there is a lock, and 3 if there is none
    in time.
    """
    if timeout is not None and not wait:
        raise click.UsageError("--timeout needs --wait")
    if wait:
        wait_lock = WAIT_S if timeout is None else timeout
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
            cause = answer if isinstance(answer, str) else printable(answer.headline)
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
