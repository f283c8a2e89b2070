"""Checks that a config file can run on its own, without starting anything or writing anything."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pairlock.common.documents import Document, describe_missing, read_toml
from pairlock.common.errors import InputError
from pairlock.common.schema import Keys
from pairlock.crypto.keys import exposure_warning, read_key
from pairlock.node.config import NodeConfig, config_from
from pairlock.runfolder.writer import check_resumable


def preflight(path: Path) -> tuple[NodeConfig, list[str]]:
    """The config, and warnings about it. The first fault is raised, with its place in the file."""
    document = read_toml(path)
    config = config_from(document)
    _check_source(document, config)
    if not (config.link.listen or config.link.connect):
        raise document.error(("link",), 'needs listen = "HOST:PORT" on one node, and connect on the other')
    if config.link.key is None:
        raise document.error(("link", "key"), "is missing; `pairlock init` writes a key file")
    with _placed(document, ("link", "key")):
        _require(config.link.key)
        read_key(config.link.key)
    if config.output.folder:
        with _placed(document, ("output", "folder")):
            check_resumable(config.output.folder, config.side)
            _require_writable(config.output.folder)
    if config.monitor.prometheus and config.monitor.prometheus == config.link.listen:
        raise document.error(("monitor", "prometheus"), "needs another port than link.listen")
    warning = exposure_warning(config.link.key)
    return config, [warning] if warning else []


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
