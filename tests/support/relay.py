"""A TCP relay on loopback that misbehaves on request."""

import socket
import threading
from contextlib import suppress
from typing import Literal, NamedTuple


class Fault(NamedTuple):
    kind: Literal["cut", "stall", "flip"]
    after_bytes: int
    towards_listener: bool = True


class Relay:
    def __init__(self, target_port):
        self.faults = []
        """Each strikes once, in this order. Each counts bytes from when its turn comes."""
        self.first_bytes = b""
        """What the dialler said on its first connection."""
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._lock = threading.Lock()
        self._sockets = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._close(self._listener, *self._sockets)

    def inject(self, *faults):
        with self._lock:
            self.faults += faults

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                self._sockets |= {near, far}
                # Before either pump starts, since its first fault may close both sockets.
                for each in (near, far):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                stalled = threading.Event()
                for arguments in ((near, far, True, stalled), (far, near, False, stalled)):
                    threading.Thread(target=self._pump, args=arguments, daemon=True).start()

    def _pump(self, source, sink, towards_listener, stalled):
        is_recording = towards_listener and not self.first_bytes
        with suppress(OSError):
            while data := bytearray(source.recv(65536)):
                if is_recording and len(self.first_bytes) < 1000:
                    self.first_bytes += data
                if stalled.is_set():
                    continue
                fault = self._strike(len(data), towards_listener)
                if fault and fault.kind == "flip":
                    data[fault.after_bytes] ^= 0x10
                elif fault:
                    del data[fault.after_bytes :]
                sink.sendall(data)
                if fault and fault.kind == "cut":
                    break
                if fault and fault.kind == "stall":
                    stalled.set()
        # After a stall, not even the hanging up gets through.
        self._close(*([source] if stalled.is_set() else [source, sink]))

    def _strike(self, size, towards_listener):
        with self._lock:
            if not self.faults or self.faults[0].towards_listener != towards_listener:
                return None
            fault = self.faults[0]
            if fault.after_bytes < size:
                return self.faults.pop(0)
            self.faults[0] = fault._replace(after_bytes=fault.after_bytes - size)
            return None

    def _close(self, *sockets):
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
            self._sockets.discard(each)
