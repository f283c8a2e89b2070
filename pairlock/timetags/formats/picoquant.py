"""PicoQuant's T2 records: behind a PTU header, behind the older fixed ones, or bare.

ptufile reads a PTU header; its record decoder keeps no state between reads.
"""

import io
import struct
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.common.arrays import Bools, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.timetags.formats.decoder import Context, RowDecoder, Sample
from pairlock.timetags.formats.signatures import T3_MODE
from pairlock.timetags.model.channels import translate
from pairlock.timetags.model.records import BLANK, DUMMY, MARKER, Records

BARE_FORMATS = ("picoharp-t2", "hydraharp-t2")
MAX_HEADER_BYTES = 2**24
MARKERS = range(101, 105)
"""The channel numbers of marker inputs 1 to 4."""

_TAG_BYTES = 48
_SYNC = 64
_MAX_INPUTS = 64
_FEWEST_NEIGHBOURS = 8


@attrs.frozen
class _Rule:
    time_bits: int
    overflow_ticks: int
    counts_overflows: bool

    def is_overflow(self, rows: NDArray[Any], codes: NDArray[np.uint8]) -> Bools:
        is_overflow: Bools = (codes == 15) & (rows & 15 == 0) if self is _PICOHARP else codes == 127
        return is_overflow


_PICOHARP = _Rule(28, 210698240, False)
_HYDRAHARP_V1 = _Rule(25, 33552000, False)
_GENERIC = _Rule(25, 2**25, True)
_RULES = {0x00010203: _PICOHARP, 0x00010204: _HYDRAHARP_V1} | dict.fromkeys(
    (0x01010204, 0x00010205, 0x00010206, 0x00010207, 0x01010205, 0x01010206, 0x01010207), _GENERIC
)


@attrs.frozen
class _Header:
    length: int
    rule: _Rule
    tick_ps: Fraction
    records: int | None = None


def _ptu_header(start: bytes) -> _Header | None:
    end_tag = start.find(b"Header_End\0")
    if end_tag < 0 or end_tag + _TAG_BYTES > len(start):
        if len(start) > MAX_HEADER_BYTES:
            raise InputError(f"its PTU header does not end within {MAX_HEADER_BYTES // 2**20} MiB")
        return None
    tags = _read_tags(start[: end_tag + _TAG_BYTES])
    if tags.get("Measurement_Mode") == 3:
        raise InputError(f"it is a PTU file in {T3_MODE}")
    record_type = tags.get("TTResultFormat_TTTRRecType")
    if not isinstance(record_type, int) or record_type not in _RULES:
        raise InputError(f"its PTU record type {record_type!r:.40} is not one of the known T2 types")
    tick_s = tags.get("MeasDesc_GlobalResolution")
    if not isinstance(tick_s, float) or not 1e-15 <= tick_s <= 1e-6:
        raise InputError(f"its PTU header gives no usable MeasDesc_GlobalResolution ({tick_s!r:.40})")
    # The tag is a float, at times one that was rounded to single precision on the way.
    tick_ps = Fraction(f"{tick_s * PS_PER_S:.7g}")
    declared = tags.get("TTResult_NumberOfRecords")
    records = declared if isinstance(declared, int) else None
    return _Header(end_tag + _TAG_BYTES, _RULES[record_type], tick_ps, records)


def _read_tags(header: bytes) -> dict[str, Any]:
    import ptufile

    try:
        with ptufile.PqFile(io.BytesIO(header)) as file:
            return dict(file.tags)
    except (ptufile.PqFileError, ValueError) as error:
        raise InputError(f"its PTU header is damaged ({str(error)[:100]!r})") from None


def _number(start: bytes, offset: int, what: str, most: int, layout: str = "<i") -> int:
    number: int = struct.unpack_from(layout, start, offset)[0]
    if not 0 <= number <= most:
        raise InputError(f"its header is damaged: it gives {number} {what}, and the limit is {most}")
    return number


def _check_mode(start: bytes, offset: int, tagger: str, t3_suffix: str) -> None:
    mode = struct.unpack_from("<i", start, offset)[0]
    if mode == 3:
        raise InputError(f"it is a {tagger} {t3_suffix} file in {T3_MODE}")
    if mode != 2:
        raise InputError(f"it is a {tagger} file of histograms, and holds no time tags; record in T2 mode")


def _ht2_header(start: bytes) -> _Header | None:
    _check_mode(start, 340, "HydraHarp", ".ht3")
    versions = {b"1.0": (_HYDRAHARP_V1, Fraction(1, 2)), b"2.0": (_GENERIC, Fraction(1))}
    if start[16:19] not in versions:
        raise InputError(f"its ht2 version {start[16:19]!r} is neither 1.0 nor 2.0")
    at = 696 + 20 * _number(start, 664, "inputs", _MAX_INPUTS) + 12
    imaging_words = _number(start, at, "words of imaging header", MAX_HEADER_BYTES // 4)
    records = struct.unpack_from("<q", start, at + 4)[0]
    return _Header(at + 12 + 4 * imaging_words, *versions[start[16:19]], records)


def _pt2_header(start: bytes) -> _Header | None:
    _check_mode(start, 348, "PicoHarp", ".pt3")
    if start[16:19] != b"2.0":
        raise InputError(f"its pt2 version {start[16:19]!r} is not 2.0")
    at = 536 + 156 * max(_number(start, 340, "boards", _MAX_INPUTS), 1) + 28
    imaging_words = _number(start, at + 4, "words of imaging header", MAX_HEADER_BYTES // 4)
    return _Header(at + 8 + 4 * imaging_words, _PICOHARP, Fraction(4), struct.unpack_from("<I", start, at)[0])


_HEADER_READERS: dict[str, Callable[[bytes], _Header | None]] = {
    "ptu": _ptu_header,
    "ht2": _ht2_header,
    "pt2": _pt2_header,
}


def bare_formats(sample: Sample) -> list[str]:
    """Between two overflows the times of T2 records rise, and only the pulse counts of T3 records do."""
    rows = sample.rows("<u4")
    for name, rule, sync_bits, last_input, last_marker in (
        ("picoharp-t2", _PICOHARP, 16, 4, 15),
        ("hydraharp-t2", _GENERIC, 10, _SYNC, _SYNC + 15),
    ):
        codes = (rows >> rule.time_bits).astype(np.uint8)
        ticks = (rows & (2**rule.time_bits - 1)).astype(np.int64)
        is_overflow, is_photon = rule.is_overflow(rows, codes), codes <= last_input
        is_marker = codes == 15 if rule is _PICOHARP else codes <= last_marker
        if not (is_overflow.any() and (is_overflow | is_photon | is_marker).all()):
            continue
        neighbours = is_photon[1:] & is_photon[:-1]
        if np.count_nonzero(neighbours) < _FEWEST_NEIGHBOURS:
            continue
        if ticks.max() < rule.overflow_ticks and (np.diff(ticks)[neighbours] >= 0).mean() > 0.9:
            return [name]
        if (np.diff(ticks & (2**sync_bits - 1))[neighbours] >= 0).mean() > 0.9:
            raise InputError(f"it holds bare PicoQuant records in {T3_MODE}")
    return []


def _bare_header(context: Context, format: str, sample: Sample) -> _Header:
    if format == "picoharp-t2":
        if context.options.format is None:
            context.assume(
                "it has no header, and is assumed to hold a PicoHarp's T2 records of 4 ps", "layout"
            )
        return _Header(0, _PICOHARP, context.options.unit_ps or Fraction(4))
    rows = sample.rows("<u4")
    overflows = rows[rows >> 25 == 127]
    # The first HydraHarps leave the count of an overflow record at zero.
    if overflows.size and not (overflows & (2**25 - 1)).any():
        return _Header(0, _HYDRAHARP_V1, context.unit_ps(hint="0.5ps for a HydraHarp of version 1"))
    hint = "1ps for a HydraHarp, or the base resolution of a MultiHarp or TimeHarp"
    return _Header(0, _GENERIC, context.unit_ps(hint=hint))


class PicoQuantDecoder(RowDecoder):
    row = np.dtype("<u4")

    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        super().__init__(context)
        self.format = format
        self._bare = _bare_header(context, format, sample) if format in BARE_FORMATS else None
        self._overflows = 0
        pps = context.options.pps_channel
        self._pps_bit = 1 << MARKERS.index(pps) if pps is not None and pps in MARKERS else 0

    def read_header(self, start: bytes) -> int | None:
        try:
            header = self._bare or _HEADER_READERS[self.format](start)
        except struct.error:
            return None
        if header is None:
            return None
        self._rule, self.rows_declared = header.rule, header.records
        self._scale = self.context.scale(header.tick_ps)
        self._detectors = self._detector_table()
        return header.length

    def _detector_table(self) -> bytes:
        """By a record's channel field. The sync input is channel 0, as in PicoQuant's own readers."""
        detector = self.context.channels.detector
        if self._rule is _PICOHARP:
            table = [detector(channel) for channel in range(15)] + [DUMMY]
        else:
            table = [detector(channel + 1) for channel in range(_SYNC)] + [detector(0)]
            table += [MARKER if bits < 16 and bits & self._pps_bit else DUMMY for bits in range(1, 64)]
        return bytes(table).ljust(256, bytes([BLANK]))

    def convert(self, rows: NDArray[Any]) -> Records:
        rule = self._rule
        codes = (rows >> rule.time_bits).astype(np.uint8)
        ticks: Ints = (rows & (2**rule.time_bits - 1)).astype(np.int64)
        at = np.flatnonzero(rule.is_overflow(rows, codes))
        counts = ticks[at] if rule.counts_overflows else np.ones(at.size, np.int64)
        overflows = np.cumsum(np.concatenate(([self._overflows], np.maximum(counts, 1))))
        self._overflows = int(overflows[-1])
        ticks[at] = 0
        detectors = translate(codes, self._detectors)
        if rule is _PICOHARP and self._pps_bit:
            # A PicoHarp keeps its marker bits in place of the time's lowest.
            is_pulse = (codes == 15) & (rows & self._pps_bit != 0)
            detectors = np.where(is_pulse, np.uint8(MARKER), detectors)
            ticks[is_pulse] &= ~15
        ticks += np.repeat(overflows * rule.overflow_ticks, np.diff(at, prepend=0, append=rows.size))
        return Records(self._scale.to_ps(ticks), detectors)
