"""PicoQuant PTU in T2 mode. ptufile reads the header; its record decoder keeps no state between reads."""

import io
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.timetags.formats.decoder import Context, RowDecoder
from pairlock.timetags.model.channels import translate
from pairlock.timetags.model.records import BLANK, DUMMY, MARKER, Records

MAGIC = b"PQTTTR\0\0"
MAX_HEADER_BYTES = 2**24
MARKERS = range(101, 105)
"""The channel numbers of marker inputs 1 to 4."""

_TAG_BYTES = 48
_PICOHARP = 0x00010203
_HYDRAHARP_V1 = 0x00010204
_OVERFLOW_TICKS = {_PICOHARP: 210698240, _HYDRAHARP_V1: 33552000} | dict.fromkeys(
    (0x01010204, 0x00010205, 0x00010206, 0x00010207, 0x01010205, 0x01010206, 0x01010207), 2**25
)
_SYNC = 64
_OVERFLOW = 127


class PtuDecoder(RowDecoder):
    format = "ptu"
    row = np.dtype("<u4")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._overflows = 0
        pps = context.options.pps_channel
        self._pps_bit = 1 << MARKERS.index(pps) if pps is not None and pps in MARKERS else 0

    def read_header(self, start: bytes) -> int | None:
        end_tag = start.find(b"Header_End\0")
        if end_tag < 0 or end_tag + _TAG_BYTES > len(start):
            if len(start) > MAX_HEADER_BYTES:
                raise InputError(f"its PTU header does not end within {MAX_HEADER_BYTES // 2**20} MiB")
            return None
        tags = _read_tags(start[: end_tag + _TAG_BYTES])
        if tags.get("Measurement_Mode") == 3:
            raise InputError(
                "it is a PTU file in T3 mode, whose times count laser pulses and not the tagger's own "
                "clock; record in T2 mode"
            )
        self._type = tags.get("TTResultFormat_TTTRRecType")
        if not isinstance(self._type, int) or self._type not in _OVERFLOW_TICKS:
            raise InputError(f"its PTU record type {self._type!r:.40} is not one of the known T2 types")
        tick_s = tags.get("MeasDesc_GlobalResolution")
        if not isinstance(tick_s, float) or not 1e-15 <= tick_s <= 1e-6:
            raise InputError(f"its PTU header gives no usable MeasDesc_GlobalResolution ({tick_s!r:.40})")
        # The tag is a float, at times one that was rounded to single precision on the way.
        self._scale = self.context.scale(Fraction(f"{tick_s * PS_PER_S:.7g}"))
        declared = tags.get("TTResult_NumberOfRecords")
        self.rows_declared = declared if isinstance(declared, int) else None
        self._detectors = self._detector_table()
        return end_tag + _TAG_BYTES

    def _detector_table(self) -> bytes:
        """By a record's channel field. The sync input is channel 0, as in PicoQuant's own readers."""
        detector = self.context.channels.detector
        if self._type == _PICOHARP:
            table = [detector(channel) for channel in range(15)] + [DUMMY]
        else:
            table = [detector(channel + 1) for channel in range(_SYNC)] + [detector(0)]
            table += [MARKER if bits < 16 and bits & self._pps_bit else DUMMY for bits in range(1, 64)]
        return bytes(table).ljust(256, bytes([BLANK]))

    def convert(self, rows: NDArray[Any]) -> Records:
        time_bits = 28 if self._type == _PICOHARP else 25
        codes = (rows >> time_bits).astype(np.uint8)
        ticks: Ints = (rows & (2**time_bits - 1)).astype(np.int64)
        is_overflow = (codes == 15) & (rows & 15 == 0) if self._type == _PICOHARP else codes == _OVERFLOW
        at = np.flatnonzero(is_overflow)
        assert self._type is not None
        counts = np.ones(at.size, np.int64) if self._type in (_PICOHARP, _HYDRAHARP_V1) else ticks[at]
        overflows = np.cumsum(np.concatenate(([self._overflows], np.maximum(counts, 1))))
        self._overflows = int(overflows[-1])
        ticks[at] = 0
        detectors = translate(codes, self._detectors)
        if self._type == _PICOHARP and self._pps_bit:
            # A PicoHarp keeps its marker bits in place of the time's lowest.
            is_pulse = (codes == 15) & (rows & self._pps_bit != 0)
            detectors = np.where(is_pulse, np.uint8(MARKER), detectors)
            ticks[is_pulse] &= ~15
        ticks += np.repeat(overflows * _OVERFLOW_TICKS[self._type], np.diff(at, prepend=0, append=rows.size))
        return Records(self._scale.to_ps(ticks), detectors)


def _read_tags(header: bytes) -> dict[str, Any]:
    import ptufile

    try:
        with ptufile.PqFile(io.BytesIO(header)) as file:
            return dict(file.tags)
    except (ptufile.PqFileError, ValueError) as error:
        raise InputError(f"its PTU header is damaged ({str(error)[:100]!r})") from None
