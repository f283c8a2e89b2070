"""Takes a predicted flight time out of the clicks, and puts it back into the results.

Each of A's clicks is moved on to the moment at which its partner should reach B, still by A's clock. The
table is on that clock, so this needs nothing that the search has yet to find. Search and tracking then
see a link at rest.
"""

from collections import deque
from typing import Any

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.units import PS_PER_S
from pairlock.sync.model import ClockModel
from pairlock.sync.range_table import LIGHT_KM_PER_S, OutsideRangeTable, RangeTable
from pairlock.sync.results import ClockRow, Locked, Pairs, Result, StateChanged
from pairlock.sync.search.outcome import Lock

_DEGREE = 5
_GAP_IN_ROWS = 20
_ROWS_PER_COEFFICIENT = 2
# Each round gains the factor of light's speed over the satellite's, at least 3000.
_INVERSION_ROUNDS = 5
# Nearer than this to a half, a delay may round either way within a picosecond of the click.
_ROUNDING_DOUBT_PS = 0.004
_JERK_MEMORY_S = 2.0


class FlightTime:
    """The flight time along one unbroken stretch of a table: a smooth function of A's clock."""

    def __init__(self, table: RangeTable, at_ps: int) -> None:
        """Of a table that holds several passes, take the one nearest to this time."""
        time_s, range_km = np.array(table.time_s), np.array(table.range_km)
        rows = _stretch_near(time_s, at_ps / PS_PER_S)
        time_s, delay_ps = time_s[rows], range_km[rows] * (PS_PER_S / LIGHT_KM_PER_S)
        self._name = table.name
        self._first_ps, self._last_ps = (
            round(float(time_s[0]) * PS_PER_S),
            round(float(time_s[-1]) * PS_PER_S),
        )
        self._curve = _smooth_curve(time_s - time_s[0], delay_ps)

    def covers(self, t_a_ps: int) -> bool:
        return self._first_ps <= t_a_ps <= self._last_ps

    def require(self, t_a_ps: int) -> None:
        if not self.covers(t_a_ps):
            first_s, last_s, now_s = (ps / PS_PER_S for ps in (self._first_ps, self._last_ps, t_a_ps))
            raise OutsideRangeTable(
                f"{self._name}: A has a click at {now_s:.3f} s, outside the table, whose nearest rows run "
                f"from {first_s:.3f} s to {last_s:.3f} s; its times must be on A's clock and cover all clicks"
            )

    def delay_ps(self, t_a_ps: Ints) -> Floats:
        """Beyond the table it keeps its last value."""
        delay_ps: Floats = self._curve(self._seconds(t_a_ps))
        return delay_ps

    def derivatives(self, t_a_ps: int) -> tuple[float, float, float]:
        """The flight's share of the frequency, of the drift per second, and of that drift's change."""
        seconds = self._seconds(np.array([t_a_ps]))
        first, second, third = (float(self._curve(seconds, order)[0]) / PS_PER_S for order in (1, 2, 3))
        return first, second, third

    def arrivals_ps(self, t_a_ps: Ints) -> Ints:
        return t_a_ps + np.rint(self.delay_ps(t_a_ps)).astype(np.int64)

    def departures_ps(self, arrivals_ps: Ints) -> Ints:
        t_a_ps = arrivals_ps
        for _ in range(_INVERSION_ROUNDS):
            t_a_ps = arrivals_ps - np.rint(self.delay_ps(t_a_ps)).astype(np.int64)
        return t_a_ps

    def arrival_ps(self, t_a_ps: int) -> int:
        return int(self.arrivals_ps(np.array([t_a_ps]))[0])

    def departure_ps(self, arrival_ps: int) -> int:
        return int(self.departures_ps(np.array([arrival_ps]))[0])

    def added_to(self, at_rest: ClockModel) -> ClockModel:
        """The model of the link as recorded. It is a parabola, so it holds only near its reference time."""
        t_a_ps = self.departure_ps(at_rest.t_ref_ps)
        speed, acceleration, jerk = self.derivatives(t_a_ps)
        offset_noise, frequency_noise, drift_noise = at_rest.noise
        return attrs.evolve(
            at_rest,
            t_ref_ps=t_a_ps,
            offset_ps=at_rest.offset_ps + at_rest.t_ref_ps - t_a_ps,
            frequency=at_rest.frequency + speed * (1 + at_rest.frequency),
            drift_per_s=at_rest.drift_per_s + acceleration * (1 + at_rest.frequency),
            noise=(offset_noise, frequency_noise, drift_noise + (jerk * PS_PER_S) ** 2 * _JERK_MEMORY_S),
        )

    def taken_from(self, model: ClockModel) -> ClockModel:
        arrival_ps = self.arrival_ps(model.t_ref_ps)
        speed, acceleration, _ = self.derivatives(model.t_ref_ps)
        frequency = (model.frequency - speed) / (1 + speed)
        return attrs.evolve(
            model,
            t_ref_ps=arrival_ps,
            offset_ps=model.offset_ps + model.t_ref_ps - arrival_ps,
            frequency=frequency,
            drift_per_s=model.drift_per_s - acceleration * (1 + frequency),
        )

    def _seconds(self, t_a_ps: Ints) -> Floats:
        seconds: Floats = (t_a_ps.clip(self._first_ps, self._last_ps) - self._first_ps) / PS_PER_S
        return seconds


class Flight:
    """Stands between a host, which deals in recorded times, and the link at rest."""

    def __init__(self, table: RangeTable, first_click_ps: int) -> None:
        self.time = FlightTime(table, first_click_ps)
        self._doubtful: deque[tuple[Ints, Ints]] = deque()
        """Indices and recorded times of the few clicks that could not be moved back to the picosecond."""
        self._model: tuple[ClockModel, int, ClockModel] | None = None

    def take_out(self, t_a_ps: Ints, first_index: int) -> Ints:
        for end_ps in (*t_a_ps[:1].tolist(), *t_a_ps[-1:].tolist()):
            self.time.require(end_ps)
        delay_ps = self.time.delay_ps(t_a_ps)
        whole_ps = np.rint(delay_ps)
        if (doubtful := np.flatnonzero(np.abs(delay_ps - whole_ps) > 0.5 - _ROUNDING_DOUBT_PS)).size:
            self._doubtful.append((first_index + doubtful, t_a_ps[doubtful]))
        arrivals_ps: Ints = t_a_ps + whole_ps.astype(np.int64)
        return arrivals_ps

    def forget_before(self, index_a: int) -> None:
        while self._doubtful and self._doubtful[0][0][-1] < index_a:
            self._doubtful.popleft()

    def put_back(self, result: Result) -> Result:
        match result:
            case Pairs():
                return attrs.evolve(result, t_a_ps=self._recorded_ps(result))
            case ClockRow():
                at_rest = ClockModel(
                    t_ref_ps=result.t_a_ps, offset_ps=result.offset_ps, frequency=result.frequency
                )
                row = self.time.added_to(at_rest)
                return attrs.evolve(
                    result, t_a_ps=row.t_ref_ps, offset_ps=row.offset_ps, frequency=row.frequency
                )
            case Locked(lock=lock):
                return Locked(lock=self.restored(lock))
            case StateChanged(t_a_ps=int(arrival_ps)):
                return attrs.evolve(result, t_a_ps=self.time.departure_ps(arrival_ps))
        return result

    def restored(self, lock: Lock) -> Lock:
        model = self.time.added_to(ClockModel.from_lock(lock))
        return attrs.evolve(
            lock,
            t_ref_ps=model.t_ref_ps,
            offset_ps=model.offset_ps,
            frequency=model.frequency,
            drift_per_s=model.drift_per_s,
            start_ps=self.time.departure_ps(lock.start_ps),
            stop_ps=self.time.departure_ps(lock.stop_ps),
        )

    def model(self, at_rest: ClockModel, coasted_to_ps: int | None) -> ClockModel:
        """With the flight put back. A coasting model is stated afresh each second, to stay with the table."""
        t_ref_ps = max(at_rest.t_ref_ps, (coasted_to_ps or at_rest.t_ref_ps) // PS_PER_S * PS_PER_S)
        if self._model is None or self._model[0] is not at_rest or self._model[1] != t_ref_ps:
            self._model = at_rest, t_ref_ps, self.time.added_to(at_rest.restated(t_ref_ps))
        return self._model[2]

    def _recorded_ps(self, pairs: Pairs) -> Ints:
        t_a_ps = self.time.departures_ps(pairs.t_a_ps)
        for indices, recorded_ps in self._doubtful:
            if indices[0] > pairs.index_a[-1]:
                break
            places = pairs.index_a.searchsorted(indices).clip(max=t_a_ps.size - 1)
            is_paired = pairs.index_a[places] == indices
            t_a_ps[places[is_paired]] = recorded_ps[is_paired]
        return t_a_ps


def _stretch_near(time_s: Floats, at_s: float) -> slice:
    steps_s = np.diff(time_s)
    # A row that stands alone between two gaps stays with the rows before it.
    is_gap = steps_s > _GAP_IN_ROWS * np.median(steps_s)
    is_gap &= np.append(~is_gap[1:], False) & (np.arange(steps_s.size) > 0)
    edges = np.concatenate([[0], np.flatnonzero(is_gap) + 1, [time_s.size]])
    outside_s = np.maximum(time_s[edges[:-1]] - at_s, at_s - time_s[edges[1:] - 1])
    nearest = int(outside_s.argmin())
    return slice(int(edges[nearest]), int(edges[nearest + 1]))


def _smooth_curve(time_s: Floats, delay_ps: Floats) -> Any:
    """The spline that best predicts a row from the others.

    Tables are rounded, often to a metre. A curve through every row would shake the peak by those 3 ns.
    """
    from scipy import interpolate

    rows, degree = time_s.size, min(_DEGREE, time_s.size - 1)
    fits: list[tuple[float, Any]] = []
    pieces = 1
    while _ROWS_PER_COEFFICIENT * (pieces + degree) <= rows:
        inner_s = time_s[np.linspace(0, rows - 1, pieces + 1).round().astype(np.intp)]
        knots_s = np.pad(inner_s, degree, mode="edge")
        spline = interpolate.make_lsq_spline(time_s, delay_ps, knots_s, degree)
        # Generalized cross-validation.
        fits.append((np.mean((spline(time_s) - delay_ps) ** 2) / (1 - (pieces + degree) / rows) ** 2, spline))
        pieces *= 2
    best = min(fits, key=lambda fit: fit[0], default=None)
    if best is None or best is fits[-1]:
        return interpolate.PPoly.from_spline(interpolate.make_interp_spline(time_s, delay_ps, degree))
    return interpolate.PPoly.from_spline(best[1])
