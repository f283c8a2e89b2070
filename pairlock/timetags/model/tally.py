"""The account that a source keeps of everything but its events."""

import attrs

MAX_WARNINGS = 50
MAX_GAPS = 100

_DROPS = {
    "stale": "dropped {} at the start, left over from another time",
    "future": "dropped {} stamped far ahead of the rest",
    "late": "dropped {} more than 10 ms out of order",
    "in_overflow": "dropped {} recorded while the tagger's buffer overflowed",
    "missed": "the tagger reports that it missed {}",
}


@attrs.define
class Counts:
    events: int = 0
    """Photon events delivered."""
    dummies: int = 0
    """Records that only keep time: dummy words, and markers other than the PPS."""
    unselected: int = 0
    """Photon events on channels that were not asked for."""
    backward_steps: int = 0
    """Events that were recorded after a later one, and put in order."""
    wraps: int = 0
    clock_resets: int = 0
    """Times that the counter fell back for good, and the stream was joined up."""
    restarts: int = 0
    """Times that a command was started again or a connection made again."""
    stale: int = 0
    future: int = 0
    late: int = 0
    in_overflow: int = 0
    missed: int = 0
    markers: int = 0
    """Pulses on the PPS input."""

    def dropped(self) -> dict[str, int]:
        """Photon events that were lost, by cause."""
        return {cause: getattr(self, cause) for cause in _DROPS}


@attrs.frozen
class Gap:
    start_ps: int
    stop_ps: int
    cause: str


class Tally:
    """Counts, declared gaps and warnings of one pass over one source."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.counts = Counts()
        self.gaps: list[Gap] = []
        self.ended = False
        self.assumptions: list[str] = []
        self._warnings: list[str] = []
        self._said: list[str] = []
        self._warnings_left_out = 0
        self._reported = dict.fromkeys(_DROPS, 0)

    def note_gap(self, gap: Gap) -> None:
        if len(self.gaps) < MAX_GAPS:
            self.gaps.append(gap)

    def assume(self, message: str) -> None:
        """Warn once, and keep the sentence for whoever has a failure to explain."""
        if (sentence := f"{self.name}: {message}") not in self.assumptions[-MAX_WARNINGS:]:
            self.assumptions = [*self.assumptions[-MAX_WARNINGS:], sentence]
            self.warn(message)

    def warn_once(self, message: str) -> None:
        if message not in self._said:
            self._said = [*self._said[-MAX_WARNINGS:], message]
            self.warn(message)

    def warn(self, message: str) -> None:
        if len(self._warnings) < MAX_WARNINGS:
            self._warnings.append(message)
        else:
            self._warnings_left_out += 1

    def take_warnings(self) -> list[str]:
        """Warnings not taken before. A count of drops comes again when it has doubled, and at the end."""
        messages, self._warnings = self._warnings, []
        if self._warnings_left_out:
            messages.append(f"{self._warnings_left_out} more warnings were left out")
            self._warnings_left_out = 0
        for cause, count in self.counts.dropped().items():
            if count > self._reported[cause] and (self.ended or count >= 2 * self._reported[cause]):
                self._reported[cause] = count
                messages.append(_DROPS[cause].format("1 event" if count == 1 else f"{count} events"))
        return [f"{self.name}: {message}" for message in messages]
