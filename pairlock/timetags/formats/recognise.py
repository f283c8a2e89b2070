"""Tells a format from the first bytes, and never chooses silently between two that fit."""

from collections.abc import Callable

from pairlock.common.errors import InputError
from pairlock.timetags.formats import npy, ptu, qutools
from pairlock.timetags.formats.decoder import Context, Decoder, Sample, typical_step_ps
from pairlock.timetags.formats.epochs import T1Decoder, T2Decoder, epoch_formats
from pairlock.timetags.formats.idq import IdqDecoder, idq_formats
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
from pairlock.timetags.formats.text import TextDecoder
from pairlock.timetags.model.read_options import describe_option

_OTHER_FILES = {
    b"PK\x03\x04": "a zip archive, such as an .npz or .xlsx file; save the events as .npy or text",
    b"\x89HDF\r\n": "an HDF5 file; save the events as .npy",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip or zstd",
    b"\xfd7zXZ\0": "compressed with xz; unpack it, or use gzip or zstd",
    b"PQHISTO": "a PicoQuant histogram, which holds no time tags",
    b"SITT": "a Swabian .ttbin file, which only the vendor's library reads; see docs/formats.md",
    b"MATLAB ": "a MATLAB file; save the events as text",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
}

_DECODERS: dict[str, Callable[[Context, str, Sample], Decoder]] = {
    **dict.fromkeys(("a0", "a2", "a2-legacy"), HexDecoder),
    **dict.fromkeys(("a1", "a1-legacy"), lambda context, name, _: A1Decoder(context, name)),
    **dict.fromkeys(
        ("qutools", "qutools-raw"), lambda context, name, _: qutools.QutoolsDecoder(context, name)
    ),
    **dict.fromkeys(("idq", "idq-index"), lambda context, name, _: IdqDecoder(context, name)),
    **dict.fromkeys(("text", "idq-text"), lambda context, _, sample: TextDecoder(context, sample)),
    "qcrypto-t1": lambda context, *_: T1Decoder(context),
    "qcrypto-t2": lambda context, *_: T2Decoder(context),
    "ptu": lambda context, *_: ptu.PtuDecoder(context),
    "swabian": lambda context, *_: SwabianDecoder(context),
    "qutools-compressed": lambda context, *_: qutools.PackedQutoolsDecoder(context),
    "npy": lambda context, _, sample: npy.open_npy(context, sample),
}


def open_decoder(sample: Sample, context: Context) -> Decoder:
    name = context.options.format or _recognise(sample)
    return _DECODERS[name](context, name, sample)


def _recognise(sample: Sample) -> str:
    formats = _fitting_formats(sample)
    if not formats:
        raise InputError(
            f"it is in no format that pairlock recognises (it begins {sample.data[:8].hex(' ')}); "
            f"if it does hold time tags, give {describe_option('format')}"
        )
    if len(formats) > 1:
        raise InputError(f"it could be {' or '.join(formats)}; say which with {describe_option('format')}")
    return formats[0]


def _fitting_formats(sample: Sample) -> list[str]:
    for magic, name in ((ptu.MAGIC, "ptu"), (npy.MAGIC, "npy")):
        if sample.data.startswith(magic):
            return [name]
    for magic, description in _OTHER_FILES.items():
        if sample.data.startswith(magic):
            raise InputError(f"it is {description}")
    if sample.data.startswith(qutools.MAGIC):
        return qutools.qutools_formats(sample)
    if formats := epoch_formats(sample):
        return formats
    if is_text(sample):
        return hex_formats(sample) or ["text"]
    # With no header to go by, each layout is tried on the records themselves.
    formats = word_orders(sample.rows("<u8"), "a1") + qutools.qutools_formats(sample)
    formats += ["swabian"] if could_be_swabian(sample) else idq_formats(sample)
    if formats == ["a1-legacy", "idq"]:
        # With their halves swapped, plain times may also rise, but in far larger steps.
        as_legacy_ps = typical_step_ps(times_of(swap_halves(sample.rows("<u8"))))
        return ["idq"] if as_legacy_ps > 1000 * typical_step_ps(sample.rows("<i8")) else formats
    return formats
