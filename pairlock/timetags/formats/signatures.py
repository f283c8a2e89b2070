"""The marks by which files announce themselves, and what to say of those that hold no usable times."""

import re
import struct

from pairlock.timetags.formats.decoder import Sample

T3_MODE = "T3 mode, whose times count laser pulses and not the tagger's own clock; record in T2 mode"

_TTBIN = (
    "a Swabian .ttbin file, which only the vendor's library reads; with its FileReader, save getTimestamps() "
    "and getChannels() as time_ps and channel in an .npz file, or record with Dump"
)
SPC = (
    "a Becker & Hickl .spc file, whose fine times count from a laser pulse and not from the tagger's own "
    "clock; export absolute times and channels as text, .npz or HDF5, for example with phconvert or tttrlib"
)
OTHER_FILES = {
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip or zstd",
    b"\xfd7zXZ\0": "compressed with xz; unpack it, or use gzip or zstd",
    b"PQHISTO": "a PicoQuant histogram, which holds no time tags",
    b"TimeHarp 200": f"a TimeHarp 200 file in {T3_MODE} on another tagger",
    b"SITT": _TTBIN,
    b"PAR1": "a Parquet file; save the events as text, .npz or HDF5",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or another office document; save the events as CSV",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
}
OTHER_SUFFIXES = {
    **dict.fromkeys((".pkl", ".pickle"), "a Python pickle, which is unsafe to load; use numpy.savez"),
    ".spc": SPC,
    ".ttbin": _TTBIN,
    ".ht3": f"named as a HydraHarp .ht3 file, in {T3_MODE}",
    ".pt3": f"named as a PicoHarp .pt3 file, in {T3_MODE}",
}

_MAGICS = {
    b"PQTTTR\0\0": "ptu",
    b"HydraHarp\0": "ht2",
    b"PicoHarp 300\0": "pt2",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
}
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(2**bits for bits in range(9, 16)))
_VERSION_4_BYTES = (8, 4, 4, 2, 2, 1)
_VERSION_4_NAME = re.compile(rb"[A-Za-z]\w{0,62}\0")


def marked_format(start: bytes) -> str | None:
    for magic, name in _MAGICS.items():
        if start.startswith(magic):
            return name
    has_matlab_header = start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI")
    if has_matlab_header or start[124:128] in (b"\0\1IM", b"\1\0MI") or version_4_bytes(start) is not None:
        return "mat"
    return "hdf5" if is_hdf5(start) else None


def is_hdf5(start: bytes) -> bool:
    return any(start.startswith(_HDF5_MAGIC, offset) for offset in _HDF5_OFFSETS)


def version_4_bytes(start: bytes | memoryview) -> int | None:
    """The length of the variable that begins here, if it is one of MATLAB's version 4."""
    for order, machine in ("<", 0), (">", 1):
        if len(start) > 20:
            kind, rows, columns, is_complex, name_bytes = struct.unpack_from(f"{order}5I", start)
            precision, form = divmod(kind - 1000 * machine, 10)
            is_usual = 0 <= precision < len(_VERSION_4_BYTES) and form <= 2 and is_complex <= 1
            if is_usual and _VERSION_4_NAME.fullmatch(start[20 : 20 + min(name_bytes, 65)]):
                return int(20 + name_bytes + rows * columns * _VERSION_4_BYTES[precision] * (1 + is_complex))
    return None


def could_be_spc(sample: Sample) -> bool:
    """Its first word is marked invalid and holds the clock's period, in 0.1 ns. Then a 12-bit count rises."""
    if len(sample.data) < 256:
        return False
    (first,) = struct.unpack_from("<I", sample.data)
    rows = sample.rows("<u4", 4)
    counts, is_plain = rows & 0xFFF, rows[1:] >> 30 == 0
    has_header = first >> 31 == 1 and 50 <= first & 0xFFFFFF <= 2000
    return bool(has_header and (counts[1:] >= counts[:-1])[is_plain].all() and (rows >> 30 & 1).any())
