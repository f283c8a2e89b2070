"""Places a tagger's records on one unwrapped time line, and weeds out those that cannot belong there.

Each record is judged against the latest time accepted so far and, if it lies far from that, against a
fixed number of the records that follow it, its witnesses. No verdict depends on where a read ended.

A counter that starts over, or outgrows 64 bits, ends the time line. Whoever can begin a new one is told so.
For all others the times are joined up as far as they fit.
"""

from collections.abc import Callable
from typing import TypeVar

import attrs
import numpy as np

from pairlock.common.arrays import Ints
from pairlock.common.errors import InputError
from pairlock.common.units import MAX_TIME_PS, PS_PER_S, PS_PER_UNIT, format_duration
from pairlock.timetags.model.records import DISORDER_PS, NO_RECORDS, Records, join
from pairlock.timetags.model.tally import Tally

# A dark source makes every record a short jump, so few witnesses keep it prompt.
_SHORT_JUMP_PS = PS_PER_S
_SHORT_JUMP_WITNESSES = 3
_WITNESSES = 64
_LONG_JUMP_PS = 60 * PS_PER_S

# A run at the start is stale only if it is small and brief, and far from what follows.
_STALE_AGE_PS = 10 * PS_PER_S
_MAX_STALE = 1000
_MAX_STALE_SPAN_PS = PS_PER_S // 4
_STALE_OF_ANY_SPAN = 32

_RESCAN_RECORDS = 2048
_TOLERATED_OUTLIERS = 100
_DAY_PS = PS_PER_UNIT["d"]
_LAST_TIME_PS = MAX_TIME_PS - _DAY_PS

_LATENESS_PS = 15 * PS_PER_S
"""By how much a live tagger's delay in handing over its clicks may change."""
_CHANCE_OF_LANDING_NEAR_ZERO = 1000

_Times = TypeVar("_Times", int, Ints)


@attrs.frozen(kw_only=True)
class Pace:
    """How a source delivers, and what its consumer can take."""

    live: bool = False
    begins_afresh: bool = False
    """The consumer can start over when the counter does."""
    now_s: Callable[[], float] | None = None
    """The host's clock, for a source that delivers its clicks as they happen."""


def _as_int64(value: int) -> int:
    """Sums of times wrap in numpy as they do in a 64-bit counter, and so must those in Python."""
    return (value + 2**63) % 2**64 - 2**63


class Timeline:
    def __init__(self, wrap_period_ps: int | None, tally: Tally, pace: Pace) -> None:
        self.ended_by: str | None = None
        """Why the records that still wait belong on a new time line."""
        self._pace = pace
        self._waiting_since_s = 0.0
        self._latest_came_s = 0.0
        """By the host's clock. Neither is later than the record in fact came."""
        self.latest_ps: int | None = None
        self._period_ps = wrap_period_ps
        self._tally = tally
        self._shift_ps = 0
        self._waiting = NO_RECORDS
        self._seen = 0
        self._outliers = 0
        self._first_ps = 0

    def place(self, records: Records, *, final: bool = False) -> Records:
        """The records accepted by now, with unwrapped times, still in the order written."""
        self._seen += len(records)
        if self._pace.now_s and not len(self._waiting):
            self._waiting_since_s = self._pace.now_s()
        waiting = join(self._waiting, records)
        if self.latest_ps is None:
            stale = self._count_stale(waiting.times_ps, final) if len(waiting) else None
            if stale is None:
                self._waiting = waiting
                return NO_RECORDS
            self._tally.counts.stale += waiting[:stale].count_photons()
            waiting = waiting[stale:]
            self._begin(int(waiting.times_ps[0]))

        accepted = []
        reach = len(waiting)
        while len(waiting):
            plain, count = self._take_plain(waiting[:reach])
            accepted.append(plain)
            waiting = waiting[count:]
            if count == reach:
                reach *= 2
                continue
            verdict = self._judge(waiting, final) if len(waiting) else None
            if verdict is None:
                break
            accepted.append(verdict)
            waiting = waiting[1:]
            reach = _RESCAN_RECORDS
        self._waiting = waiting
        return join(*accepted)

    def begin_afresh(self) -> None:
        self.latest_ps, self.ended_by, self._shift_ps = None, None, 0

    def _begin(self, reading_ps: int) -> None:
        if abs(reading_ps) > _LAST_TIME_PS:
            self._end_at_limit()
            days = reading_ps // _DAY_PS
            self.ended_by, self._shift_ps = None, _as_int64(-days * _DAY_PS)
            self._tally.warn(f"its counter is past 105 days, so its times are counted from its day {days}")
        self._first_ps = _as_int64(reading_ps + self._shift_ps)
        self._advance(self._first_ps)

    def _nearest(self, difference_ps: _Times) -> _Times:
        """The shortest way round the counter."""
        if self._period_ps is None:
            return difference_ps
        return (difference_ps + self._period_ps // 2) % self._period_ps - self._period_ps // 2

    def _count_stale(self, times_ps: Ints, final: bool) -> int | None:
        """How many records at the start are left over from another time; None if it is too early to say."""
        steps = self._nearest(np.diff(times_ps[: _MAX_STALE + 1]))
        is_break = (steps > _STALE_AGE_PS) | (steps < -DISORDER_PS)
        steady = np.cumsum(np.where(is_break, 0, steps)) > _MAX_STALE_SPAN_PS
        steady[:_STALE_OF_ANY_SPAN] = False
        if steady.any():
            is_break[steady.argmax() :] = False
        elif steps.size < _MAX_STALE and not final:
            return None
        for count in (np.flatnonzero(is_break)[::-1] + 1).tolist():
            wanted = max(2 * count, 8)
            before = self._nearest(times_ps[:count] - times_ps[count])
            after = self._nearest(times_ps[count + 1 : count + 1 + wanted] - times_ps[count])
            if not ((before < -_STALE_AGE_PS) | (before > DISORDER_PS)).all():
                continue
            if after.size < wanted and not final:
                return None
            # At a very low rate, or in bursts, the records that follow are as far apart.
            near_ps = abs(int(steps[count - 1])) / 10
            ends = (after[:5], after[-5:])
            if after.size >= max(count, 4) and all(-DISORDER_PS <= np.median(end) < near_ps for end in ends):
                return int(count)
        return 0

    def _take_plain(self, records: Records) -> tuple[Records, int]:
        """Accept records up to the first that needs witnesses. Also says how many were dealt with."""
        assert self.latest_ps is not None
        times_ps = records.times_ps + self._shift_ps if self._shift_ps else records.times_ps
        shifted = Records(times_ps, records.detectors)
        # As unsigned numbers, backward steps are huge: one pass shows that all is in order.
        longest_step = int((times_ps[1:] - times_ps[:-1]).view(np.uint64).max(initial=0))
        follows_on = longest_step <= DISORDER_PS and 0 <= int(times_ps[0]) - self.latest_ps <= DISORDER_PS
        if follows_on and self.latest_ps <= times_ps[-1] <= _LAST_TIME_PS:
            self._advance(int(times_ps[-1]))
            return shifted, len(records)

        latest = np.maximum.accumulate(np.concatenate(([self.latest_ps], times_ps)))
        leads = times_ps - latest[:-1]
        is_far = (leads > _LONG_JUMP_PS) | (leads < -_SHORT_JUMP_PS) | (times_ps > _LAST_TIME_PS)
        is_late = leads < -DISORDER_PS
        count = int(is_far.argmax()) if is_far.any() else len(records)
        # A jump stands without trial if all its witnesses are here and none of them falls back.
        jumps = np.flatnonzero(leads[:count] > DISORDER_PS)
        doubts = np.append(np.flatnonzero(is_late[:count]), count)
        last_witness = jumps + np.where(leads[jumps] > _SHORT_JUMP_PS, _WITNESSES, _SHORT_JUMP_WITNESSES)
        doubted = jumps[last_witness >= doubts[np.searchsorted(doubts, jumps)]]
        if doubted.size:
            count = int(doubted[0])
        self._advance(int(latest[count]))
        if doubts[0] >= count:
            return shifted[:count], count
        self._tally.counts.late += shifted[:count][is_late[:count]].count_photons()
        return shifted[:count][~is_late[:count]], count

    def _judge(self, records: Records, final: bool) -> Records | None:
        """The first record if it stands, no records if it falls, None while witnesses are missing."""
        assert self.latest_ps is not None
        reading_ps = int(records.times_ps[0])
        latest_reading_ps = _as_int64(self.latest_ps - self._shift_ps)
        straight_ps = _as_int64(reading_ps - latest_reading_ps)
        lead_ps = self._nearest(straight_ps)
        counts = self._tally.counts
        if -_SHORT_JUMP_PS <= lead_ps < -DISORDER_PS:
            counts.late += records[:1].count_photons()
            return NO_RECORDS
        if abs(lead_ps) > DISORDER_PS:
            wanted = _WITNESSES if abs(lead_ps) > _SHORT_JUMP_PS else _SHORT_JUMP_WITNESSES
            if len(records) <= wanted and not final:
                return None
            witnesses = self._nearest(records.times_ps[1 : 1 + wanted] - latest_reading_ps)
            if not self._is_borne_out(lead_ps, witnesses):
                self._note_outlier()
                counts.future += records[:1].count_photons() * (lead_ps > 0)
                counts.late += records[:1].count_photons() * (lead_ps < 0)
                return NO_RECORDS
        if straight_ps > 0 and lead_ps < -DISORDER_PS:
            lead_ps = straight_ps  # a pause of more than half the counter's period
        elif straight_ps < -DISORDER_PS and not self._has_wrapped(reading_ps, straight_ps):
            self._note_reset(latest_reading_ps, reading_ps)
            lead_ps = DISORDER_PS
        elif self._period_ps:
            lead_ps = straight_ps % self._period_ps if lead_ps < -DISORDER_PS else lead_ps
            counts.wraps += (lead_ps - straight_ps) // self._period_ps
        time_ps = self.latest_ps + lead_ps
        if time_ps > _LAST_TIME_PS and not self.ended_by:
            self._end_at_limit()
        if self.ended_by:
            return None
        self._shift_ps = _as_int64(self._shift_ps + lead_ps - straight_ps)
        self._advance(max(time_ps, self.latest_ps))
        return Records(np.array([time_ps], np.int64), records.detectors[:1])

    def _has_wrapped(self, reading_ps: int, straight_ps: int) -> bool:
        """The counter reads less than it did. Has it gone on round, rather than started over?"""
        if self._period_ps is None:
            return False
        pause_ps = straight_ps % self._period_ps
        if pause_ps <= _SHORT_JUMP_PS or self._nearest(straight_ps) in range(-DISORDER_PS, 0):
            return True
        if self._pace.now_s:
            spare_ps = round((self._pace.now_s() - self._latest_came_s) * PS_PER_S) - pause_ps
            if spare_ps <= _LATENESS_PS:
                return spare_ps >= -_LATENESS_PS
        # A pause that spans the wrap ends anywhere, and hardly ever just after zero.
        is_near_zero = reading_ps < min(pause_ps // _CHANCE_OF_LANDING_NEAR_ZERO, _LONG_JUMP_PS)
        return 2 * pause_ps < self._period_ps and not is_near_zero

    def _is_borne_out(self, lead_ps: int, witnesses: Ints) -> bool:
        """Do most of the records that follow carry on from this one, rather than from those before?"""
        assert self.latest_ps is not None
        if lead_ps < 0:
            agreeing = np.count_nonzero((witnesses < -DISORDER_PS) & (witnesses >= lead_ps - DISORDER_PS))
            return witnesses.size >= _SHORT_JUMP_WITNESSES and 2 * int(agreeing) > witnesses.size
        # At the very end, with hardly a witness, a jump longer than all that went before is garbage.
        is_last = witnesses.size < _SHORT_JUMP_WITNESSES and self._seen > _WITNESSES
        if is_last and lead_ps > max(_LONG_JUMP_PS, self.latest_ps - self._first_ps):
            return False
        returning = np.count_nonzero((witnesses >= -_SHORT_JUMP_PS) & (witnesses < lead_ps - DISORDER_PS))
        return 2 * int(returning) <= witnesses.size

    def _advance(self, latest_ps: int) -> None:
        if latest_ps != self.latest_ps:
            self._latest_came_s = self._waiting_since_s
        self.latest_ps = latest_ps

    def _end_at_limit(self) -> None:
        limit = "105 days, which is all that fits in 64 bits of picoseconds"
        if not self._pace.begins_afresh:
            raise InputError(f"its times pass {limit}")
        self.ended_by = f"the tagger's times reached {limit}"

    def _note_reset(self, from_ps: int, to_ps: int) -> None:
        self._note_outlier()
        self._tally.counts.clock_resets += 1
        if self._pace.begins_afresh:
            readings = f"from {format_duration(from_ps, 6)} to {format_duration(to_ps, 6)}"
            self.ended_by = f"the tagger's counter restarted: it fell {readings}"
        else:
            self._tally.warn(
                f"its clock falls back by {format_duration(from_ps - to_ps)}; later times are shifted to "
                "follow on. If it lists one channel after another, select one"
            )

    def _note_outlier(self) -> None:
        self._outliers += 1
        if self._outliers > _TOLERATED_OUTLIERS + self._seen // 10:
            raise InputError(
                f"{self._outliers} of {self._seen} times are wildly out of order; "
                "the format is wrong, or the stream began inside a record"
            )
