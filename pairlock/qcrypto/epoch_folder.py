"""A folder in which epochs appear one after another, some late, some half written and some never."""

import time
from collections.abc import Callable
from pathlib import Path

import attrs

from pairlock.common.errors import InputError
from pairlock.qcrypto.epoch_files import EpochContent, read_epoch
from pairlock.timetags.formats.epochs import EPOCH_PS, LOCAL_EPOCHS
from pairlock.timetags.sources.folders import list_epochs
from pairlock.timetags.sources.reader import naming

EPOCH_S = EPOCH_PS / 1e12

_LISTING_INTERVAL_S = 1.0
_HALF_A_LAP_S = LOCAL_EPOCHS * EPOCH_S / 2


@attrs.frozen(kw_only=True)
class Epoch:
    place: int
    """Counts from the folder's origin, where time is zero."""
    number: int
    path: Path | None
    """None if the file could not be read to its end, and so must not be deleted."""
    content: EpochContent


def laps_apart(earlier: int, later: int) -> int:
    """How many epochs on `later` is, by the 17 bits that come from the tagger's counter."""
    return (later - earlier + LOCAL_EPOCHS // 2) % LOCAL_EPOCHS - LOCAL_EPOCHS // 2


class EpochFolder:
    """Hands out the epochs from the place `start` on, in order, each once it is whole.

    An epoch is given up as missing, or as cut short, when a later one has been there for `grace_s`.
    Those before the place `expected` may never have existed, so nobody waits for them.
    """

    def __init__(
        self,
        folder: Path,
        origin: int,
        *,
        start: int = 0,
        expected: int = 0,
        grace_s: float,
        warn: Callable[[str], None],
    ) -> None:
        self.folder, self.next_place = folder, start
        self._origin, self._expected, self._grace_s, self._warn = origin, expected, grace_s, warn
        self._knows_numbering = False
        self._listed: dict[int, Path] = {}
        self._listed_s = self._written_s = -float("inf")
        self._later_seen_s: float | None = None
        self._unfinished_bytes: int | None = None

    @property
    def awaited(self) -> Path:
        return self._path(self.next_place)

    @property
    def has_news(self) -> bool:
        """Whether `take` has something to look at that it has not seen, or a gap to wait out."""
        size = self._size(self.next_place)
        return size not in (None, self._unfinished_bytes) or self._first_later_place() is not None

    def take(self) -> Epoch | None:
        if not self._knows_numbering:
            self._list()
        if epoch := self._read(must_be_whole=True):
            return epoch
        if (later := self._first_later_place()) is None or not self._has_waited_for(later):
            return None
        if epoch := self._read(must_be_whole=False):
            return epoch
        if (missing := later - max(self.next_place, self._expected)) > 0:
            what = f"{missing} epochs are" if missing > 1 else "1 epoch is"
            self._warn(f"{self.folder}: {what} missing before {self._number(later):08x}")
        self._move_to(later)
        return self._read(must_be_whole=True)

    def _number(self, place: int) -> int:
        return (self._origin + place) % (LOCAL_EPOCHS if self._origin < LOCAL_EPOCHS else 2**32)

    def _path(self, place: int) -> Path:
        number = self._number(place)
        return self._listed.get(number) or self.folder / f"{number:08x}"

    def _list(self) -> None:
        if time.monotonic() < self._listed_s + _LISTING_INTERVAL_S:
            return
        with naming(str(self.folder)):
            self._listed, self._listed_s = list_epochs(self.folder), time.monotonic()
        if self._listed and not self._knows_numbering:
            # The upper bits of a number come from each host's own clock, if they are there at all.
            wanted = self._origin + self.next_place
            origins = {number - laps_apart(wanted, number) - self.next_place for number in self._listed}
            origin = min(origins, key=lambda each: abs(each - self._origin))
            self._origin = origin % LOCAL_EPOCHS if max(self._listed) < LOCAL_EPOCHS else origin
            self._knows_numbering = True

    def _size(self, place: int) -> int | None:
        """None unless the file is there. Local numbers repeat, so one from the lap before does not count."""
        try:
            status = self._path(place).stat()
        except FileNotFoundError:
            return None
        is_stale = self._origin < LOCAL_EPOCHS and status.st_mtime < self._written_s - _HALF_A_LAP_S
        return None if is_stale else status.st_size

    def _read(self, *, must_be_whole: bool) -> Epoch | None:
        place, path = self.next_place, self.awaited
        size = self._size(place)
        if size is None or (must_be_whole and size == self._unfinished_bytes):
            return None
        try:
            with naming(str(path)):
                self._written_s = path.stat().st_mtime
                content = read_epoch(path, self._number(place))
            fault = None if content.is_whole else f"{path}: is cut short after {content.times_ps.size} events"
        except InputError as error:
            content, fault = EpochContent(), f"{error}; it counts as empty"
        if fault and must_be_whole:
            self._unfinished_bytes = size
            return None
        if fault:
            self._warn(fault)
        if content.strays:
            self._warn(f"{path}: {content.strays} events lie outside the epoch, and are left out")
        self._move_to(place + 1)
        return Epoch(place=place, number=self._number(place), path=None if fault else path, content=content)

    def _move_to(self, place: int) -> None:
        self.next_place, self._later_seen_s, self._unfinished_bytes = place, None, None

    def _first_later_place(self) -> int | None:
        if self._size(self.next_place + 1) is not None:
            return self.next_place + 1
        self._list()
        now = self._number(self.next_place)
        is_local = self._origin < LOCAL_EPOCHS
        steps = sorted(laps_apart(now, number) if is_local else number - now for number in self._listed)
        places = (self.next_place + step for step in steps if 0 < step < LOCAL_EPOCHS // 2)
        return next((place for place in places if self._size(place) is not None), None)

    def _has_waited_for(self, later: int) -> bool:
        self._later_seen_s = self._later_seen_s or time.monotonic()
        if later <= self._expected and self._size(self.next_place) is None:
            return True
        # In a backlog the waiting has been done already.
        age_s = time.time() - self._path(later).stat().st_ctime
        return max(age_s, time.monotonic() - self._later_seen_s) >= self._grace_s

    def fault_of_awaited(self) -> str:
        """Why the next epoch cannot be had."""
        try:
            read_epoch(self.awaited, self._number(self.next_place))
        except FileNotFoundError:
            return f"{self.awaited}: has not come"
        except (InputError, OSError) as error:
            return f"{self.awaited}: {error}"
        return f"{self.awaited}: is not whole"
