"""Resident memory of two real nodes whose connection is cut again and again. Linux only."""

import argparse
import shlex
import socket
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import trio

from pairlock.crypto.keys import Key, write_key

# A connection is cut once it has resumed and caught up, however slow the machine.
RESUMED_BYTES = 220
QUIET_S = 0.02
# The lock, the status's history and the allocator's caches take this long to reach their size.
WARM_UP_S = 120
PARTS = 5
CONFIG = """
side = "{side}"
[source.simulation]
duration = "1h"
light = {{ pairs_per_s = 1000 }}
alice = {{ singles_per_s = 10000 }}
bob = {{ singles_per_s = 10000 }}
[link]
{way} = "127.0.0.1:{port}"
key = "link.key"
[sync]
max_frequency = "5ppm"
[monitor]
log_level = "error"
"""


def resident_mb(process: subprocess.Popen[bytes]) -> float:
    assert process.poll() is None, "a node has ended"
    return int(Path(f"/proc/{process.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


async def carry(near: trio.SocketStream, far: trio.SocketStream, at_least_s: float) -> None:
    earliest_s, passed = trio.current_time() + at_least_s, {near: 0, far: 0}

    async def pump(source: trio.SocketStream, sink: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError):
            async for data in source:
                await sink.send_all(data)
                passed[source] += len(data)
                if min(passed.values()) > RESUMED_BYTES:
                    nursery.cancel_scope.deadline = max(earliest_s, trio.current_time() + QUIET_S)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(pump, near, far)
        nursery.start_soon(pump, far, near)


async def relay(
    door: socket.socket, port: int, count: int, warm_up_s: float, nodes: list[subprocess.Popen[bytes]]
) -> list[list[float]]:
    """Both nodes' memory after each connection."""
    listener, memory_mb = trio.SocketListener(trio.socket.from_stdlib_socket(door)), []
    while len(memory_mb) < count:
        with trio.fail_after(warm_up_s + 60), suppress(OSError):
            async with await listener.accept() as near, await trio.open_tcp_stream("127.0.0.1", port) as far:
                await carry(near, far, 0 if memory_mb else warm_up_s)
            memory_mb.append([resident_mb(node) for node in nodes])
    return memory_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--count", type=int, default=2000, help="reconnections, seven a second")
    parser.add_argument("--command", default=f"{shlex.quote(sys.executable)} -m pairlock", help="to measure")
    options = parser.parse_args()
    count = 50 if options.quick else options.count
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        door = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        write_key(folder / "link.key", Key.generate())
        nodes = []
        for side, way, address in (("a", "connect", door.getsockname()[1]), ("b", "listen", port)):
            (folder / f"{side}.toml").write_text(CONFIG.format(side=side, way=way, port=address))
            command = [*shlex.split(options.command), "run", f"{side}.toml"]
            nodes.append(stack.enter_context(subprocess.Popen(command, cwd=folder)))
            stack.callback(nodes[-1].kill)
        memory_mb = trio.run(relay, door, port, count, 8 if options.quick else WARM_UP_S, nodes)
        pair_files = len(list(folder.glob("alice/**/*.npy")))
    assert pair_files, "the nodes delivered no pairs"
    print("| Reconnections | Shipper's median memory, MB | Solver's |\n|---|---|---|")
    step = count // PARTS
    for start in range(0, step * PARTS, step):
        shipper, solver = map(statistics.median, zip(*memory_mb[start : start + step], strict=True))
        print(f"| {start} to {start + step} | {shipper:.2f} | {solver:.2f} |")


if __name__ == "__main__":
    main()
