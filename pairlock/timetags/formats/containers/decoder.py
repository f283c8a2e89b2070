"""From a container's chosen arrays to records."""

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import IO, TypeVar

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.timetags.formats.arrays import ArrayReader
from pairlock.timetags.formats.choice import number_channels
from pairlock.timetags.formats.columns import unit_in
from pairlock.timetags.formats.containers.choice import ArrayChooser
from pairlock.timetags.formats.containers.column import Catalogue, Column, Pieces
from pairlock.timetags.formats.containers.hdf5 import open_hdf5
from pairlock.timetags.formats.containers.matlab import open_matlab
from pairlock.timetags.formats.containers.npz import open_npz
from pairlock.timetags.formats.decoder import Context, FileDecoder, Sample
from pairlock.timetags.formats.interleave import BLOCK_ROWS, interleave
from pairlock.timetags.formats.qutools import allow_for_markers
from pairlock.timetags.formats.signatures import is_hdf5
from pairlock.timetags.model.read_options import describe_option
from pairlock.timetags.model.records import Records

MAX_UNFILLED_ROWS = 2**26

_Piece = TypeVar("_Piece", Records, Ints)


def _unit_of(column: Column) -> Fraction | None:
    return column.unit_ps or unit_in(column.own_name)


class ContainerDecoder(FileDecoder):
    def __init__(self, context: Context, format: str, sample: Sample) -> None:
        super().__init__(context)
        self.format = format
        self._values = self._values_read = 0

    def read(self, file: IO[bytes], size_bytes: int) -> Iterator[Records]:
        with self._open(file) as catalogue:
            chooser = ArrayChooser(catalogue, self.context)
            times = chooser.times()
            self._refuse_pulse_counts(times, catalogue)
            self._values = sum(column.length for column in times)
            readers = [ArrayReader(self.context, chooser.first_values(c), _unit_of(c)) for c in times]
            self.wrap_period_ps = readers[0].scale.wrap_period_ps
            if len(times) > 1:
                choice = number_channels([column.name for column in times], range(len(times)), self.context)
                columns = {n: self._one_channel(times[i], readers[i]) for i, n in choice.numbers.items()}
                yield from interleave(columns, self.context.channels)
            else:
                channels = chooser.channels(times[0])
                if channels and channels.dtype.kind in "iuf":
                    allow_for_markers(self.context, chooser.first_values(channels), is_likely=True)
                yield from self._rows(times[0], channels, readers[0])
        self.share_read = 1.0

    def _open(self, file: IO[bytes]) -> AbstractContextManager[Catalogue]:
        if self.format == "npz":
            return open_npz(file)
        needs_h5py = self.format == "hdf5" or is_hdf5(file.read(1024))
        file.seek(0)
        return open_hdf5(file) if needs_h5py else open_matlab(file)

    def _refuse_pulse_counts(self, times: list[Column], catalogue: Catalogue) -> None:
        fine_times = {column.group for column in catalogue.columns if column.own_name == "nanotimes"}
        if times[0].group in fine_times and self.context.options.time_column is None:
            raise InputError(
                "it has nanotimes, so its timestamps count laser pulses and not the tagger's own clock; "
                f"to read them all the same, name them with {describe_option('time_column')}"
            )

    def _rows(self, times: Column, channels: Column | None, reader: ArrayReader) -> Iterator[Records]:
        channel_pieces = channels.pieces(BLOCK_ROWS) if channels else itertools.repeat(None)
        pieces = map(reader.filled_records, self._counted(times), channel_pieces)
        return self._while_filled(pieces, times)

    def _one_channel(self, column: Column, reader: ArrayReader) -> Iterator[Ints]:
        return self._while_filled(map(reader.padded_to_ps, self._counted(column)), column)

    def _counted(self, column: Column) -> Pieces:
        for piece in column.pieces(BLOCK_ROWS):
            self._values_read += piece.size
            self.share_read = self._values_read / self._values
            yield piece

    def _while_filled(self, pieces: Iterator[_Piece], column: Column) -> Iterator[_Piece]:
        """An array that was never written may be declared as long as its maker liked."""
        unfilled = 0
        for piece in pieces:
            unfilled = 0 if len(piece) else unfilled + BLOCK_ROWS
            if unfilled > MAX_UNFILLED_ROWS:
                self.context.tally.warn(
                    f"{column.name[:60]!r} was read only until {unfilled} rows were empty"
                )
                return
            if len(piece):
                yield piece
