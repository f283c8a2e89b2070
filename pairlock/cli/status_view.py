"""The live view of `status --watch` and `demo`: a panel on a terminal, plain lines in a pipe."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
from rich import box
from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from pairlock.cli.status_text import elapsed, node_title, status_line, status_rows
from pairlock.common.arrays import Floats
from pairlock.common.units import format_duration
from pairlock.node.monitoring.logs import printable
from pairlock.node.status import TREND_STEP_S, Histogram, Status
from pairlock.report.wording import format_rate
from pairlock.sync.states import State

REFRESH_S = 0.25
PLAIN_INTERVAL_S = 1.0
MAX_WIDTH = 110

_EIGHTHS = " ▁▂▃▄▅▆▇█"
_ASCII_EIGHTHS = " ...:::##"
_TROUBLE = ("faults", "disk")


class StatusView:
    def __init__(self, console: Console) -> None:
        self._console = console
        is_live = console.is_terminal and not console.is_dumb_terminal
        self._live = Live(console=console, auto_refresh=False) if is_live else None
        self._last_plain: Status | str | None = None

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def show(self, status: Status | str) -> None:
        """A snapshot, or the reason why there is none."""
        if self._live:
            view = Text(printable(status), "red") if isinstance(status, str) else StatusPanel(status)
            self._live.update(view, refresh=True)
        elif _is_news(status, self._last_plain):
            self._last_plain = status
            line = status if isinstance(status, str) else f"{status.uptime_s:6.1f} s  {status_line(status)}"
            self._console.out(printable(line), highlight=False)


def _is_news(status: Status | str, last: Status | str | None) -> bool:
    if isinstance(status, Status) and isinstance(last, Status):
        return status.state != last.state or abs(status.uptime_s - last.uptime_s) >= PLAIN_INTERVAL_S
    return status != last


@attrs.frozen
class StatusPanel:
    status: Status

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        status = self.status
        colour = "green" if status.locked else "red" if status.state is State.HOLDOVER else "yellow"
        width = min(options.max_width, MAX_WIDTH)
        rows = status_rows(status)
        figures = Table.grid(padding=(0, 2), expand=True)
        figures.add_column(style="dim", width=9)
        figures.add_column(no_wrap=True, ratio=1)
        for label, value in rows:
            figures.add_row(label, Text(value, "red" if _is_trouble(label, status) else ""))
        headline = Text.assemble(
            (f" {status.state} ", f"bold reverse {colour}"),
            (f" for {elapsed(status.state_age_s)}: ", "dim"),
            printable(status.reason),
        )
        reason_lines = len(headline.wrap(console, max(width - 4, 1)))
        chart_height = min(options.size.height - len(rows) - reason_lines - 8, 9)
        parts: list[RenderableType] = [headline, "", figures]
        if chart_height >= 2 and width >= 56:
            parts += ["", _charts(status, width - 4, chart_height, options.ascii_only)]
        title = Text.assemble(("pairlock ", "bold"), node_title(status))
        yield Panel(
            Group(*parts), box.ROUNDED, title=title, title_align="left", border_style=colour, width=width
        )


def _is_trouble(label: str, status: Status) -> bool:
    if label == "link":
        return not status.link.connected
    return any(status.dropped.values()) if label == "dropped" else label in _TROUBLE


def _charts(status: Status, width: int, height: int, ascii_only: bool) -> Table:
    glyphs = _ASCII_EIGHTHS if ascii_only else _EIGHTHS
    each = (width - 3) // 2
    charts = Table.grid(padding=(0, 3))
    charts.add_column(width=each)
    charts.add_column(width=each)
    charts.add_row(
        _histogram(status.histogram, each, height, glyphs),
        _trend(status.trend_pairs_per_s, each, height, glyphs),
    )
    return charts


def _histogram(histogram: Histogram | None, width: int, height: int, glyphs: str) -> Text:
    if histogram is None:
        return _chart(("Coincidences", "none yet"), np.zeros(width), ("", ""), height, glyphs, "cyan")
    # Differences of the running sum share the bins out among the columns without beating.
    running = np.concatenate([[0], np.cumsum(histogram.counts)])
    columns = np.diff(np.interp(np.linspace(0, 1, width + 1), np.linspace(0, 1, running.size), running))
    edge = format_duration(histogram.half_width_ps, 2)
    title = ("Coincidences", f"last {running[-1]:,}")
    return _chart(title, columns, (f"-{edge}", f"+{edge}"), height, glyphs, "cyan")


def _trend(pairs_per_s: Sequence[float], width: int, height: int, glyphs: str) -> Text:
    shown = np.array(pairs_per_s[-width:], float)
    title = ("Pair rate", f"best {format_rate(shown.max())}" if shown.any() else "none yet")
    axis = (f"-{width * TREND_STEP_S:.0f} s", "now")
    return _chart(title, np.pad(shown, (width - shown.size, 0)), axis, height, glyphs, "green")


def _chart(
    title: tuple[str, str], values: Floats, axis: tuple[str, str], height: int, glyphs: str, colour: str
) -> Text:
    """Bars from zero, one a column, in eighths of a line."""
    eighths = np.round(values.clip(0) / (values.max() or 1) * 8 * height).astype(int)
    chart = Text.assemble((title[0], "bold"), (title[1].rjust(values.size - len(title[0])), "dim"), "\n")
    for line in reversed(range(height)):
        chart.append("".join(glyphs[level] for level in (eighths - 8 * line).clip(0, 8)) + "\n", colour)
    chart.append(axis[0] + axis[1].rjust(values.size - len(axis[0])), "dim")
    chart.no_wrap = True
    return chart
