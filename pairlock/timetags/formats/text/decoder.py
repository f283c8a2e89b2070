"""Tells the two kinds of table apart."""

from pairlock.timetags.formats.choice import ChannelColumns, choose_columns
from pairlock.timetags.formats.decoder import Context, Decoder, Sample
from pairlock.timetags.formats.text.channel_columns import ChannelColumnsDecoder
from pairlock.timetags.formats.text.event_rows import EventRowsDecoder
from pairlock.timetags.formats.text.table import find_shape


def open_text(context: Context, format: str, sample: Sample) -> Decoder:
    shape = find_shape(sample, context.options)
    choice = choose_columns(shape.names, shape.values, context)
    if isinstance(choice, ChannelColumns):
        return ChannelColumnsDecoder(context, sample, shape, choice)
    return EventRowsDecoder(context, sample, shape, choice)
