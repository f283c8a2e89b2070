"""The holdover state: let the last model coast, and search where it points."""

from pairlock.sync.machine.coarse_offset import CoarseOffsetPhase
from pairlock.sync.machine.phase import LinkMemory, Move


class HoldoverPhase(CoarseOffsetPhase):
    def __init__(self, link: LinkMemory, move: Move) -> None:
        super().__init__(link, move)
        if link.lock:
            link.model, link.lock = link.coasting, None
            link.delivery.forget_rates()
