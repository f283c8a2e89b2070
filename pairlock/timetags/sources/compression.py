"""Undoes gzip and zstd piece by piece, so that a small input never becomes one huge output."""

import zlib
from collections.abc import Callable, Iterator
from typing import Protocol

from pairlock.common.errors import InputError

MAGIC_BYTES = 4
MAX_WINDOW_BYTES = 2**31
"""The most that `zstd --long` uses."""
_OUTPUT_BYTES = 2**18


class _Frame(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, /) -> bytes: ...


class Decompressor:
    """One stream of any number of frames, as `cat` or a parallel compressor makes."""

    def __init__(self, name: str, new_frame: Callable[[], _Frame], error: type[Exception], step: int) -> None:
        self.name = name
        self._new_frame = new_frame
        self._error = error
        self._step = step
        self._frame: _Frame | None = None

    @property
    def is_cut_short(self) -> bool:
        return self._frame is not None

    def decompress(self, data: bytes) -> Iterator[bytes]:
        output = bytearray()
        for start in range(0, len(data), self._step):
            output += self._inflate(data[start : start + self._step])
            if len(output) >= _OUTPUT_BYTES or start + self._step >= len(data):
                size = _OUTPUT_BYTES if len(output) > 2 * _OUTPUT_BYTES else 2 * _OUTPUT_BYTES
                yield from (bytes(output[at : at + size]) for at in range(0, len(output), size))
                output.clear()

    def _inflate(self, data: bytes) -> bytes:
        output = b""
        # Tape and block devices pad a finished stream with zeros.
        while data := data if self._frame else data.lstrip(b"\0"):
            self._frame = frame = self._frame or self._new_frame()
            try:
                output += frame.decompress(data)
            except self._error as error:
                raise InputError(f"its {self.name} compression is damaged ({error})") from None
            if not frame.eof:
                break
            data, self._frame = frame.unused_data, None
        return output


def decompressor_for(start: bytes) -> Decompressor | None:
    # At the formats' highest ratios, each step of input gives at most 32 MB.
    if start.startswith(b"\x1f\x8b\x08"):
        return Decompressor("gzip", lambda: zlib.decompressobj(wbits=31), zlib.error, step=2**15)
    if start.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        import zstandard

        new_frame = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW_BYTES).decompressobj
        return Decompressor("zstd", new_frame, zstandard.ZstdError, step=2**10)
    return None
