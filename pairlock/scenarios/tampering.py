"""What the faulty network does to single writes."""

from pairlock.scenarios.faults import (
    Cut,
    Flip,
    Reflect,
    Reorder,
    Replay,
    Tampering,
)
from pairlock.scenarios.streams import StreamEnd


class Tamperer:
    """Stands in for a sender's writes until its one fault has struck."""

    def __init__(self, fault: Tampering) -> None:
        self.fault = fault
        self._bytes_to_go = fault.after_bytes if isinstance(fault, Cut | Flip) else 0
        self._held: tuple[StreamEnd, bytes] | None = None

    def write(self, end: StreamEnd, data: bytes) -> bool:
        """True once the fault has struck."""
        if self._bytes_to_go >= len(data):
            self._bytes_to_go -= len(data)
            end.outgoing.push(data)
            return False
        match self.fault:
            case Cut():
                end.outgoing.push(data[: self._bytes_to_go])
                end.reset()
            case Flip(bit=bit):
                damaged = bytearray(data)
                damaged[self._bytes_to_go] ^= 1 << bit
                end.outgoing.push(bytes(damaged))
            case Replay():
                end.outgoing.push(data + data)
            case Reflect():
                end.outgoing.push(data)
                end.incoming.push(data)
            case Reorder():
                if self._held is None:
                    self._held = (end, data)
                    return False
                end.outgoing.push(data)
                earlier_end, earlier = self._held
                earlier_end.outgoing.push(earlier)
        return True
