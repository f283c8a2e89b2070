"""Tells a format from the first bytes, and never chooses silently between two that fit."""

import importlib

from pairlock.common.errors import InputError
from pairlock.timetags.formats import qutools
from pairlock.timetags.formats.decoder import Context, Decoder, Sample, typical_step_ps
from pairlock.timetags.formats.epochs import epoch_formats
from pairlock.timetags.formats.idq import idq_formats
from pairlock.timetags.formats.lines import is_text
from pairlock.timetags.formats.s15 import hex_formats, swap_halves, times_of, word_orders
from pairlock.timetags.formats.signatures import OTHER_FILES, OTHER_SUFFIXES, SPC, could_be_spc, marked_format
from pairlock.timetags.formats.swabian import could_be_swabian
from pairlock.timetags.model.read_options import describe_option

_PLAIN_INTEGERS = {"idq", "idq-index"}
"""Formats that much else fits."""

# Each takes the context, the format and the sample. It is imported when needed, to keep start-up short.
_DECODERS = {
    "s15.HexDecoder": ("a0", "a2", "a2-legacy"),
    "s15.A1Decoder": ("a1", "a1-legacy", "readevents3"),
    "epochs.T1Decoder": ("qcrypto-t1",),
    "epochs.T2Decoder": ("qcrypto-t2",),
    "picoquant.PicoQuantDecoder": ("ptu", "ht2", "pt2", "picoharp-t2", "hydraharp-t2"),
    "swabian.SwabianDecoder": ("swabian",),
    "qutools.QutoolsDecoder": ("qutools", "qutools-raw"),
    "qutools.PackedQutoolsDecoder": ("qutools-compressed",),
    "idq.IdqDecoder": ("idq", "idq-index"),
    "layout.LayoutDecoder": ("layout",),
    "npy.open_npy": ("npy",),
    "containers.decoder.ContainerDecoder": ("npz", "hdf5", "mat"),
    "text.decoder.open_text": ("text", "idq-text", "qutools-text"),
}


def open_decoder(sample: Sample, context: Context) -> Decoder:
    format = context.known_format or context.options.format or _recognise(sample, context)
    module, _, name = next(place for place, formats in _DECODERS.items() if format in formats).rpartition(".")
    decoder: Decoder = getattr(importlib.import_module(f"{__package__}.{module}"), name)(
        context, format, sample
    )
    return decoder


def _recognise(sample: Sample, context: Context) -> str:
    for magic, description in OTHER_FILES.items():
        if sample.data.startswith(magic):
            raise InputError(f"it is {description}")
    marked = marked_format(sample.data)
    if context.options.layout is not None:
        # With a header in the layout, the user knows of it.
        if marked and not context.options.layout.lstrip().startswith("header"):
            raise InputError(f"it is {marked}, which has a header; leave out {describe_option('layout')}")
        return "layout"
    if sample.data.startswith(qutools.MAGIC):
        return qutools.qutools_formats(sample)[0]
    formats = [marked] if marked else epoch_formats(sample)
    if not formats:
        formats = (hex_formats(sample) or ["text"]) if is_text(sample) else _bare_formats(sample, context)
    if len(formats) > 1:
        raise InputError(f"it could be {' or '.join(formats)}; say which with {describe_option('format')}")
    return formats[0]


def _bare_formats(sample: Sample, context: Context) -> list[str]:
    """With no header to go by, each layout is tried on the records themselves."""
    formats = word_orders(sample.rows("<u8"), "a1") + qutools.qutools_formats(sample)
    formats += ["swabian"] if could_be_swabian(sample) else idq_formats(sample)
    if formats == ["a1-legacy", "idq"]:
        # With their halves swapped, plain times may also rise, but in far larger steps.
        as_legacy_ps = typical_step_ps(times_of(swap_halves(sample.rows("<u8"))))
        formats = ["idq"] if as_legacy_ps > 1000 * typical_step_ps(sample.rows("<i8")) else formats
    return _home_made_formats(sample, context, formats) if set(formats) <= _PLAIN_INTEGERS else formats


def _home_made_formats(sample: Sample, context: Context, formats: list[str]) -> list[str]:
    """For what is plain integers at best."""
    from pairlock.timetags.formats.layout import ask_for_layout, fitting_layouts
    from pairlock.timetags.formats.picoquant import bare_formats

    if context.suffix in OTHER_SUFFIXES or could_be_spc(sample):
        raise InputError(f"it is {OTHER_SUFFIXES.get(context.suffix, SPC)}")
    if formats and context.options.reference_period:
        return formats
    if bare := bare_formats(sample):
        return bare
    if layouts := fitting_layouts(sample, telling=bool(formats)):
        raise ask_for_layout(layouts, formats)
    if not formats:
        raise InputError(
            f"it is in no format that pairlock recognises (it begins {sample.data[:8].hex(' ')}); if it does "
            f"hold time tags, give {describe_option('layout')} or {describe_option('format')}"
        )
    return formats
