"""Click rates on the tagger's own time, so that a burst of delivery does not show as light."""

from pairlock.common.units import PS_PER_S

_SPAN_PS = PS_PER_S // 2


class RateMeter:
    def __init__(self) -> None:
        self.per_s: float | None = None
        self._start_ps: int | None = None
        self._count = 0

    def add(self, count: int, complete_ps: int) -> bool:
        """Whether a span has ended with this block."""
        self._count += count
        if self._start_ps is not None:
            if (span_ps := complete_ps - self._start_ps) < _SPAN_PS:
                return False
            self.per_s = self._count * PS_PER_S / span_ps
        self._start_ps, self._count = complete_ps, 0
        return True
