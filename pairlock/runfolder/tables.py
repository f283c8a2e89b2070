"""The CSV files of a run folder: the clock relation, the rates while locked, and the singles."""

import math
from functools import partial

from pairlock.common.units import PS_PER_S
from pairlock.runfolder import layout
from pairlock.runfolder.disk import Disk
from pairlock.runfolder.lines import LineFile
from pairlock.sync.results import ClockRow

RATE_INTERVAL_PS = PS_PER_S // 5

_TWO_WAY_HEADER = layout.header(layout.TWO_WAY_CLOCK_COLUMNS)


class Tables:
    def __init__(self, disk: Disk, session: int | None, *, two_way: bool) -> None:
        """`session` is the latest that an earlier run began."""
        self._clock_header = _TWO_WAY_HEADER if two_way else layout.header(layout.CLOCK_COLUMNS)
        table = partial(LineFile, disk, session=session or 0)
        self.clock = table(layout.CLOCK, "clock_rows", header=self._clock_header)
        self._rates = table(layout.RATES, "rate_rows", header=layout.header(layout.RATE_COLUMNS))
        self._singles = table(layout.SINGLES, "singles_rows", header=layout.header(layout.SINGLES_COLUMNS))
        self.files = (self.clock, self._rates, self._singles)
        self._has_had_session = session is not None
        self._holds_an_earlier_run = session is not None
        self._last_rates: ClockRow | None = None
        self._start_s: float | None = None

    def begin_session(self, session: int) -> None:
        """Times start again, so no file holds two sessions. The first includes the wait for the peer."""
        self.clock.start_anew(self._clock_header)
        self._rates.start_anew()
        if self._has_had_session:
            self._singles.start_anew()
            self._start_s = None
        for lines in self.files:
            lines.session = session
        self._has_had_session, self._holds_an_earlier_run, self._last_rates = True, False, None

    def needs_wider_columns(self, row: ClockRow) -> bool:
        """Two-way is set at the node that computes, so its peer learns of it from the rows."""
        return row.two_way is not None and self.clock.header != _TWO_WAY_HEADER

    def widen_columns(self) -> None:
        self.clock.start_anew(_TWO_WAY_HEADER)

    def add_clock_row(self, row: ClockRow) -> None:
        line = f"{row.t_a_ps},{row.offset_ps},{row.frequency:.12e},{row.sigma_ps:.4g},{row.state}"
        if two_way := row.two_way:
            line += f",{round(two_way.clock_offset_ps)},{round(two_way.path_delay_ps)}"
            line += f",{two_way.sigma_clock_offset_ps:.4g},{two_way.sigma_path_delay_ps:.4g}"
        elif self.clock.header == _TWO_WAY_HEADER:
            line += layout.NO_TWO_WAY
        self.clock.add(line)
        last = self._last_rates
        if not (last and last.state == row.state and 0 <= row.t_a_ps - last.t_a_ps < RATE_INTERVAL_PS):
            self._last_rates = row
            figures = (f"{getattr(row, name):.6g}" for name in (layout.RATE_COLUMNS.names or ())[1:])
            self._rates.add(f"{row.t_a_ps},{','.join(figures)}")

    def add_singles(self, now_s: float, *rates_per_s: float | None) -> None:
        if self._holds_an_earlier_run:
            return
        self._start_s = now_s if self._start_s is None else self._start_s
        figures = (f"{math.nan if rate is None else rate:.6g}" for rate in rates_per_s)
        self._singles.add(f"{now_s - self._start_s:.3f},{','.join(figures)}")
