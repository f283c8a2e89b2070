"""An experiment as each site's tagger would deliver it, and the truth about it."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import overload

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.common.errors import InputError
from pairlock.common.units import PS_PER_S
from pairlock.simulation.detectors import Detectors
from pairlock.simulation.experiment import Experiment
from pairlock.simulation.markers import MarkerInput
from pairlock.simulation.photons import UNPAIRED, Hits, Photons
from pairlock.simulation.routes import crossing_ps, shares_at
from pairlock.simulation.timebase import Timebase, range_km
from pairlock.sync.settings import Side
from pairlock.timetags.block import EventBlock

_HALF_BASELINE_PS = 10**11
_RANGE_ROWS_BEYOND = 3
_SIDES: tuple[Side, Side] = ("a", "b")


# Before attrs 25.4, a class's kw_only binds the fields that it inherits too.
@attrs.frozen(eq=False)
class SimulatedBlock(EventBlock):
    due_ps: int = attrs.field(kw_only=True)
    """The true time at which a live tagger would hand this block over."""
    pair_ids: Ints = attrs.field(kw_only=True)
    """Equal at both sites for the two clicks of a pair, and otherwise negative."""


@attrs.frozen(kw_only=True, eq=False)
class TruePairs:
    """Pairs whose photons were both detected, by rising index_a."""

    index_a: Ints
    index_b: Ints
    t_a_ps: Ints
    t_b_ps: Ints
    peak_ps: Ints
    """The delay of each pair's peak from `Simulation.offset_ps`, in B's clock."""


@attrs.frozen(kw_only=True)
class TruePeak:
    delay_ps: int
    """From `Simulation.offset_ps`, in B's clock. Detector delays and second clicks are left out."""
    pairs_per_s: float
    """While both beams are clear."""


class Simulation:
    """The same experiment and seed give the same clicks, in any process and however they are cut into blocks.

    `epoch_s` says at which second of an endless run of the source the experiment starts. Two processes that
    each pass the Unix time at which they started see the two ends of the same light, on counters that
    started at different moments.
    """

    def __init__(self, experiment: Experiment, seed: int = 0, *, epoch_s: int = 0) -> None:
        if seed < 0:
            raise InputError(f"the seed is {seed}, but must not be negative")
        self.experiment = experiment
        self.seed = seed
        self._epoch_s = epoch_s
        self._timebases = {"a": Timebase(experiment, "a", seed), "b": Timebase(experiment, "b", seed)}
        self._photons = {side: Photons(experiment, side, seed, epoch_s) for side in _SIDES}

    def blocks(
        self, side: Side, *, from_ps: int = 0, block_ps: int | None = None
    ) -> Iterator[SimulatedBlock]:
        """One side's clicks from the true time `from_ps` on, counted from 0, at most `block_ps` a block."""
        timebase = self._timebases[side]
        markers = MarkerInput(
            self.experiment.site(side).pps, timebase, side, self.seed, self._epoch_s, from_ps
        )
        first_index = complete_ps = 0
        for due_ps, clicks in self._clicks(side, from_ps, block_ps):
            readings_ps = timebase.stamped_ps(timebase.reading_ps(np.append(clicks.times_ps, due_ps)))
            highest_ps = np.maximum(np.maximum.accumulate(readings_ps), complete_ps)
            clicks = clicks._replace(times_ps=readings_ps[:-1])
            forwards = (readings_ps == highest_ps)[:-1]
            if not forwards.all():
                clicks = clicks.take(forwards)
            complete_ps = int(highest_ps[-1])
            yield SimulatedBlock(
                clicks.times_ps,
                clicks.detectors,
                first_index,
                complete_ps,
                markers_ps=markers.before(complete_ps),
                due_ps=due_ps,
                pair_ids=clicks.pair_ids,
            )
            first_index += clicks.times_ps.size

    def reading_ps(self, side: Side, true_ps: int) -> int:
        """What a side's clock reads for light that left the source at this true time."""
        return int(self._timebases[side].reading_ps(np.array([true_ps]))[0])

    def true_ps(self, side: Side, readings_ps: Ints) -> Ints:
        """When the light left the source that a side saw at these readings."""
        return self._timebases[side].emitted_ps(readings_ps)

    @overload
    def offset_ps(self, t_a_ps: int) -> int: ...
    @overload
    def offset_ps(self, t_a_ps: Ints) -> Ints: ...
    def offset_ps(self, t_a_ps: int | Ints) -> int | Ints:
        """B's reading less A's for a pair that A sees at `t_a_ps`.

        A site's `path_delay_ps` and satellite count. Its `paths`, the way between two sources and the
        detectors' delays do not: `peaks` tells where pairs lie from here.
        """
        readings_ps = np.atleast_1d(np.asarray(t_a_ps, np.int64))
        offsets_ps = self._timebases["b"].reading_ps(self.true_ps("a", readings_ps)) - readings_ps
        return offsets_ps if np.ndim(t_a_ps) else int(offsets_ps[0])

    @overload
    def frequency(self, t_a_ps: int) -> float: ...
    @overload
    def frequency(self, t_a_ps: Ints) -> Floats: ...
    def frequency(self, t_a_ps: int | Ints) -> float | Floats:
        """The slope of the offset over the 0.2 s around `t_a_ps`."""
        change_ps = self.offset_ps(t_a_ps + _HALF_BASELINE_PS) - self.offset_ps(t_a_ps - _HALF_BASELINE_PS)
        return change_ps / (2 * _HALF_BASELINE_PS)

    def peaks(self, t_a_ps: int) -> tuple[TruePeak, ...]:
        """The link's peaks when A's clock reads `t_a_ps`, by rising delay."""
        experiment, true_ps = self.experiment, self.true_ps("a", np.array([t_a_ps]))
        crossings = [(0, 1.0)]
        if two_way := experiment.light.two_way:
            to_bob_ps, to_alice_ps = (int(crossing_ps(two_way, side, true_ps)[0]) for side in _SIDES[::-1])
            crossings = [(to_bob_ps, two_way.share_from_alice), (-to_alice_ps, 1 - two_way.share_from_alice)]
        shares: dict[int, float] = defaultdict(float)
        for (at_a_ps, share_a), (at_b_ps, share_b), (across_ps, share) in itertools.product(
            shares_at(experiment.alice, true_ps), shares_at(experiment.bob, true_ps), crossings
        ):
            shares[at_b_ps - at_a_ps + across_ps] += share_a * share_b * share
        later_ps = sorted(delay_ps for delay_ps, share in shares.items() if share > 0)
        delays_ps = self._in_b_clock_ps(true_ps, np.array(later_ps, np.int64)).tolist()
        return tuple(
            TruePeak(delay_ps=delay_ps, pairs_per_s=shares[key] * experiment.light.pairs_per_s)
            for key, delay_ps in zip(later_ps, delays_ps, strict=True)
        )

    def possible_delays_ps(self, t_a_ps: Ints, *, also_ps: Iterable[int] = (0,)) -> Ints:
        """A row for each peak that the link has at any time, with its delay at each of these times.

        Each is repeated for every further delay in `also_ps`, such as that of a pair of detectors.
        """
        experiment, true_ps = self.experiment, self.true_ps("a", t_a_ps)
        at_a_ps, at_b_ps = ([path.delay_ps for path in experiment.site(side).paths] or [0] for side in _SIDES)
        fixed_ps = np.unique(np.add.outer(np.unique(np.subtract.outer(at_b_ps, at_a_ps)), list(also_ps)))
        across_ps = [np.zeros_like(true_ps)]
        if two_way := experiment.light.two_way:
            across_ps = [-crossing_ps(two_way, "a", true_ps), crossing_ps(two_way, "b", true_ps)]
        later_ps = np.concatenate([np.add.outer(fixed_ps, each) for each in across_ps])
        return self._in_b_clock_ps(true_ps, later_ps)

    def path_delay_ps(self, t_a_ps: Ints) -> Ints:
        """Half of the distance between the two peaks of a link with a source at each site, in B's clock."""
        if not (two_way := self.experiment.light.two_way):
            raise InputError("the experiment has one source, and so no path between two")
        true_ps = self.true_ps("a", t_a_ps)
        there_ps = self._in_b_clock_ps(true_ps, crossing_ps(two_way, "b", true_ps))
        back_ps = self._in_b_clock_ps(true_ps, -crossing_ps(two_way, "a", true_ps))
        return (there_ps - back_ps) // 2

    def range_table(self, every_ps: int = PS_PER_S) -> tuple[Floats, Floats]:
        """A prediction of the satellite passes: seconds on A's clock, and B's range less A's in km.

        The rows reach a little beyond the experiment. Fixed path delays are left out.
        """
        first, last = (self.reading_ps("a", t_ps) // every_ps for t_ps in (0, self.experiment.duration_ps))
        t_a_ps = np.arange(first - _RANGE_ROWS_BEYOND, last + _RANGE_ROWS_BEYOND + 1) * every_ps
        true_ps, ranges_km = self.true_ps("a", t_a_ps), np.zeros(t_a_ps.size)
        for sign, site in ((-1, self.experiment.alice), (1, self.experiment.bob)):
            if satellite := site.satellite:
                ranges_km += sign * range_km(satellite, true_ps - satellite.predicted_late_ps)
        return t_a_ps / PS_PER_S, ranges_km

    def true_pairs(self) -> Iterator[TruePairs]:
        """All pairs, a piece at a time, numbered as `blocks` numbers clicks from the start."""
        streams = [self.blocks("a"), self.blocks("b")]
        # Rows are pair id, index and time. A click waits until the other side is too far on to match it.
        waiting = [np.empty((3, 0), np.int64)] * 2
        sites = (self.experiment.alice, self.experiment.bob)
        patience_ps = 2 * max(10 * site.jitter_ps + max(map(abs, site.detector_delays_ps)) for site in sites)
        patience_ps += sum(photons.early_ps + photons.late_ps for photons in self._photons.values())
        for block_a, block_b in zip(*streams, strict=True):
            ends_a = np.hstack((waiting[0], _pair_ends(block_a)))
            ends_b = np.hstack((waiting[1], _pair_ends(block_b)))
            _, in_a, in_b = np.intersect1d(ends_a[0], ends_b[0], assume_unique=True, return_indices=True)
            order = np.argsort(in_a)
            (pair_ids, index_a, t_a_ps), (_, index_b, t_b_ps) = ends_a[:, in_a[order]], ends_b[:, in_b[order]]
            peak_ps = self.peak_ps(pair_ids, t_a_ps)
            yield TruePairs(index_a=index_a, index_b=index_b, t_a_ps=t_a_ps, t_b_ps=t_b_ps, peak_ps=peak_ps)
            waiting = [
                ends[:, ends[2] >= block.complete_ps - 2 * patience_ps - int(site.resolution_ps)]
                for ends, block, site in (
                    (np.delete(ends_a, in_a, axis=1), block_a, sites[0]),
                    (np.delete(ends_b, in_b, axis=1), block_b, sites[1]),
                )
            ]

    def peak_ps(self, pair_ids: Ints, t_a_ps: Ints) -> Ints:
        """The delay of each pair's peak, for pairs named as in `SimulatedBlock.pair_ids`."""
        later_ps = self._photons["b"].detours_ps(pair_ids) - self._photons["a"].detours_ps(pair_ids)
        return self._in_b_clock_ps(self.true_ps("a", t_a_ps), later_ps) if later_ps.any() else later_ps

    def _in_b_clock_ps(self, true_ps: Ints, later_ps: Ints) -> Ints:
        timebase = self._timebases["b"]
        return timebase.reading_ps(true_ps + later_ps) - timebase.reading_ps(true_ps)

    def _clicks(self, side: Side, from_ps: int, block_ps: int | None) -> Iterator[tuple[int, Hits]]:
        """Sorted clicks in true time, each batch with the time up to which it is complete."""
        photons = self._photons[side]
        detectors = Detectors(self.experiment.site(side))
        slice_ps, stop_ps = photons.slice_ps, self.experiment.duration_ps
        # Drawing ahead by what a click can be early keeps the cuts on round times, the same for both sides.
        index = max(0, (from_ps - photons.late_ps) // slice_ps - 1)
        ready, ready_until_ps = Hits.none(), -1
        step_ps = block_ps or slice_ps
        for start_ps in range(from_ps, stop_ps, step_ps):
            due_ps = min(start_ps + step_ps, stop_ps)
            while ready_until_ps < due_ps:
                drawn, rng = photons.draw(index)
                index += 1
                ready_until_ps = index * slice_ps - photons.early_ps - detectors.early_ps
                ready = Hits.join([ready, detectors.detect(drawn, rng, ready_until_ps)])
            first, last = np.searchsorted(ready.times_ps, (start_ps, due_ps))
            yield due_ps, ready.take(slice(first, last))
            ready = ready.take(slice(last, None))


def _pair_ends(block: SimulatedBlock) -> Ints:
    positions = np.flatnonzero(block.pair_ids != UNPAIRED)
    return np.stack((block.pair_ids[positions], positions + block.first_index, block.times_ps[positions]))
