"""One pass over a recording, to say what it holds."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.units import PS_PER_S, PS_PER_UNIT
from pairlock.timetags.model.tally import MAX_GAPS, Gap
from pairlock.timetags.recording import Recording

_SHORTEST_GAP_PS = PS_PER_UNIT["ms"]
# Steady light leaves a pause of this many mean intervals once in 10^17 events.
_GAP_INTERVALS = 40


class _Pauses:
    """The longest pauses between events. Which of them are gaps is known only from the final rate."""

    def __init__(self, first_ps: int) -> None:
        self.last_ps = first_ps
        self._starts_ps = self._lengths_ps = np.empty(0, np.int64)

    def add(self, times_ps: Ints) -> None:
        lengths_ps = np.diff(times_ps, prepend=self.last_ps)
        self.last_ps = int(times_ps[-1])
        long = np.flatnonzero(lengths_ps >= _SHORTEST_GAP_PS)
        starts_ps = np.concatenate((self._starts_ps, times_ps[long] - lengths_ps[long]))
        lengths_ps = np.concatenate((self._lengths_ps, lengths_ps[long]))
        longest = np.argsort(-lengths_ps, kind="stable")[:MAX_GAPS]
        self._starts_ps, self._lengths_ps = starts_ps[longest], lengths_ps[longest]

    def gaps(self, duration_ps: int, events: int) -> list[Gap]:
        lengths_ps = self._lengths_ps[: (events - 1) // 4]
        # Each is measured against the mean interval without it and the longer ones.
        means_ps = (duration_ps - np.cumsum(lengths_ps)) / (events - 2 - np.arange(lengths_ps.size))
        count = int(np.flatnonzero(lengths_ps > _GAP_INTERVALS * means_ps).max(initial=-1)) + 1
        pauses = zip(self._starts_ps[:count].tolist(), lengths_ps[:count].tolist(), strict=True)
        return [Gap(start_ps, start_ps + length_ps, "no events") for start_ps, length_ps in pauses]


def survey(recording: Recording, on_block: Callable[[], None] = lambda: None) -> dict[str, Any]:
    """The facts that `pairlock inspect` shows, in the types of JSON."""
    by_detector = np.zeros(256, np.int64)
    pauses = _Pauses(recording.first_ps)
    for block in recording:
        if block.times_ps.size:
            by_detector += np.bincount(block.detectors, minlength=256)
            pauses.add(block.times_ps)
        on_block()

    counts, declared = recording.counts, recording.declared_gaps
    duration_ps = pauses.last_ps - recording.first_ps
    gaps = declared + [
        gap
        for gap in pauses.gaps(duration_ps, counts.events)
        if not any(known.start_ps < gap.stop_ps and gap.start_ps < known.stop_ps for known in declared)
    ]
    channels = {
        recording.channel_number(detector): int(by_detector[detector])
        for detector in np.flatnonzero(by_detector).tolist()
    }
    return {
        "format": recording.format,
        "compression": recording.compression,
        "events": counts.events,
        "first_ps": recording.first_ps,
        "last_ps": pauses.last_ps,
        "duration_ps": duration_ps,
        "channels": {
            str(number): {"events": events, "per_s": events * PS_PER_S / duration_ps if duration_ps else None}
            for number, events in sorted(channels.items())
        },
        "channel_names": {str(number): name for number, name in recording.channel_names.items()},
        "gaps": [attrs.asdict(gap) for gap in sorted(gaps, key=lambda gap: gap.start_ps)],
        "backward_steps": counts.backward_steps,
        "dummies": counts.dummies,
        "pps_pulses": counts.markers,
        "unselected": counts.unselected,
        "wraps": counts.wraps,
        "clock_resets": counts.clock_resets,
        "dropped": counts.dropped(),
        "assumptions": list(recording.assumptions),
        "warnings": recording.take_warnings(),
    }
