"""What is done with a sifted epoch, in this order: written, announced, and its inputs deleted."""

from collections import deque
from collections.abc import Callable
from pathlib import Path

import attrs

from pairlock.common.platform.durability import sync_folder
from pairlock.qcrypto.epoch_folder import Epoch
from pairlock.qcrypto.key_files import best_index_bits, encode_t3, encode_t4, write_whole
from pairlock.qcrypto.notices import GENERAL_LOG_LINES, Notices
from pairlock.qcrypto.sifting import SiftedEpoch, SiftingProtocol
from pairlock.timetags.formats.epochs import EPOCH_PS, LOCAL_EPOCHS, TICK_PS

# Far peaks, and the next run's search from an offset that is a little off, need B's clicks this far back.
_KEPT_BEFORE_PS = 20 * 10**9


@attrs.frozen(kw_only=True)
class OutputOptions:
    key_folder: Path
    answer_folder: Path
    deletes_t2: bool = False
    deletes_t1: bool = False
    files_without_pairs: int = 1
    """0 for none, 1 for the answer, 2 for both."""
    index_bits: int = 8
    adapts_index_bits: bool = False
    t1_log: Path | None = None
    t2_log: Path | None = None
    key_log: Path | None = None
    answer_log: Path | None = None
    general_log: Path | None = None
    verbosity: int = 0


@attrs.frozen
class _UsedT1:
    place: int
    number: int
    path: Path | None
    events: int


class Outputs:
    def __init__(
        self, options: OutputOptions, protocol: SiftingProtocol, hint_ps: int, warn: Callable[[str], None]
    ) -> None:
        self._options, self._protocol, self._hint_ps = options, protocol, hint_ps
        self._index_bits = options.index_bits
        self._t1_epochs: deque[_UsedT1] = deque()
        paths = options.t1_log, options.t2_log, options.key_log, options.answer_log, options.general_log
        self.notices = [Notices(path, warn) for path in paths]
        self._t1_log, self._t2_log, self._key_log, self._answer_log, self._general_log = self.notices

    def note_t1(self, epoch: Epoch) -> None:
        self._t1_epochs.append(_UsedT1(epoch.place, epoch.number, epoch.path, epoch.content.times_ps.size))

    def publish(self, sifted: SiftedEpoch) -> None:
        epoch, options = sifted.epoch, self._options
        offset_ps = self._hint_ps if sifted.offset_ps is None else sifted.offset_ps
        stop_b_ps = (epoch.place + 1) * EPOCH_PS + offset_ps
        for notices in self._write(sifted):
            notices.add(f"{epoch.number:08x}")
        if options.adapts_index_bits and sifted.indices.size:
            self._index_bits = best_index_bits(sifted.indices)
        if options.verbosity >= 0:
            middle = (stop_b_ps - EPOCH_PS // 2) // EPOCH_PS
            line = GENERAL_LOG_LINES[options.verbosity].format(
                epoch=epoch.number,
                events_a=epoch.content.times_ps.size,
                sifted=sifted.indices.size,
                index_bits=self._index_bits,
                ft=round((offset_ps - self._hint_ps) / TICK_PS),
                accidentals=sifted.accidentals,
                coincidences=sifted.coincidences,
                events_b=sum(each.events for each in self._t1_epochs if each.place == middle),
            )
            self._general_log.add(line)
        _release(epoch.number, epoch.path if options.deletes_t2 else None, self._t2_log)
        while self._t1_epochs and (self._t1_epochs[0].place + 1) * EPOCH_PS <= stop_b_ps - _KEPT_BEFORE_PS:
            used = self._t1_epochs.popleft()
            _release(used.number, used.path if options.deletes_t1 else None, self._t1_log)

    def _write(self, sifted: SiftedEpoch) -> list[Notices]:
        """Gives those who are to be told."""
        options, protocol, number = self._options, self._protocol, sifted.epoch.number
        stated = sifted.epoch.content.is_universal
        is_universal = number >= LOCAL_EPOCHS if stated is None else stated
        key = encode_t3(number, is_universal, sifted.key, protocol.key_bits)
        answer = encode_t4(
            number, is_universal, sifted.indices, self._index_bits, sifted.answer, protocol.answer_bits
        )
        files = [
            (options.key_folder, key, 0o600, self._key_log),
            (options.answer_folder, answer, 0o644, self._answer_log),
        ][0 if sifted.indices.size else 2 - options.files_without_pairs :]
        for folder, data, mode, _ in files:
            write_whole(folder / f"{number:08x}", data, mode)
            sync_folder(folder)
        return [notices for *_, notices in files]


def _release(number: int, path: Path | None, notices: Notices) -> None:
    if path:
        path.unlink(missing_ok=True)
    notices.add(f"{number:08x}")
