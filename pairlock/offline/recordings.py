"""Two recordings, placed on a common stretch of time."""

from collections.abc import Iterator

import attrs

from pairlock.common.errors import InputError
from pairlock.common.units import format_duration
from pairlock.offline.arrays import ArrayRecording
from pairlock.sync.placement import Placement, wraps_apart_ps
from pairlock.sync.search.outcome import Refusal
from pairlock.sync.settings import Settings, Side
from pairlock.timetags.block import EventBlock
from pairlock.timetags.recording import Recording

_MAX_HELD_EVENTS = 20_000_000  # Read ahead from a pipe, which cannot be read twice.


class RecordingPair:
    """Reads two recordings for the synchronizer, and says where it should search.

    If one tagger's counter wrapped just before its recording began, that side's times are moved on by
    a period, as they would have been had it begun a little earlier.
    """

    def __init__(
        self,
        a: Recording | ArrayRecording,
        b: Recording | ArrayRecording,
        settings: Settings,
        *,
        offset_flag: bool = True,
    ) -> None:
        """`offset_flag` says whether advice is for a command line or for a Python call."""
        if isinstance(a, Recording) and isinstance(b, Recording) and a.has_the_events_of(b):
            raise InputError(
                f"{a.name} is both A and B, and would only lock to itself; "
                "if it holds both sites, select their inputs with --channels-a and --channels-b"
            )
        self.recordings: dict[Side, Recording | ArrayRecording] = {"a": a, "b": b}
        self._offset_flag = offset_flag
        self._read_ahead: dict[Side, Iterator[EventBlock]] = {}
        period_ps = a.wrap_period_ps if a.wrap_period_ps == b.wrap_period_ps else None
        wraps_ps = wraps_apart_ps(a.first_ps, b.first_ps, period_ps, settings.offset_ps)
        self.shift_ps: dict[Side, int] = {"a": max(wraps_ps, 0), "b": max(-wraps_ps, 0)}
        self._placement = Placement.of(
            a.first_ps + self.shift_ps["a"], b.first_ps + self.shift_ps["b"], settings
        )
        self.settings = settings
        self.note: str | None = None
        """Set if the starts were aligned, which the user must be told."""
        if (test := self._placement.overlap_test) and not self._reaches(*test):
            # Recordings that share no time are not known to be a wrap apart either.
            self.shift_ps = {"a": 0, "b": 0}
            placement = Placement.of(a.first_ps, b.first_ps, settings)
            self.settings = attrs.evolve(settings, offset_ps=placement.starts_offset_ps)
            self.note = placement.aligned_note

    def blocks(self, side: Side) -> Iterator[EventBlock]:
        shift_ps = self.shift_ps[side]
        for block in self._read_ahead.pop(side, self.recordings[side]):
            if shift_ps:
                block = attrs.evolve(
                    block,
                    times_ps=block.times_ps + shift_ps,
                    complete_ps=block.complete_ps + shift_ps,
                    markers_ps=block.markers_ps + shift_ps,
                )
            yield block

    def can_reread(self, side: Side) -> bool:
        return self.recordings[side].share_read is not None

    def has_detectors(self, side: Side) -> bool:
        recording = self.recordings[side]
        return isinstance(recording, Recording) or recording.has_detectors

    def advised(self, refusal: Refusal) -> Refusal:
        """The refusal, with what was assumed in reading, and what the recordings' starts suggest."""
        sentences = [refusal.reason]
        for assumed in dict.fromkeys(text for each in self.recordings.values() for text in each.assumptions):
            sentences.append(assumed if assumed.endswith((".", "?")) else f"{assumed}.")
        if self._placement.overlap_test and not self.note:
            apart_ps = self._placement.starts_offset_ps
            flag = f"--offset={format_duration(apart_ps, 6).replace(' ', '')}"
            hint = flag if self._offset_flag else f"offset_ps={apart_ps}"
            sentences.append(f"If both recordings began together, try {hint}.")
        return attrs.evolve(refusal, reason=" ".join(sentences))

    def _reaches(self, side: Side, t_ps: int) -> bool:
        recording = self.recordings[side]
        t_ps -= self.shift_ps[side]
        if self.can_reread(side):
            return any(block.complete_ps >= t_ps for block in recording)
        held: list[EventBlock] = []
        rest = iter(recording)
        self._read_ahead[side] = (block for blocks in (held, rest) for block in blocks)
        for block in rest:
            held.append(block)
            if block.complete_ps >= t_ps:
                return True
            if block.first_index > _MAX_HELD_EVENTS:
                break
        return False
