"""Bits an event on the wire, against the entropy of a Poisson stream, and the speed of the coding."""

import argparse
import math
import time

import numpy as np

from pairlock.actors.synchronizer.shipper import GATHER_EVENTS, GATHER_S
from pairlock.common.units import PS_PER_S
from pairlock.crypto.frames import Frames
from pairlock.crypto.handshake import Initiator, respond
from pairlock.crypto.keys import Key
from pairlock.transport.layouts import decode, encode
from pairlock.transport.messages import Times
from pairlock.transport.times import TimesPacker, TimesUnpacker

CASES = [(1e4, 125), (1e5, 125), (1e5, 4), (2e6, 125), (2e6, 4)]


def measure(rate_per_s: float, resolution_ps: int, events: int) -> str:
    times_ps = np.cumsum(np.random.default_rng(1).exponential(PS_PER_S / rate_per_s, events)).astype(np.int64)
    key = Key.generate()
    initiator = Initiator(key, b"")
    answer, ciphers = respond([key], b"", initiator.message)
    sender, receiver = Frames(initiator.finish(answer)), Frames(ciphers)
    packer, unpacker, wire, start = TimesPacker(resolution_ps), TimesUnpacker(), [], 0
    block_ps = round(min(GATHER_S, GATHER_EVENTS / rate_per_s) * PS_PER_S)

    began_s = time.process_time()
    for complete_ps in range(block_ps, int(times_ps[-1]) + block_ps + 1, block_ps):
        stop = int(np.searchsorted(times_ps, complete_ps))
        messages = packer.pack(times_ps[start:stop], start, complete_ps, times_ps[:0])
        wire += [sender.seal(encode(message)) for message in messages]
        start = stop
    sent_s = time.process_time()
    for frame in wire:
        receiver.feed(frame)
        message = decode(receiver.open_next() or b"")
        assert isinstance(message, Times)
        unpacker.unpack(message)
    received_s = time.process_time()
    assert unpacker.next_index == events

    bits = 8 * sum(map(len, wire)) / events
    entropy = math.log2(math.e * PS_PER_S / (rate_per_s * resolution_ps))
    return (
        f"| {rate_per_s:,.0f} | {resolution_ps} ps | {entropy:.2f} | {bits:.2f} | {bits / entropy - 1:.1%} "
        f"| {events / (sent_s - began_s) / 1e6:.1f} | {events / (received_s - sent_s) / 1e6:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    events = 500_000 if parser.parse_args().quick else 10_000_000
    print("| Events/s | Resolution | Entropy | Bits an event, sealed | Excess | Send, M/s | Receive, M/s |")
    print("|---|---|---|---|---|---|---|")
    for rate_per_s, resolution_ps in CASES:
        print(measure(rate_per_s, resolution_ps, events))


if __name__ == "__main__":
    main()
