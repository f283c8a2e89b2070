"""What a running node makes of its own detectors' delays: advice, a warning, or a correction."""

from collections.abc import Mapping

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.sync.delays.learner import OwnEstimate, PairSample
from pairlock.sync.delays.side import MAX_DELAY_PS, Detectors
from pairlock.sync.settings import Side

_SAMPLE_PAIRS = 20_000
_FIRST_LOOK_PAIRS = 200
# The second holds on a bright link, where looks would otherwise come several times a second.
_PAIRS_BETWEEN_LOOKS, _BATCHES_BETWEEN_LOOKS = 200_000, 20
_CORRECTED_SHARE_OF_WIDTH = 0.1
# More than a half, so that a delay of half a step is not moved to and fro.
_CORRECTED_STEPS = 0.6
_TURNS_WAITED = 4

_LEAK = "this site's detectors differ in delay, so the times give away which detector clicked"


@attrs.frozen(kw_only=True)
class AppliedDelays:
    """What is taken off each detector's times, for the events from an index on."""

    delays_ps: Mapping[int, int]
    from_index: int
    step_ps: float = 1.0
    """The tagger's step, of which each delay is a whole number."""
    note: str = ""
    """For the log."""


class OwnDelays:
    def __init__(self, side: Side, *, auto: bool) -> None:
        self._side = side
        self._auto = auto
        self._applied = AppliedDelays(delays_ps={}, from_index=0)
        self._estimate = OwnEstimate()
        self._is_waiting = False
        self._pairs_to_skip = 0
        self.restart()

    def restart(self) -> None:
        """Forget the pairs so far, since the next may count from another peak."""
        self._sample = PairSample(self._side, _SAMPLE_PAIRS)
        self._seen, self._next_look = 0, _FIRST_LOOK_PAIRS

    def applied(self, applied: AppliedDelays) -> None:
        self._applied, self._is_waiting, self._estimate = applied, False, OwnEstimate()
        self.restart()

    def add(
        self, own_indices: Ints, detectors: Detectors, residual_ps: Floats | Ints, peak_ps: Ints
    ) -> dict[int, int] | None:
        """Take in some pairs. Returns delays to apply, and then learns nothing more until `applied`."""
        is_new = (own_indices >= self._applied.from_index) & (not self._is_waiting)
        count = int(np.count_nonzero(is_new))
        if self._pairs_to_skip > 0:
            # Where a delay might be either site's, both take it off at once and overshoot. So after a
            # correction B looks away for as long as A needs to see the result and to act on it.
            self._pairs_to_skip += _TURNS_WAITED * (is_new.size - count) - count
            return None
        self._sample.add(detectors[is_new], residual_ps[is_new], peak_ps[is_new])
        self._seen += count
        if self._seen < self._next_look:
            return None
        longest_wait = max(_PAIRS_BETWEEN_LOOKS, _BATCHES_BETWEEN_LOOKS * count)
        self._next_look = self._seen + min(self._seen // 2, longest_wait)
        self._estimate = self._sample.estimate()
        if self._auto and (delays_ps := self._correction()):
            self._is_waiting = True
            self._pairs_to_skip = _TURNS_WAITED * min(self._seen, _SAMPLE_PAIRS) if self._side == "b" else 0
            return delays_ps
        return None

    @property
    def config_line(self) -> str | None:
        return self._estimate.advice.config_line(self._applied.delays_ps)

    @property
    def warning(self) -> str | None:
        delays = self._estimate.delays
        if self._is_waiting or not delays.differ():
            return None
        if self._estimate.is_rough:
            return (
                f'{_LEAK}; this site\'s pairs alone do not settle by how much, so set delays = "auto" at '
                "both sites, or run `pairlock track` on a recording from each"
            )
        if not self._correction() or not self.config_line:
            return f"{_LEAK}; the rest is under the tagger's step or over 1 ms, and needs other cables"
        return (
            f'{_LEAK}; under [source], set delays = "auto", or {self.config_line}, {delays.uncertainty} '
            "unless the other site warns too: then correct one site at a time"
        )

    def _correction(self) -> dict[int, int] | None:
        (delays, anchor_ps, _), step_ps = self._estimate, self._applied.step_ps
        if not delays.differ(_CORRECTED_SHARE_OF_WIDTH):
            return None
        nearest_ps = min(delays.late_ps.values(), key=lambda late_ps: abs(late_ps - anchor_ps))
        steps = {number: (late_ps - nearest_ps) / step_ps for number, late_ps in delays.late_ps.items()}
        if max(map(abs, steps.values())) < _CORRECTED_STEPS:
            return None
        corrected, common = dict(self._applied.delays_ps), round((nearest_ps - anchor_ps) / step_ps)
        for number, count in steps.items():
            corrected[number] = corrected.get(number, 0) + round((round(count) + common) * step_ps)
        return corrected if max(map(abs, corrected.values())) <= 2 * MAX_DELAY_PS else None
