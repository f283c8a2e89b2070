"""One look for every true peak in a sample of clicks."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from pairlock.common.arrays import Ints, distinct
from pairlock.sync.peaks.double_clicks import DoubleClick, Repeats
from pairlock.sync.peaks.far import Effort, FarLook
from pairlock.sync.peaks.found import FoundPeak, measured, parted
from pairlock.sync.peaks.sample import ClickSample, Combinations
from pairlock.sync.peaks.significance import WINDOW_SIGMAS, Threshold, surprise_nats
from pairlock.sync.peaks.teeth import Teeth
from pairlock.sync.peaks.zone import Island, Zone
from pairlock.sync.work import never

MAX_PEAKS = 64
"""Sixteen pairs of detectors in three time bins fit."""
TOO_MANY_PEAKS = (
    f"The link has more than {MAX_PEAKS} peaks. Only the {MAX_PEAKS} strongest are followed, and the pairs of"
    " the others are not delivered. Correcting the detectors' delays would merge peaks."
)

_REACH_PS = 2_100_000_000
_TWO_WAY_REACH_PS = 10_000_000_000  # the round trip of 1000 km of fibre
_MAX_BARREN_SUSPECTS = 6
_BURST_BITS = 20  # About 1 us, which holds a click with its afterpulses.


def reach_ps(two_way: bool) -> int:
    """How far either way peaks are looked for."""
    return _TWO_WAY_REACH_PS if two_way else _REACH_PS


@attrs.frozen(kw_only=True)
class Census:
    peaks: list[FoundPeak]
    """The strongest first."""
    double_clicks: list[DoubleClick]
    copies: list[Island]
    """What looks like a peak, but is made of second clicks."""
    overflows: bool
    """Whether there were more than MAX_PEAKS."""


@attrs.frozen(kw_only=True)
class CensusTaker:
    sigma_ps: float
    """Of the link's peak."""
    tick_ps: float
    """The coarser tagger's step."""
    reach_ps: int
    period_ps: float | None

    def take(
        self,
        sample: ClickSample,
        known_ps: Sequence[float],
        far: Effort | None,
        cancelled: Callable[[], bool] = never,
    ) -> Census:
        """Look around each known delay and, if any effort is allowed for that, over the whole reach."""
        if not sample.keys_ps.size:
            return Census(peaks=[], double_clicks=[], copies=[], overflows=False)
        # A window of one sigma must not fit between two of the tagger's steps.
        sigma_ps = max(self.sigma_ps, 1.05 * self.tick_ps)
        threshold = Threshold(self.reach_ps, sigma_ps, known_ps)
        islands = self._islands(sample, known_ps, far, sigma_ps, threshold, cancelled)
        if not islands:
            return Census(peaks=[], double_clicks=[], copies=[], overflows=False)

        found = _coincidences_in(islands)
        repeats = Repeats(sample, found, WINDOW_SIGMAS * sigma_ps, self.period_ps)
        firsts = found.chosen(repeats.is_first)
        peaks, copies, in_copy = [], [], np.zeros(found.delay_ps.size, np.bool_)
        for island in (part for whole in islands for part in parted(whole, found.delay_ps, sigma_ps)):
            inside, own = (each.between(island.low_ps, island.high_ps) for each in (found, firsts))
            excess = own.delay_ps.size - island.accidentals
            if excess < inside.delay_ps.size - own.delay_ps.size:
                copies.append(island)
                in_copy[slice(*found.delay_ps.searchsorted(island[:2]).tolist())] = True
            elif _stands_out(sample, island, own, sigma_ps, threshold):
                peaks.append(measured(sample, island, own, max(self.tick_ps / 4, 1.0)))
        peaks.sort(key=lambda peak: -peak.pairs)

        true: list[FoundPeak] = []
        teeth = Teeth(sample, self.period_ps)
        for peak in peaks:
            if len(true) > MAX_PEAKS or cancelled():
                break
            if peak.island.holds_any(known_ps) or not teeth.is_tooth(peak, peaks):
                true.append(peak)
        true = sorted((teeth.less_its_tooth(peak, true) for peak in true), key=lambda peak: -peak.pairs)
        return Census(
            peaks=true[:MAX_PEAKS],
            double_clicks=repeats.double_clicks(in_copy),
            copies=copies,
            overflows=len(true) > MAX_PEAKS,
        )

    def _islands(
        self,
        sample: ClickSample,
        known_ps: Sequence[float],
        far: Effort | None,
        sigma_ps: float,
        threshold: Threshold,
        cancelled: Callable[[], bool],
    ) -> list[Island]:
        zones: list[Zone] = []
        islands: list[Island] = []

        def is_seen(delay_ps: float) -> bool:
            return any(zone.holds(delay_ps) for zone in zones)

        def explore(delay_ps: float) -> bool:
            zone = Zone(sample, delay_ps, sigma_ps)
            fresh = [
                island
                for island in zone.islands(threshold, known_ps)
                if not any(island.low_ps < old.high_ps and old.low_ps < island.high_ps for old in islands)
            ]
            zones.append(zone)
            islands.extend(fresh)
            return bool(fresh)

        for delay_ps in known_ps:
            if not is_seen(delay_ps):
                explore(delay_ps)
        if far and islands and zones[0].reach_ps < self.reach_ps:
            known_pairs = _coincidences_in(islands).delay_ps.size - sum(each.accidentals for each in islands)
            accidentals, barren = zones[0].highest_accidentals, 0
            teeth, width_ps = Teeth(sample, self.period_ps), WINDOW_SIGMAS * sigma_ps
            look = FarLook(sample, self.reach_ps, sigma_ps, accidentals)
            for suspect in look.suspects(max(known_pairs, 1.0), far, self.period_ps):
                if barren == _MAX_BARREN_SUSPECTS or len(zones) > MAX_PEAKS or cancelled():
                    break
                if not is_seen(suspect.delay_ps):
                    count, delay_ps = sample.highest_window(*suspect, width_ps)
                    is_high = (
                        surprise_nats(count, accidentals * sample.overlap(delay_ps)) >= threshold.far_nats
                    )
                    is_tooth = is_high and teeth.recurs_by_period(delay_ps, count, accidentals, width_ps)
                    barren += is_tooth or not (is_high and explore(delay_ps))
        return sorted(islands, key=lambda island: island.low_ps)


def _coincidences_in(islands: list[Island]) -> Combinations:
    """By rising delay."""
    parts = []
    for zone in dict.fromkeys(island.zone for island in islands):
        edges_ps = np.sort(np.ravel([island[:2] for island in islands if island.zone is zone]))
        delays_ps = zone.coincidences.delay_ps
        near = np.flatnonzero((delays_ps >= edges_ps[0]) & (delays_ps < edges_ps[-1]))
        parts.append(zone.coincidences.chosen(near[edges_ps.searchsorted(delays_ps[near], "right") % 2 == 1]))
    return Combinations(*(np.concatenate(column) for column in zip(*parts, strict=True))).by_delay()


def _stands_out(
    sample: ClickSample, island: Island, own: Combinations, sigma_ps: float, threshold: Threshold
) -> bool:
    """Whether a window is still surprising when each burst of clicks counts once, as Poisson's law needs."""
    width_ps = WINDOW_SIGMAS * sigma_ps
    counts = own.delay_ps.searchsorted(own.delay_ps + width_ps) - np.arange(own.delay_ps.size)
    if not counts.size:
        return False
    first = int(counts.argmax())
    t_a_ps: Ints = sample.a_ps[own.in_a[first : first + counts[first]]]
    low_ps = float(own.delay_ps[first])
    slots = (sample.length_ps >> _BURST_BITS) + 1
    accidentals = -slots * math.expm1(-island.zone.accidentals(low_ps, low_ps + width_ps) / slots)
    bursts = distinct(t_a_ps >> _BURST_BITS).size
    return bool(surprise_nats(bursts, accidentals) >= threshold.nats(low_ps + width_ps / 2))
