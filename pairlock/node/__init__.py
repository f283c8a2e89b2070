"""A whole node, for a trio or an asyncio program."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pairlock.node.asyncio_node import AsyncioNode, open_asyncio_node
    from pairlock.node.config import NodeConfig, load_config
    from pairlock.node.node import Key, Node, PairBlock, Source, open_node

__all__ = [
    "AsyncioNode",
    "Key",
    "Node",
    "NodeConfig",
    "PairBlock",
    "Source",
    "load_config",
    "open_asyncio_node",
    "open_node",
]

_MODULES = {
    **dict.fromkeys(__all__, "node"),
    **dict.fromkeys(("AsyncioNode", "open_asyncio_node"), "asyncio_node"),
    **dict.fromkeys(("NodeConfig", "load_config"), "config"),
}


def __getattr__(name: str) -> Any:
    # On demand, so that `pairlock status` and `check` do not load a whole node.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
