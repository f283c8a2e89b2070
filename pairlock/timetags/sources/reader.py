"""The one path from bytes to events. Files and live sources differ only in who fetches the bytes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pairlock.common.documents import describe_missing
from pairlock.common.errors import InputError
from pairlock.timetags.formats.decoder import Context, Decoder, Sample
from pairlock.timetags.formats.recognise import open_decoder
from pairlock.timetags.model.channels import Channels
from pairlock.timetags.model.read_options import ReadOptions, describe_option
from pairlock.timetags.model.records import NO_RECORDS, Records
from pairlock.timetags.model.tally import Tally
from pairlock.timetags.ordering.sequencer import Sequenced, Sequencer
from pairlock.timetags.ordering.timeline import Pace
from pairlock.timetags.sources.compression import MAGIC_BYTES, Decompressor, decompressor_for

READ_BYTES = 2**18
"""A read whose arrays stay in the processor's cache."""
SAMPLE_BYTES = 2**16
_FIRST_LIVE_SAMPLE_BYTES = 2**9


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the name of the file in front of what is wrong with it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except FileNotFoundError as error:
        raise InputError(f"{error.filename}: {describe_missing(Path(error.filename))}") from None
    except OSError as error:
        raise InputError(f"{error.filename or name}: {(error.strerror or str(error)).lower()}") from None


class _Part:
    """One file, one run of a command or one connection: unpacks it, recognises it and decodes it."""

    def __init__(self, context: Context, *, live: bool) -> None:
        self.decoder: Decoder | None = None
        self.decompressor: Decompressor | None = None
        self._context = context
        self._magic: bytes | None = b""
        self._start = b""
        # A live source is recognised from as little as will do, so that a slow one starts promptly.
        self._sample_bytes = _FIRST_LIVE_SAMPLE_BYTES if live else SAMPLE_BYTES

    def decode(self, data: bytes, *, final: bool) -> Iterator[Records]:
        if self._magic is not None:
            data = self._magic = self._magic + data
            if len(data) < MAGIC_BYTES and not final:
                return
            self.decompressor, self._magic = decompressor_for(data), None
            if self.decompressor:
                self._context.path = None
        for piece in self.decompressor.decompress(data) if self.decompressor else (data,):
            yield from self._decode_plain(piece, final=False)
        if final:
            yield from self._decode_plain(b"", final=True)
            if self.decoder:
                yield from self.decoder.finish()
            if self.decompressor and self.decompressor.is_cut_short:
                self._context.note_cut(f"its {self.decompressor.name} stream")

    def _decode_plain(self, data: bytes, *, final: bool) -> Iterator[Records]:
        if self.decoder is None:
            self._start += data
            self.decoder = self._recognise(final)
            if self.decoder is None:
                return
            data, self._start = self._start, b""
        yield from self.decoder.decode(data)

    def _recognise(self, final: bool) -> Decoder | None:
        while len(self._start) >= self._sample_bytes:
            try:
                return open_decoder(Sample(self._start[: self._sample_bytes], False), self._context)
            except InputError:
                if self._sample_bytes >= SAMPLE_BYTES:
                    raise
                self._sample_bytes *= 2
        return open_decoder(Sample(self._start, True), self._context) if final and self._start else None


class Reader:
    """Turns the bytes of one source, which may come in several parts, into blocks of events."""

    def __init__(self, options: ReadOptions, tally: Tally, pace: Pace, *, channel: int = 1) -> None:
        self.format: str | None = None
        self.compression: str | None = None
        self.wrap_period_ps: int | None = None
        self.share_read: float | None = None
        """Set if the bytes that it has taken do not tell."""
        self.channels = Channels(options, tally)
        self._context = Context(options, self.channels, tally, channel, is_endless=pace.begins_afresh)
        self._pace = pace
        self._part = _Part(self._context, live=pace.live)
        self._sequencer: Sequencer | None = None

    @property
    def needs_bytes(self) -> bool:
        return self._part.decoder is None or not self._part.decoder.reads_by_itself

    def name_file(self, path: Path) -> None:
        """The bytes of the next part are those of this file."""
        self._context.suffix, self._context.path = path.suffix.lower(), path if path.is_file() else None

    def feed(self, data: bytes) -> Iterator[Sequenced]:
        yield from self._sequence(self._part.decode(data, final=False))

    def end_part(self) -> Iterator[Sequenced]:
        """The bytes that follow begin anew, with their own header, on the same clock."""
        try:
            yield from self._sequence(self._part.decode(b"", final=True))
        finally:
            self._part = _Part(self._context, live=self._pace.live)
            self._context.is_cut = False

    def finish(self) -> Iterator[Sequenced]:
        yield from self.end_part()
        if self._sequencer is None:
            raise InputError("it is empty" if self.format is None else "it holds a header but no events")
        yield from self._sequencer.push(NO_RECORDS, final=True)

    def _sequence(self, decoded: Iterator[Records]) -> Iterator[Sequenced]:
        for records in decoded:
            if self._sequencer is None:
                assert self._part.decoder is not None
                self.wrap_period_ps = self._part.decoder.wrap_period_ps
                self._sequencer = Sequencer(self.wrap_period_ps, self._context.tally, self._pace)
            self._note_format()
            yield from self._sequencer.push(records)
        self._note_format()

    def _note_format(self) -> None:
        decoder, decompressor = self._part.decoder, self._part.decompressor
        self.share_read = decoder.share_read if decoder else None
        if decoder is not None and self.format is None:
            self.format = decoder.format
            self.compression = decompressor.name if decompressor else None
            self._context.known_format = self.format
            if self._pace.live and decoder.waits_for_end:
                self._context.tally.warn("in this form, its events can be read only once it has ended")


def close_account(tally: Tally, options: ReadOptions) -> None:
    """At the end of a source, object to what never came."""
    tally.ended = True
    counts = tally.counts
    if not counts.events and counts.unselected and options.channels:
        wanted = " or ".join(map(str, options.channels))
        raise InputError(
            f"none of its {counts.unselected} events is on channel {wanted}; "
            f"`pairlock inspect` lists what {describe_option('channels')} can select"
        )
    if not counts.events:
        others = {"dummies": counts.dummies, "PPS pulses": counts.markers}
        only = " and ".join(f"{count} {name}" for name, count in others.items() if count)
        raise InputError("it holds no photon events" + f", only {only}" * bool(only))
    if options.pps_channel is not None and not counts.markers:
        tally.warn(f"it has no pulse on channel {options.pps_channel}, the {describe_option('pps_channel')}")
