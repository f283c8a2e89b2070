"""The peer link: owns the keys, the one connection to the peer, and the session that runs over it."""

from pairlock.actors.peer_link.actor import PeerLink

__all__ = ["PeerLink"]
