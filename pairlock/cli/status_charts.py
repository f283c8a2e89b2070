"""The bar charts of the live view."""

from collections.abc import Sequence

import attrs
import numpy as np
from rich.table import Table
from rich.text import Text

from pairlock.cli.status_text import signed
from pairlock.common.arrays import Floats
from pairlock.common.units import format_duration, format_rate
from pairlock.node.monitoring.wording import site_name
from pairlock.node.status import TREND_STEP_S, Histogram, PeakStatus, Status

_EIGHTHS = " ▁▂▃▄▅▆▇█"
_ASCII_EIGHTHS = " ...:::##"
_GAP = 3


@attrs.frozen
class Canvas:
    width: int
    height: int
    ascii_only: bool

    def draw(self, title: tuple[str, str], values: Floats, axis: str, colour: str) -> Text:
        """Bars from zero, one a column, in eighths of a line."""
        glyphs = _ASCII_EIGHTHS if self.ascii_only else _EIGHTHS
        eighths = np.round(values.clip(0) / (values.max() or 1) * 8 * self.height).astype(int)
        chart = Text.assemble((title[0], "bold"), (title[1].rjust(self.width - len(title[0])), "dim"), "\n")
        for line in reversed(range(self.height)):
            chart.append("".join(glyphs[level] for level in (eighths - 8 * line).clip(0, 8)) + "\n", colour)
        chart.append(axis, "dim")
        chart.no_wrap = True
        return chart

    def ends(self, left: str, right: str) -> str:
        return left + right.rjust(self.width - len(left))


def charts(status: Status, canvas: Canvas) -> Table:
    """With a lock, the peaks and the pair rate. Without, what someone aligning a beam has to go by."""
    share = 2 / 3 if len(status.peaks) > 2 else 1 / 2
    left = attrs.evolve(canvas, width=int((canvas.width - _GAP) * share))
    right = attrs.evolve(canvas, width=canvas.width - _GAP - left.width)
    if status.locked:
        peaks = _peaks(status.peaks, left) if len(status.peaks) > 1 else _histogram(status.histogram, left)
        row = [peaks, _trend("Pair rate", status.trend_pairs_per_s, right, "green")]
    else:
        row = [
            _trend(f"{site_name('a')}'s singles", status.trend_singles_a_per_s, left, "yellow"),
            _trend(f"{site_name('b')}'s singles", status.trend_singles_b_per_s, right, "yellow"),
        ]
    table = Table.grid(padding=(0, _GAP))
    table.add_column(width=left.width)
    table.add_column(width=right.width)
    table.add_row(*row)
    return table


def _resampled(counts: Sequence[int], width: int) -> Floats:
    """Differences of the running sum share the bins out among the columns without beating."""
    running = np.concatenate([[0], np.cumsum(counts)])
    columns: Floats = np.diff(
        np.interp(np.linspace(0, 1, width + 1), np.linspace(0, 1, running.size), running)
    )
    return columns


def _histogram(histogram: Histogram | None, canvas: Canvas) -> Text:
    if histogram is None:
        return canvas.draw(("Coincidences", "none yet"), np.zeros(canvas.width), "", "cyan")
    edge = format_duration(histogram.half_width_ps, 2)
    title = ("Coincidences", f"last {sum(histogram.counts):,}")
    columns = _resampled(histogram.counts, canvas.width)
    return canvas.draw(title, columns, canvas.ends(f"-{edge}", f"+{edge}"), "cyan")


def _peaks(peaks: Sequence[PeakStatus], canvas: Canvas) -> Text:
    """Side by side on one scale, without the empty delays between them."""
    each = max(canvas.width // len(peaks), 1)
    counts = [peak.histogram.counts if peak.histogram else (0,) for peak in peaks]
    gap = np.zeros(int(each > 1))
    columns = np.concatenate([part for own in counts for part in (_resampled(own, each - gap.size), gap)])
    labels = [signed(peak.delay_ps) for peak in peaks]
    if max(map(len, labels)) < each:
        axis = "".join(label.center(each) for label in labels)
    else:
        axis = canvas.ends(labels[0], labels[-1])
    if columns.size > canvas.width:
        columns = _resampled(columns.tolist(), canvas.width)
    return canvas.draw((f"{len(peaks)} peaks", f"last {sum(map(sum, counts)):,}"), columns, axis, "cyan")


def _trend(name: str, per_s: Sequence[float], canvas: Canvas, colour: str) -> Text:
    shown = np.array(per_s[-canvas.width :], float)
    title = (name, f"best {format_rate(shown.max())}" if shown.any() else "none")
    axis = canvas.ends(f"-{canvas.width * TREND_STEP_S:.0f} s", "now")
    return canvas.draw(title, np.pad(shown, (canvas.width - shown.size, 0)), axis, colour)
