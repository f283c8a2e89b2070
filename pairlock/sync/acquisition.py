"""Decides where to search, and keeps one planner climbing there."""

import attrs

from pairlock.common.units import PS_PER_S
from pairlock.sync.buffer import EventBuffer
from pairlock.sync.model import ClockModel
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.search.planner import Planner
from pairlock.sync.settings import Settings

_RATE_SAMPLE_PS = PS_PER_S // 20
_LIKELY_SIGMAS = 6.0
# Small steps of either clock or of the light's path cost next to nothing to include.
_LIKELY_MIN_OFFSET_PS = 200_000
_LIKELY_MIN_FREQUENCY = 2e-8


@attrs.frozen
class _Expectation:
    offset_ps: int
    margin_ps: int


class Acquisition:
    def __init__(self, settings: Settings, a: EventBuffer, b: EventBuffer, saved: ClockModel | None) -> None:
        self._settings, self._a, self._b = settings, a, b
        self._prior = saved
        self._start_ps: int | None = None
        self._expected: _Expectation | None = None
        self._planner: Planner | None = None
        self._region: SearchRegion | None = None

    def resume(self, coasting: ClockModel, start_ps: int) -> None:
        """Search again after a loss, from this time of A's on."""
        self._prior, self._start_ps = coasting, start_ps
        self._expected = self._planner = self._region = None

    def expect(self, offset_ps: int, margin_ps: int) -> None:
        """Start over around this offset, unless the search in hand covers it well."""
        if region := self._region:
            spare_ps = region.max_offset_ps - abs(offset_ps - region.offset_ps) - margin_ps
            if spare_ps >= 0.75 * self._settings.max_offset_ps:
                return
        self._expected = _Expectation(offset_ps, margin_ps)
        self._planner = self._region = None

    def planner(self) -> Planner | None:
        """None until both sides have shown their rates, which set how much time the buffers can hold."""
        if self._planner is None and self.knows_rate(self._a) and self.knows_rate(self._b):
            a_ps, b_ps = self._a.first_ps, self._b.first_ps
            if a_ps is None or b_ps is None:
                return None
            settings = self._settings
            rate_per_s = max(
                self._a.rate_per_s(a_ps, a_ps + _RATE_SAMPLE_PS),
                self._b.rate_per_s(b_ps, b_ps + _RATE_SAMPLE_PS),
            )
            self._region = self._whole_region(a_ps, b_ps)
            self._planner = Planner(
                self._region,
                method=settings.method,
                threads=settings.threads,
                span_ps=min(settings.buffer_ps, int(settings.buffer_events / (rate_per_s + 1) * PS_PER_S)),
                start_ps=self._start_ps,
                likely=self._likely_region if self._prior else None,
            )
        return self._planner

    @staticmethod
    def knows_rate(buffer: EventBuffer) -> bool:
        return buffer.ended or buffer.span_ps >= _RATE_SAMPLE_PS

    def _whole_region(self, first_a_ps: int, first_b_ps: int) -> SearchRegion:
        settings = self._settings
        offset_ps, margin_ps = settings.offset_ps, 0
        if self._expected:
            offset_ps, margin_ps = self._expected.offset_ps, self._expected.margin_ps
        elif self._prior:
            # A saved model is stale if a tagger has been reset: then it puts the two streams far apart.
            predicted_ps, apart_ps = self._prior.offset_at(first_a_ps), first_b_ps - first_a_ps
            if self._start_ps is not None or abs(predicted_ps - apart_ps) <= abs(offset_ps - apart_ps):
                offset_ps = predicted_ps
        return SearchRegion(
            t_ref_ps=first_a_ps,
            offset_ps=offset_ps,
            max_offset_ps=settings.max_offset_ps + margin_ps,
            max_frequency=settings.max_frequency,
        )

    def _likely_region(self, t_a_ps: int) -> SearchRegion:
        assert self._prior and self._region
        model, whole = self._prior, self._region
        offset_ps = model.offset_at(t_a_ps)
        max_offset_ps = round(_LIKELY_SIGMAS * model.sigma_ps(t_a_ps)) + _LIKELY_MIN_OFFSET_PS
        max_frequency = _LIKELY_SIGMAS * model.sigma_frequency(t_a_ps) + _LIKELY_MIN_FREQUENCY
        reach_ps = whole.max_offset_ps + whole.max_frequency * abs(t_a_ps - whole.t_ref_ps)
        if abs(offset_ps - whole.offset_ps) > reach_ps:
            # A counter was reset or has jumped, but its crystal still runs at the same rate.
            offset_ps = whole.offset_ps + round(model.frequency * (t_a_ps - whole.t_ref_ps))
            max_offset_ps = whole.max_offset_ps
        return SearchRegion(
            t_ref_ps=t_a_ps,
            offset_ps=offset_ps,
            max_offset_ps=min(max_offset_ps, max(whole.max_offset_ps, _LIKELY_MIN_OFFSET_PS)),
            frequency=model.frequency_at(t_a_ps),
            max_frequency=min(max_frequency, max(whole.max_frequency, _LIKELY_MIN_FREQUENCY)),
        )
