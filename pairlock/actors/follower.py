from pairlock.actors.synchronizer.shipper import GATHER_EVENTS, GATHER_S  # noqa: F401
