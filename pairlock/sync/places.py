"""The places where the peak may be: what the last model, the user, the pings and the markers each say."""

from collections.abc import Callable, Iterator
from functools import partial

import attrs

from pairlock.common.units import PS_PER_S, PS_PER_UNIT
from pairlock.sync.markers import Markers, PulseMatch
from pairlock.sync.model import ClockModel
from pairlock.sync.search.outcome import SearchRegion
from pairlock.sync.settings import Settings

_LIKELY_SIGMAS = 6.0
# Small steps of either clock or of the light's path cost next to nothing to include.
_LIKELY_MIN_OFFSET_PS = 200_000
_LIKELY_MIN_FREQUENCY = 2e-8

# Markers know nothing of the light's path. The first is 400 km of fibre, the second a pass of a satellite.
_FIBRE_PS = 2 * PS_PER_UNIT["ms"]
_ORBIT_PS = 20 * PS_PER_UNIT["ms"]
# What a predicted pass leaves unexplained if it is half a second late.
_UNPREDICTED_FREQUENCY = 2e-7
_MARKER_LOOK_BACK_PS = 22 * PS_PER_S // 10


@attrs.frozen(kw_only=True)
class Place:
    name: str
    """Continues "Also searched"."""
    weight: float
    """Its claim on the search's time, against the other places'."""
    region: SearchRegion
    likely: Callable[[int], SearchRegion] | None = None
    narrowed: Callable[[int, int], SearchRegion | None] | None = None


@attrs.frozen
class RoughOffset:
    offset_ps: int
    margin_ps: int = 0
    lateness_ps: int = 0

    def region(self, t_ref_ps: int, settings: Settings) -> SearchRegion:
        return SearchRegion(
            t_ref_ps=t_ref_ps,
            offset_ps=self.offset_ps,
            max_offset_ps=settings.max_offset_ps + self.margin_ps,
            max_frequency=settings.max_frequency,
        )


def around_model(model: ClockModel, whole: SearchRegion, t_a_ps: int) -> SearchRegion:
    """Where a saved or coasting model puts the peak at an instant."""
    max_offset_ps = round(_LIKELY_SIGMAS * model.sigma_ps(t_a_ps)) + _LIKELY_MIN_OFFSET_PS
    max_frequency = _LIKELY_SIGMAS * model.sigma_frequency(t_a_ps) + _LIKELY_MIN_FREQUENCY
    return SearchRegion(
        t_ref_ps=t_a_ps,
        offset_ps=model.offset_at(t_a_ps),
        max_offset_ps=min(max_offset_ps, max(whole.max_offset_ps, _LIKELY_MIN_OFFSET_PS)),
        frequency=model.frequency_at(t_a_ps),
        max_frequency=min(max_frequency, max(whole.max_frequency, _LIKELY_MIN_FREQUENCY)),
    )


def at_models_rate(model: ClockModel, whole: SearchRegion, t_a_ps: int) -> SearchRegion:
    """A counter that was reset or has jumped still runs at its crystal's rate."""
    return attrs.evolve(
        around_model(model, whole, t_a_ps),
        offset_ps=whole.offset_ps + round(model.frequency * (t_a_ps - whole.t_ref_ps)),
        max_offset_ps=whole.max_offset_ps,
    )


def elsewhere(name: str, weight: float, region: SearchRegion, model: ClockModel | None) -> Place:
    """A place that any earlier model does not point to."""
    likely = partial(at_models_rate, model, region) if model else None
    return Place(name=name, weight=weight, region=region, likely=likely)


def late_regions(centre: SearchRegion, lateness_ps: int) -> Iterator[SearchRegion]:
    """Either side of an estimate, in two steps, so that each waits only for the data that it needs."""
    near_ps, far_ps = (centre.max_offset_ps + part_ps for part_ps in (lateness_ps // 4, lateness_ps))
    for inner_ps, outer_ps in ((0, near_ps), (near_ps, far_ps)) if lateness_ps else ():
        for sign in (-1, 1):
            yield attrs.evolve(
                centre,
                offset_ps=centre.offset_ps + sign * (inner_ps + outer_ps) // 2,
                max_offset_ps=(outer_ps - inner_ps) // 2 + 1,
            )


class MarkerGuide:
    """Follows one pairing of the markers from window to window, as the clocks part."""

    def __init__(self, markers: Markers, match: PulseMatch, settings: Settings) -> None:
        self.match = match
        self._markers, self._settings = markers, settings

    def narrow(self, weight: float) -> Place:
        """Within a fibre's length of the pulses, at their frequency."""
        return self._place(weight, min(self._settings.max_offset_ps, _FIBRE_PS), knows_frequency=True)

    def wide(self, weight: float) -> Place:
        """For a path that is longer, or that moves."""
        return self._place(weight, min(self._settings.max_offset_ps, _ORBIT_PS), knows_frequency=False)

    def frequency_alone(self, weight: float, whole: SearchRegion) -> Place:
        """For markers too close together to tell which belongs to which."""
        shift_ps = whole.offset_ps - self.match.offset_at(whole.t_ref_ps)
        narrowed = partial(self._region, whole.max_offset_ps, True, shift_ps)
        return Place(name="at the markers' frequency", weight=weight, region=whole, narrowed=narrowed)

    def _place(self, weight: float, max_offset_ps: int, *, knows_frequency: bool) -> Place:
        region = SearchRegion(
            t_ref_ps=self.match.t_ref_ps,
            offset_ps=self.match.offset_ps,
            max_offset_ps=max_offset_ps,
            max_frequency=self._settings.max_frequency,
        )
        narrowed = partial(self._region, max_offset_ps, knows_frequency, 0)
        return Place(name="around the markers", weight=weight, region=region, narrowed=narrowed)

    def _region(
        self, max_offset_ps: int, knows_frequency: bool, shift_ps: int, start_ps: int, stop_ps: int
    ) -> SearchRegion | None:
        limit, middle_ps = self._settings.max_frequency, (start_ps + stop_ps) // 2
        first_ps = min(start_ps, stop_ps - _MARKER_LOOK_BACK_PS)
        refitted = self._markers.refit(self.match, first_ps, stop_ps, limit)
        if refitted and refitted.pulses >= min(self.match.pulses, 2):
            self.match = refitted
        match = self.match
        # A fit from other pulses than this window's holds less well, the further off they were.
        aside_ps = abs(middle_ps - match.t_ref_ps)
        error = match.max_frequency_error * (1 + aside_ps / (stop_ps - first_ps))
        error += _UNPREDICTED_FREQUENCY if self._settings.range else 0.0
        low, high = max(match.frequency - error, -limit), min(match.frequency + error, limit)
        if low > high:
            low, high = match.frequency - error, match.frequency + error
        max_offset_ps += round((high - low) / 2 * aside_ps)
        if not knows_frequency:
            low, high = -limit, limit
        return SearchRegion(
            t_ref_ps=middle_ps,
            offset_ps=match.offset_at(middle_ps) + shift_ps,
            max_offset_ps=max_offset_ps,
            frequency=(low + high) / 2,
            max_frequency=(high - low) / 2,
        )
