"""Runs `pairlock` in a process that lacks what Windows lacks."""

import os
import runpy
import signal
import socket
import sys


def loopback_pair():
    """How Python itself makes one on Windows."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        near = socket.create_connection(server.getsockname())
        return near, server.accept()[0]


if __name__ == "__main__":
    sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios"]))
    socket.socketpair = loopback_pair
    socket.__all__.remove("AF_UNIX")
    del socket.AF_UNIX, os.killpg, os.mkfifo, signal.SIGHUP
    runpy.run_module("pairlock", run_name="__main__")
