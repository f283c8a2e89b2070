"""What the faulty network does to single writes."""

from collections.abc import Iterator

import numpy as np

from pairlock.scenarios.faults import (
    NAMES,
    Cut,
    Flip,
    RandomFaults,
    Reflect,
    Reorder,
    Replay,
    Stall,
    Tampering,
)
from pairlock.scenarios.streams import StreamEnd

_FURTHEST_BYTE = 20_000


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


def draw_faults(script: RandomFaults, rng: np.random.Generator) -> Iterator[Tampering | Stall]:
    at_ps = script.at_ps
    while (at_ps := at_ps + round(rng.exponential(script.every_ps))) < script.until_ps:
        sender = NAMES[rng.integers(2)]
        # Even on a log scale, so that headers are hit as well as bodies.
        after_bytes = int(_FURTHEST_BYTE ** rng.random()) - 1
        outage_ps = round(script.longest_ps * rng.random())
        choices: list[Tampering | Stall] = [
            Cut(at_ps=at_ps, sender=sender, after_bytes=after_bytes),
            Cut(at_ps=at_ps, sender=sender, after_bytes=after_bytes, down_for_ps=outage_ps),
            Flip(at_ps=at_ps, sender=sender, after_bytes=after_bytes, bit=int(rng.integers(8))),
            Stall(at_ps=at_ps, duration_ps=outage_ps),
            Stall(at_ps=at_ps),
            Replay(at_ps=at_ps, sender=sender),
            Reorder(at_ps=at_ps, sender=sender),
            Reflect(at_ps=at_ps, sender=sender),
        ]
        yield choices[rng.integers(len(choices))]
