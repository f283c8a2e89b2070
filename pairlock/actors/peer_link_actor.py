from pairlock.actors.peer_link import PeerLink  # noqa: F401
