"""Checks that a config file can run on its own. Nothing is written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import trio

from pairlock.common.documents import Document, describe_missing, read_toml
from pairlock.common.errors import InputError, LinkError, PairlockError
from pairlock.common.schema import Keys
from pairlock.crypto.keys import exposure_warning, read_key
from pairlock.node.config import Address, NodeConfig, config_from
from pairlock.node.monitoring.status_socket import ask_status
from pairlock.offline.range_file import with_range_read
from pairlock.runfolder.writer import check_resumable
from pairlock.timetags.live.trial import try_command
from pairlock.transport import tcp


def preflight(path: Path) -> tuple[NodeConfig, list[str]]:
    """The config, and warnings. Starts nothing. The first fault is raised, with its place in the file."""
    document = read_toml(path)
    config = config_from(document)
    _check_source(document, config)
    if not (config.link.listen or config.link.connect):
        raise document.error(("link",), 'needs listen = "HOST:PORT" on one node, and connect on the other')
    if config.link.key is None:
        raise document.error(("link", "key"), "is missing; `pairlock init` writes a key file")
    with _placed(document, ("link", "key")):
        _require(config.link.key)
        key = read_key(config.link.key)
    with _placed(document, ("sync", "range")):
        with_range_read(config.sync)
    if config.output.folder:
        with _placed(document, ("output", "folder")):
            check_resumable(config.output.folder, config.side)
            _require_writable(config.output.folder)
    if config.monitor.prometheus and config.monitor.prometheus == config.link.listen:
        raise document.error(("monitor", "prometheus"), "needs another port than link.listen")
    warnings = [key.weakness and f"{config.link.key}: {key.weakness}", exposure_warning(config.link.key)]
    return config, [warning for warning in warnings if warning]


def try_out(path: Path, config: NodeConfig) -> list[str]:
    """What only a trial shows: whether the source's command works, and whether the ports can be opened.

    Returns warnings. A tagger and ports that a running node is using are left alone.
    """
    try:
        running = ask_status(config.output.folder) if config.output.folder else None
    except PairlockError:
        running = None
    warnings = [] if running else _port_warnings(config)
    is_in_use = running and not any(
        (trouble.kind, trouble.side) == ("no-tagger", config.side) for trouble in running.troubles
    )
    if (spec := config.source.spec) and spec.command and not is_in_use:
        with _placed(read_toml(path), ("source", "command")):
            warnings += try_command(spec)
    return warnings


def _port_warnings(config: NodeConfig) -> list[str]:
    """No more than warnings, since the config may be meant for another host."""

    async def bind(address: Address) -> None:
        async with tcp.listen(address.host, address.port):
            pass

    warnings = []
    for key, address in (
        ("link.listen", config.link.listen),
        ("monitor.prometheus", config.monitor.prometheus),
    ):
        try:
            if address:
                trio.run(bind, address)
        except LinkError as error:
            warnings.append(f"{key} will not work on this host as it is now: {error}")
    return warnings


def _check_source(document: Document, config: NodeConfig) -> None:
    spec = config.source.spec
    if spec is None and config.source.simulation is None:
        raise document.error(("source",), "needs one of path, command, tcp or [source.simulation]")
    if spec is not None:
        with _placed(document, ("source", "path" if spec.path else "command" if spec.command else "tcp")):
            if spec.path and spec.path != Path("-") and not spec.follow:
                _require(spec.path)
            spec.check()


def _require(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path}: {describe_missing(path)}")


def _require_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{nearest}: is not a folder that this user can write to")


@contextmanager
def _placed(document: Document, keys: Keys) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise document.error(keys, f"cannot be used: {error}") from None
    except OSError as error:
        raise document.error(keys, f"cannot be used: {error.filename}: {error.strerror}") from None
