"""Tells a format from the first bytes, and never chooses silently between two that fit."""

import struct
from collections.abc import Callable

from pairlock.common.errors import InputError
from pairlock.timetags.formats import npy, picoquant, qutools
from pairlock.timetags.formats.containers.decoder import ContainerDecoder, container_formats
from pairlock.timetags.formats.decoder import Context, Decoder, Sample, typical_step_ps
from pairlock.timetags.formats.epochs import T1Decoder, T2Decoder, epoch_formats
from pairlock.timetags.formats.idq import IdqDecoder, idq_formats
from pairlock.timetags.formats.layout import LayoutDecoder, ask_for_layout, fitting_layouts
from pairlock.timetags.formats.lines import is_text
from pairlock.timetags.formats.s15 import (
    A1Decoder,
    HexDecoder,
    hex_formats,
    swap_halves,
    times_of,
    word_orders,
)
from pairlock.timetags.formats.swabian import SwabianDecoder, could_be_swabian
from pairlock.timetags.formats.text import open_text
from pairlock.timetags.model.read_options import describe_option

_TTBIN = (
    "a Swabian .ttbin file, which only the vendor's library reads; with its FileReader, save getTimestamps() "
    "and getChannels() as time_ps and channel in an .npz file, or record with Dump"
)
_SPC = (
    "a Becker & Hickl .spc file, whose fine times count from a laser pulse and not from the tagger's own "
    "clock; export absolute times and channels as text, .npz or HDF5, for example with phconvert or tttrlib"
)
_OTHER_FILES = {
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip or zstd",
    b"\xfd7zXZ\0": "compressed with xz; unpack it, or use gzip or zstd",
    b"PQHISTO": "a PicoQuant histogram, which holds no time tags",
    b"TimeHarp 200": f"a TimeHarp 200 file in {picoquant.T3_MODE} on another tagger",
    b"SITT": _TTBIN,
    b"PAR1": "a Parquet file; save the events as text, .npz or HDF5",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or another office document; save the events as CSV",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
}
_OTHER_SUFFIXES = {
    ".spc": _SPC,
    ".ttbin": _TTBIN,
    ".ht3": f"named as a HydraHarp .ht3 file, in {picoquant.T3_MODE}",
    ".pt3": f"named as a PicoHarp .pt3 file, in {picoquant.T3_MODE}",
}
_PLAIN_INTEGERS = {"idq", "idq-index"}
"""Formats that much else fits."""

_DECODERS: dict[str, Callable[[Context, str, Sample], Decoder]] = {
    **dict.fromkeys(("a0", "a2", "a2-legacy"), HexDecoder),
    **dict.fromkeys(("a1", "a1-legacy", "readevents3"), A1Decoder),
    **dict.fromkeys((*picoquant.MAGICS.values(), *picoquant.BARE_FORMATS), picoquant.PicoQuantDecoder),
    **dict.fromkeys(("npz", "hdf5", "mat"), lambda context, name, _: ContainerDecoder(context, name)),
    **dict.fromkeys(
        ("qutools", "qutools-raw"), lambda context, name, _: qutools.QutoolsDecoder(context, name)
    ),
    **dict.fromkeys(("idq", "idq-index"), lambda context, name, _: IdqDecoder(context, name)),
    **dict.fromkeys(
        ("text", "idq-text", "qutools-text"), lambda context, _, sample: open_text(context, sample)
    ),
    "qcrypto-t1": lambda context, _, sample: T1Decoder(context, sample),
    "qcrypto-t2": lambda context, *_: T2Decoder(context),
    "swabian": lambda context, _, sample: SwabianDecoder(context, sample),
    "qutools-compressed": lambda context, *_: qutools.PackedQutoolsDecoder(context),
    "npy": lambda context, _, sample: npy.open_npy(context, sample),
}


def open_decoder(sample: Sample, context: Context) -> Decoder:
    if context.options.layout is not None:
        if marked := _marked_formats(sample):
            raise InputError(f"it is {marked[0]}, which has a header; leave out {describe_option('layout')}")
        return LayoutDecoder(context, sample)
    name = context.known_format or context.options.format or _recognise(sample, context)
    return _DECODERS[name](context, name, sample)


def _recognise(sample: Sample, context: Context) -> str:
    for magic, description in _OTHER_FILES.items():
        if sample.data.startswith(magic):
            raise InputError(f"it is {description}")
    formats = _marked_formats(sample) or epoch_formats(sample)
    if not formats:
        formats = (hex_formats(sample) or ["text"]) if is_text(sample) else _bare_formats(sample, context)
    if len(formats) > 1:
        raise InputError(f"it could be {' or '.join(formats)}; say which with {describe_option('format')}")
    return formats[0]


def _marked_formats(sample: Sample) -> list[str]:
    for magic, name in {**picoquant.MAGICS, npy.MAGIC: "npy"}.items():
        if sample.data.startswith(magic):
            return [name]
    if sample.data.startswith(qutools.MAGIC):
        return qutools.qutools_formats(sample)
    return container_formats(sample)


def _bare_formats(sample: Sample, context: Context) -> list[str]:
    """With no header to go by, each layout is tried on the records themselves."""
    formats = word_orders(sample.rows("<u8"), "a1") + qutools.qutools_formats(sample)
    formats += ["swabian"] if could_be_swabian(sample) else idq_formats(sample)
    if formats == ["a1-legacy", "idq"]:
        # With their halves swapped, plain times may also rise, but in far larger steps.
        as_legacy_ps = typical_step_ps(times_of(swap_halves(sample.rows("<u8"))))
        formats = ["idq"] if as_legacy_ps > 1000 * typical_step_ps(sample.rows("<i8")) else formats
    if not set(formats) <= _PLAIN_INTEGERS:
        return formats
    if context.suffix in _OTHER_SUFFIXES or _could_be_spc(sample):
        raise InputError(f"it is {_OTHER_SUFFIXES.get(context.suffix, _SPC)}")
    if formats and context.options.reference_period:
        return formats
    if bare := picoquant.bare_formats(sample):
        return bare
    if layouts := fitting_layouts(sample, telling=bool(formats)):
        raise ask_for_layout(layouts, formats)
    if not formats:
        raise InputError(
            f"it is in no format that pairlock recognises (it begins {sample.data[:8].hex(' ')}); if it does "
            f"hold time tags, give {describe_option('layout')} or {describe_option('format')}"
        )
    return formats


def _could_be_spc(sample: Sample) -> bool:
    """Its first word is marked invalid and holds the clock's period, in 0.1 ns. Then a 12-bit count rises."""
    if len(sample.data) < 256:
        return False
    (first,) = struct.unpack_from("<I", sample.data)
    rows = sample.rows("<u4", 4)
    counts, is_plain = rows & 0xFFF, rows[1:] >> 30 == 0
    has_header = first >> 31 == 1 and 50 <= first & 0xFFFFFF <= 2000
    return bool(has_header and (counts[1:] >= counts[:-1])[is_plain].all() and (rows >> 30 & 1).any())
