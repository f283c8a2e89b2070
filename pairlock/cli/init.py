"""pairlock init"""

import os
import shlex
import subprocess
from pathlib import Path

import click

from pairlock.common.documents import describe_missing
from pairlock.common.errors import InputError
from pairlock.crypto.keys import Key, write_key
from pairlock.node.config import SITE_NAMES
from pairlock.node.config.template import KEY_FILE, config_text
from pairlock.sync.settings import Side

DEFAULT_PORT = 7447

_SOURCE = click.Path(path_type=Path, allow_dash=True)


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path, file_okay=False))
@click.option("--alice", type=_SOURCE, metavar="SOURCE", help="Alice's recording, FIFO, or - for stdin.")
@click.option("--bob", type=_SOURCE, metavar="SOURCE", help="Bob's. Sources default to a simulation.")
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=DEFAULT_PORT,
    show_default=True,
    metavar="N",
    help="Bob listens here, on 127.0.0.1.",
)
def command(folder: Path, alice: Path | None, bob: Path | None, port: int) -> None:
    """Write alice.toml, bob.toml and link.key into DIR. Nothing is overwritten."""
    sources: dict[Side, Path | None] = {"a": alice, "b": bob}
    configs = {
        folder / f"{SITE_NAMES[side]}.toml": config_text(side, source and _as_written(source, folder), port)
        for side, source in sources.items()
    }
    for path in (*configs, folder / KEY_FILE):
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already, and is never overwritten; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    write_key(folder / KEY_FILE, Key.generate())
    for path, text in configs.items():
        path.write_text(text, encoding="utf-8")
    if (alice is None) != (bob is None):
        other = "alice" if alice is None else "bob"
        click.echo(f"warning: {other}.toml has simulated light; give it a real source too", err=True)
    if os.name != "posix":
        click.echo(
            f"warning: {KEY_FILE} is only as private as {folder}; keep other users out of that", err=True
        )
    alice_config, bob_config = map(_for_the_shell, configs)
    click.echo(
        f"Wrote alice.toml, bob.toml and {KEY_FILE} in {folder}. Run each line in a terminal of its own:\n\n"
        f"  pairlock run {bob_config}\n"
        f"  pairlock run {alice_config}\n"
        f"  pairlock status {bob_config} --watch"
    )


def _for_the_shell(path: Path) -> str:
    return shlex.quote(str(path)) if os.name == "posix" else subprocess.list2cmdline([path])


def _as_written(source: Path, folder: Path) -> Path:
    """Relative if the source lies in the folder, so that the two can be moved together."""
    if source == Path("-"):
        return source
    if not source.exists():
        raise InputError(f"{source}: {describe_missing(source)}")
    source, folder = source.absolute(), folder.absolute()
    try:
        str(source).encode()
    except UnicodeError:
        raise InputError(f"{str(source)!a}: a config cannot hold this name; rename it") from None
    return source.relative_to(folder) if source.is_relative_to(folder) else source
