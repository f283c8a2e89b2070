"""One run of `pairlock-costream`: epochs in, raw key out, until it is stopped or has done its count."""

import math
import time
from collections.abc import Callable
from pathlib import Path

import attrs

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError, NoLockError, PairlockError
from pairlock.common.units import PS_PER_S
from pairlock.qcrypto.epoch_folder import Epoch, EpochFolder
from pairlock.qcrypto.feeder import POLL_S, Feeder
from pairlock.qcrypto.outputs import OutputOptions, Outputs
from pairlock.qcrypto.sifting import PROTOCOLS, Sifter
from pairlock.sync.results import ClockRow, Dropped, Pairs, Result, StateChanged
from pairlock.sync.settings import SIDES, Settings, Side
from pairlock.sync.states import State
from pairlock.sync.synchronizer import Synchronizer
from pairlock.timetags.formats.epochs import EPOCH_PS

DEFAULT_PATIENCE_S = 30.0
GRACE_S = 5.0
"""How long an epoch may come after the one that follows it."""

# An epoch without a lock is answered when it leaves the buffer, well inside the server's 200 s of silence.
_BUFFER_PS = 30 * PS_PER_S


@attrs.frozen(kw_only=True)
class KeyRunOptions:
    t2_folder: Path
    t1_folder: Path
    first_epoch: int
    epochs: int | None = None
    hint_ps: int
    """B's time less A's, roughly."""
    protocol: int
    window_ps: int
    patience_s: float = DEFAULT_PATIENCE_S
    output: OutputOptions


class _T2Supply:
    """A's epochs, up to their count or to a change of protocol. Those past it are left for the next run."""

    def __init__(self, options: KeyRunOptions, warn: Callable[[str], None]) -> None:
        self.folder = EpochFolder(options.t2_folder, options.first_epoch, grace_s=GRACE_S, warn=warn)
        self.mismatch: str | None = None
        self._options, self._warn = options, warn
        self._stop = options.epochs or math.inf
        self._has_begun = False

    @property
    def has_ended(self) -> bool:
        return self.folder.next_place >= self._stop and not self.mismatch

    def take(self) -> Epoch | None:
        if self.mismatch or not (epoch := self.folder.take()) or epoch.place >= self._stop:
            return None
        protocol = epoch.content.protocol
        if epoch.path and protocol is None:
            raise InputError(f"{epoch.path}: is a T1 file; -d takes A's T2 epochs, and -D takes B's T1")
        if protocol not in (None, self._options.protocol):
            self.mismatch = (
                f"{self.folder.folder / f'{epoch.number:08x}'}: is of protocol {protocol},"
                f" but -p says {self._options.protocol}"
            )
            if not self._has_begun:
                raise InputError(self.mismatch)
            # To exit now would make the server restart the whole link, and it is about to restart just this.
            self._warn(f"{self.mismatch}; waiting to be restarted")
            return None
        self._has_begun = True
        return epoch


class KeyRun:
    def __init__(self, options: KeyRunOptions, say: Callable[[str], None]) -> None:
        self._options, self._say = options, say
        _check_folders(options)
        settings = Settings(offset_ps=options.hint_ps, window_ps=options.window_ps, buffer_ps=_BUFFER_PS)
        self._synchronizer = Synchronizer(settings)
        self._sifter = Sifter(PROTOCOLS[options.protocol])
        self._outputs = Outputs(options.output, PROTOCOLS[options.protocol], options.hint_ps, say)
        self._t2 = _T2Supply(options, say)
        self._t1 = EpochFolder(
            options.t1_folder,
            options.first_epoch,
            start=(options.hint_ps - settings.max_offset_ps) // EPOCH_PS,
            expected=-(-options.hint_ps // EPOCH_PS),
            grace_s=GRACE_S,
            warn=say,
        )
        self._feeder = Feeder(self._synchronizer, {"a": self._t2, "b": self._t1}, self._keep)
        self._is_tracking = self._has_locked = False
        self._warnings: tuple[str, ...] = ()
        self._t1_stop_ps: int | None = None

    def run(self, is_stopped: Callable[[], bool]) -> None:
        try:
            fault = self._sift(is_stopped)
            self._wait_for_readers(is_stopped)
        finally:
            for notices in self._outputs.notices:
                notices.close()
        if is_stopped():
            return
        if fault:
            raise PairlockError(fault)
        if not self._has_locked:
            raise NoLockError(f"no lock. {self._synchronizer.refusal().reason}")

    def _sift(self, is_stopped: Callable[[], bool]) -> str | None:
        """Gives the reason if it had to end early."""
        fault, deadline_s, patience_s = None, math.inf, self._options.patience_s

        def gives_up() -> bool:
            return is_stopped() or (not self._is_tracking and time.monotonic() > deadline_s)

        while not (self._synchronizer.done or gives_up()):
            self._step(gives_up)
            if self._t2.has_ended and deadline_s == math.inf:
                self._feeder.finish("a")
                deadline_s = time.monotonic() + 2 * patience_s
            if starved := [side for side in SIDES if self._feeder.starved_s(side) > patience_s]:
                folder = self._t2.folder if starved[0] == "a" else self._t1
                fault = self._t2.mismatch or f"{folder.fault_of_awaited()} after {patience_s:g} s"
                for side in SIDES:
                    self._feeder.finish(side)
                deadline_s = time.monotonic() + patience_s
        if is_stopped():
            return None
        # An epoch that B's data does not cover stays on the disk, for a later run.
        covered_ps = self._covered_ps() if fault else math.inf
        for sifted in self._sifter.close_before(covered_ps):
            self._outputs.publish(sifted)
        is_complete = self._t2.has_ended and covered_ps >= self._t2.folder.next_place * EPOCH_PS
        return None if is_complete else fault

    def _step(self, gives_up: Callable[[], bool]) -> None:
        for result in self._feeder.step(gives_up):
            self._use(result)
        if not self._synchronizer.done:
            for sifted in self._sifter.close(*map(self._synchronizer.settled_index, SIDES)):
                self._outputs.publish(sifted)
                self._tell_warnings()
        for notices in self._outputs.notices:
            notices.flush()
        if not self._feeder.has_moved:
            time.sleep(POLL_S)

    def _keep(self, side: Side, epoch: Epoch) -> Ints:
        if side == "a":
            self._sifter.add_a(epoch)
        elif epoch.content.protocol is not None:
            raise InputError(
                f"{self._t1.folder}: holds T2 files; -D takes B's T1 epochs, and -d takes A's T2"
            )
        else:
            self._sifter.add_b(epoch)
            self._outputs.note_t1(epoch)
            self._t1_stop_ps = (epoch.place + 1) * EPOCH_PS
        return epoch.content.times_ps

    def _use(self, result: Result) -> None:
        match result:
            case Pairs():
                self._sifter.add_pairs(result)
            case ClockRow():
                self._sifter.add_row(result)
            case StateChanged() if (result.state is State.TRACK) != self._is_tracking:
                self._is_tracking, self._has_locked = not self._is_tracking, True
                self._say(f"{result.state}: {result.reason}")
            case Dropped(side="a"):
                self._say(
                    f"{result.count} of A's events went unpaired: there was no lock while they were held"
                )

    def _tell_warnings(self) -> None:
        known, self._warnings = self._warnings, self._synchronizer.statistics().warnings
        for warning in self._warnings:
            if warning not in known:
                self._say(warning)

    def _covered_ps(self) -> float:
        """How far B's data reaches, on A's clock."""
        if self._t1_stop_ps is None:
            return -math.inf
        model = self._synchronizer.model
        return model.b_to_a(self._t1_stop_ps) if model else -math.inf

    def _wait_for_readers(self, is_stopped: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + self._options.patience_s
        for notices in self._outputs.notices:
            while notices.waiting and not is_stopped() and time.monotonic() < deadline_s:
                time.sleep(POLL_S)
                for each in self._outputs.notices:
                    each.flush()
            if unread := notices.waiting + notices.dropped:
                self._say(f"{notices.path}: {unread} lines were never read")


def _check_folders(options: KeyRunOptions) -> None:
    folders = {
        "-d": options.t2_folder,
        "-D": options.t1_folder,
        "-f": options.output.key_folder,
        "-F": options.output.answer_folder,
    }
    flags: dict[Path, str] = {}
    for flag, folder in folders.items():
        if not folder.is_dir():
            raise InputError(f"{folder}: {flag} needs a folder that exists")
        if (other := flags.setdefault(folder.resolve(), flag)) != flag:
            raise InputError(f"{folder}: is both {other} and {flag}, whose files have the same names")
