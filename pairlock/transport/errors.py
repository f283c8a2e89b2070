"""The three ways in which a connection ends badly. Each calls for a different answer."""

from pairlock.common.errors import LinkError


class Broken(LinkError):
    """The network failed, or altered what it carried. Reconnect and resume."""


class Mismatch(LinkError):
    """The two nodes do not fit: key, version or roles. Someone must change a config."""


class PeerProtocolError(LinkError):
    """An authenticated peer broke the protocol. Its session cannot be resumed."""
