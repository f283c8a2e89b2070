"""The live view of `status --watch` and `demo`: a panel on a terminal, plain lines in a pipe."""

from typing import Self

import attrs
from rich import box
from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from pairlock.cli.status_charts import Canvas, charts
from pairlock.cli.status_text import losses, node_title, status_line, status_rows, trouble_kinds
from pairlock.node.monitoring.logs import printable
from pairlock.node.monitoring.wording import elapsed
from pairlock.node.status import Status

REFRESH_S = 0.25
PLAIN_INTERVAL_S = 1.0
MAX_WIDTH = 110

_MOST_PEAK_ROWS = 4
_CHART_HEIGHTS = range(2, 10)
_LEAST_CHART_WIDTH = 52
_SPARE_ROWS = ("queues", "unpaired", "learned")
"""Left out when the charts need their room."""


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
        has_changed = (status.state, trouble_kinds(status)) != (last.state, trouble_kinds(last))
        return has_changed or abs(status.uptime_s - last.uptime_s) >= PLAIN_INTERVAL_S
    return status != last


@attrs.frozen
class StatusPanel:
    status: Status

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        status = self.status
        is_only_searching = all(trouble.kind == "no-pairs" for trouble in status.troubles)
        colour = "red" if not is_only_searching else "green" if status.locked else "yellow"
        width = min(options.max_width, MAX_WIDTH)
        inner = options.update(width=max(width - 4, 1), height=None)
        headline = Text.assemble(
            (f" {status.state} ", f"bold reverse {colour}"),
            (f" for {elapsed(status.state_age_s)}: ", "dim"),
            (printable(status.headline), "bold"),
        )
        rows = status_rows(status, most_peak_rows=_MOST_PEAK_ROWS)
        parts: list[RenderableType] = []
        for shown in (rows, [row for row in rows if row[0] not in _SPARE_ROWS]):
            parts = [headline, "", _figures(status, shown)]
            # The frame, a gap, the charts' title and axis, and the cursor take six lines.
            height = options.size.height - len(console.render_lines(Group(*parts), inner)) - 6
            if height >= 2 * _CHART_HEIGHTS.start:
                break
        if height >= _CHART_HEIGHTS.start and inner.max_width >= _LEAST_CHART_WIDTH:
            canvas = Canvas(inner.max_width, min(height, _CHART_HEIGHTS[-1]), options.ascii_only)
            parts += ["", charts(status, canvas)]
        title = Text.assemble(("pairlock ", "bold"), node_title(status))
        yield Panel(
            Group(*parts), box.ROUNDED, title=title, title_align="left", border_style=colour, width=width
        )


def _figures(status: Status, rows: list[tuple[str, str]]) -> Table:
    styles = {
        "link": "" if status.link.connected else "red",
        "dropped": "red" if losses(status) else "",
        "faults": "yellow",
        "warning": "yellow",
    }
    figures = Table.grid(padding=(0, 2), expand=True)
    figures.add_column(style="dim", width=9)
    figures.add_column(ratio=1)
    for label, value in rows:
        is_cut = label not in ("warning", "detectors", "dropped")
        figures.add_row(label, Text(value, styles.get(label, ""), no_wrap=is_cut, overflow="ellipsis"))
    return figures
