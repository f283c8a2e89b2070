"""Clicks that have settled, kept for as long as a faint peak needs to show in them."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pairlock.common.arrays import Ints
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.peaks.sample import ClickSample, knots_ps
from pairlock.sync.tracking.fit_window import FitWindow
from pairlock.sync.tracking.followed_peak import FollowedPeak


class _Past(NamedTuple):
    """One settled piece of the path."""

    knots_a_ps: Ints
    knots_b_ps: Ints
    centres_ps: dict[FollowedPeak, float]
    """Of the peaks that were lit."""


class ClickHistory:
    """Reaches from some time in the past to the far end of the fit window. The times are not copied."""

    def __init__(self) -> None:
        self._a, self._b = EventBuffer(), EventBuffer()
        self._past: deque[_Past] = deque()

    @property
    def start_ps(self) -> int | None:
        """None unless it holds settled clicks."""
        return int(self._past[0].knots_a_ps[0]) if self._past else None

    def keep(
        self,
        window: FitWindow,
        a: EventBuffer,
        b: EventBuffer,
        until_ps: int,
        centres_ps: dict[FollowedPeak, float],
    ) -> None:
        """The window is about to settle up to this time."""
        knots_a_ps = knots_ps(window.start_ps, until_ps)[:-1]
        self._past.append(_Past(knots_a_ps, window.a_to_b(knots_a_ps), centres_ps))
        self._catch_up(window, a, b)

    def forget(
        self, before_ps: int, max_events: int, centres_ps: dict[FollowedPeak, float], width_ps: float
    ) -> None:
        """Let go of what is too old or too much, and of any time when a peak was not where it is now."""

        def is_outdated(past: _Past) -> bool:
            return any(
                peak not in centres_ps or abs(centres_ps[peak] - centre_ps) > width_ps
                for peak, centre_ps in past.centres_ps.items()
            )

        while self._past:
            oldest = self._past[0]
            self._a.discard_before(int(oldest.knots_a_ps[0]))
            self._b.discard_before(int(oldest.knots_b_ps[0]))
            is_too_much = self._a.size + self._b.size > max_events
            if not (oldest.knots_a_ps[-1] < before_ps or is_too_much or is_outdated(oldest)):
                return
            self._past.popleft()
        self.clear()

    def clear(self) -> None:
        self._a, self._b = EventBuffer(), EventBuffer()
        self._past.clear()

    def sample(self, window: FitWindow, a: EventBuffer, b: EventBuffer) -> ClickSample:
        self._catch_up(window, a, b)
        unsettled_ps = knots_ps(window.start_ps, window.stop_ps)
        pieces = [*(past[:2] for past in self._past), (unsettled_ps, window.a_to_b(unsettled_ps))]
        knots_a_ps, knots_b_ps = (np.concatenate(side) for side in zip(*pieces, strict=True))
        return ClickSample(self._a, self._b, knots_a_ps, knots_b_ps)

    def _catch_up(self, window: FitWindow, a: EventBuffer, b: EventBuffer) -> None:
        ends_a_ps = np.array([window.start_ps, window.stop_ps])
        for own, source, ends_ps in ((self._a, a, ends_a_ps), (self._b, b, window.a_to_b(ends_a_ps))):
            start_ps, stop_ps = ends_ps.tolist()
            for times_ps in source.pieces(start_ps if own.complete_ps is None else own.complete_ps, stop_ps):
                own.append(times_ps)
            own.advance(stop_ps)
