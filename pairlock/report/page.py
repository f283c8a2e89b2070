"""One self-contained HTML page about a run folder. It holds no script, and fetches nothing."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pairlock import __version__
from pairlock.common.units import PS_PER_S, format_duration
from pairlock.report import figures, peaks, style
from pairlock.report.search import RateCurves, comb_note, comb_of, draw_passes, draw_singles, passes_height
from pairlock.report.session import MAX_EVENTS, SessionData, read_session
from pairlock.report.stability import measure_stability
from pairlock.report.verdict import judge
from pairlock.report.wording import as_sentence, format_delay
from pairlock.runfolder.reader import RunFolder
from pairlock.runfolder.summary import DetectorPairDelay
from pairlock.sync.search.outcome import Lock
from pairlock.sync.settings import SIDES

_WIDE, _HALF = 10.4, 4.9
_WRITERS = {"a": "Alice's node", "b": "Bob's node"}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render_page(folder: RunFolder, session_number: int | None = None) -> str:
    session = read_session(folder, session_number)
    summary, name = session.summary, escape(folder.path.resolve().name)
    with style.styled():
        sections = "\n".join(_sections(session))
    writer = _WRITERS.get(summary.side, "pairlock track")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>pairlock: {name}</title>
<style>{resources.files(__package__).joinpath("page.css").read_text("utf-8")}</style>
</head>
<body><main>
<header><h1><span>pairlock /</span> {name}</h1>
<p>Written by {writer}, from {escape(_time(summary.started))} to {escape(_time(summary.updated))} UTC</p>
</header>
{sections}
<footer>pairlock {__version__}. Offset is Bob's clock less Alice's;
frequency is positive when Bob's runs fast.</footer>
</main></body>
</html>
"""


def _sections(session: SessionData) -> Iterator[str]:
    yield _verdict(session)
    if session.tracked.size or session.lock:
        note = "What the synchronizer was doing as the data came. "
        note += "Pairs from before a lock are recovered after it."
        yield _section("States", note, _plot(_WIDE, 2.0, lambda axes: figures.draw_states(axes, session)))
    yield from _tracking_sections(session) if session.tracked.size else _search_sections(session)
    yield from _accounts(session)


def _search_sections(session: SessionData) -> Iterator[str]:
    singles: RateCurves = {
        side: (session.singles["elapsed_s"], session.singles[f"singles_{side}_per_s"]) for side in SIDES
    }
    note = "A rate that falls to the dark counts means that no light reaches that site."
    yield _section("Rates", note, _plot(_WIDE, 2.6, lambda axes: draw_singles(axes, singles)))
    passes = _plot(_WIDE, passes_height(session.passes), lambda axes: draw_passes(axes, session.passes))
    yield _section("What was searched", "A link inside a pass's limits and its bar would have shown.", passes)
    if session.lock:
        yield _lock_section(session.lock, _WIDE)
    elif session.refusal and (comb := comb_of(session.refusal)):
        figure = _plot(_WIDE, 2.6, lambda axes: style.draw_peak(axes, comb, style.GREY))
        yield _section("Periodic light", as_sentence(comb_note(session.refusal)), figure)


def _verdict(session: SessionData) -> str:
    verdict = judge(session)
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in verdict.remarks)
    terms = "".join(
        f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in verdict.figures
    )
    return (
        f'<section class="verdict {verdict.tone}"><h2>{escape(verdict.headline)}</h2>'
        f"{remarks}{f'<dl>{terms}</dl>' if terms else ''}</section>"
    )


def _lock_section(lock: Lock, width: float) -> str:
    chance = lock.false_alarm_probability
    note = f"Found in {format_duration(lock.data_ps)} of data. False-alarm probability "
    note += f"{chance:.0e}." if chance > 1e-300 else "below 1e-300."
    # The node that ships its times is sent the histogram of one peak only.
    if len(lock.peaks) > 1 and all(peak.histogram for peak in lock.peaks):
        return _section(
            "The peaks at the first lock", note, _grid(peaks.panels_of_lock(lock), "counts a bin")
        )
    figure = _plot(width, 3.0, lambda axes: style.draw_peak(axes, lock.peak))
    return _section("The peak that gave the lock", note, figure)


def _peak_sections(session: SessionData) -> Iterator[str]:
    lock, delivered = session.lock, peaks.split_by_peak(session)
    if len(delivered) <= 1:
        shares_the_row = lock and len(lock.peaks) <= 1
        first = _lock_section(lock, _HALF if shares_the_row else _WIDE) if lock else ""
        figure = _plot(
            _HALF if shares_the_row else _WIDE, 3.0, lambda axes: figures.draw_histogram(axes, session)
        )
        note = "Every delivered pair, after the clocks have been corrected."
        histogram = _section("Coincidence histogram", note, figure)
        yield _halves(first, histogram) if shares_the_row else first + histogram
        return
    note = "Delays count from the offset, in Bob's clock."
    if len(delivered) == peaks.MAX_PEAKS_DRAWN:
        note += f" Only the {peaks.MAX_PEAKS_DRAWN} with the most pairs are shown."
    heads = ("Delay", "Pairs", "Share", "RMS residual")
    yield _section(f"{len(delivered)} peaks", note, _table(heads, peaks.peak_rows(session, delivered)))
    note = "The delivered pairs of each peak, after the clocks have been corrected. Each has its own scale."
    yield _section(
        "Coincidence histograms", note, _grid(peaks.panels_of_pairs(session, delivered), "pairs a bin")
    )
    lanes = _plot(
        _WIDE, peaks.lanes_height(delivered), lambda axes: peaks.draw_lanes(axes, session, delivered)
    )
    yield _section("Peaks over time", "Each peak's rate of pairs, on a scale of its own.", lanes)
    if lock:
        yield _lock_section(lock, _WIDE)


def _delay_section(table: Sequence[DetectorPairDelay]) -> str:
    cells = {
        (row.detector_a, row.detector_b): (
            f"{format_delay(row.delay_ps)} ± {format_duration(row.sigma_ps, 2)} ({row.pairs:,})"
        )
        for row in table
    }
    alice, bob = (sorted({pair[side] for pair in cells}) for side in (0, 1))
    rows = [(f"Alice's {a}", *(cells.get((a, b), "too few pairs") for b in bob)) for a in alice]
    note = (
        "Where the pairs of each two detectors lie from the offset, as recorded, and how many were counted."
    )
    return _section("Detector delays", note, _table(("", *(f"Bob's {b}" for b in bob)), rows))


def _two_way_section(session: SessionData) -> str:
    figure = style.new_figure(_WIDE, 4.0)
    clocks, path = figure.subplots(2, sharex=True)
    figures.draw_two_way(clocks, path, session)
    figure.align_ylabels()
    note = (
        "The midpoint of the two peaks, and half of their distance. "
        "A delay that differs by direction shifts the midpoint by half of the difference, unseen."
    )
    return _section("Clock offset and path delay", note, figure)


def _tracking_sections(session: SessionData) -> Iterator[str]:
    yield from _peak_sections(session)
    if session.delay_table:
        yield _delay_section(session.delay_table)

    note = "Bob's time less the time that the model gives for Alice's click and its peak. "
    note += "A good lock is a level band."
    if 0 < session.pair_residual_ps.size < session.pairs:
        note += f" Drawn from an even sample of {session.pair_residual_ps.size:,} pairs."
    yield _section(
        "Pair residuals", note, _plot(_WIDE, 2.8, lambda axes: figures.draw_residuals(axes, session))
    )

    figure = style.new_figure(_WIDE, 5.2)
    offset, sigma, frequency = figure.subplots(3, sharex=True, height_ratios=[3, 2, 3])
    figures.draw_offset(offset, session)
    figures.draw_offset_sigma(sigma, session)
    figures.draw_frequency(frequency, session)
    figures.TimeAxis(session).label(frequency)
    figure.align_ylabels()
    yield _section(
        "Offset and frequency", "Bands are one standard deviation. Holdover is shaded red.", figure
    )

    if session.two_way.size:
        yield _two_way_section(session)

    rates = _plot(_WIDE, 2.8, lambda axes: figures.draw_rates(axes, session))
    yield _section("Rates", "Accidentals are the chance coincidences inside the window.", rates)
    yield _stability_section(session)


def _stability_section(session: SessionData) -> str:
    title = "Allan and time deviation"
    stability = measure_stability(session.clock)
    if stability is None:
        return _section(title, "No stretch of tracking was long enough.", "")
    figure = style.new_figure(_WIDE, 3.0)
    allan, time = figure.subplots(1, 2)
    figures.draw_stability(allan, time, stability)
    span = format_duration(stability.span_s * PS_PER_S)
    note = (
        f"Of Bob's clock against Alice's, over the longest unbroken stretch ({span}). "
        "At the shortest times the tracker's smoothing hides the clocks' own noise."
    )
    return _section(title, note, figure)


def _accounts(session: SessionData) -> Iterator[str]:
    summary = session.summary
    totals = [(name.replace("_", " "), f"{count:,}") for name, count in summary.totals.items()]
    totals += [
        (f"dropped: {name.replace('_', ' ')}", f"{count:,}") for name, count in summary.dropped.items()
    ]
    totals += [] if summary.dropped else [("dropped", "nothing")]
    noted = {key: value for key, value in summary.details.items() if key != "delay_table"}
    details = [("outcome", summary.outcome), ("starts", str(summary.runs)), *_flattened(noted)]
    yield _halves(
        _section("Totals", "Of every run in this folder.", _table((), totals)),
        _section("Details", "As the latest run left them.", _table((), details)),
    )
    events = [
        (_time(str(event.get("time", ""))), str(event.get("state") or event["event"]), str(event["reason"]))
        for event in session.events
    ]
    note = f"The latest {MAX_EVENTS}. " if len(events) == MAX_EVENTS else ""
    yield _section("Events", f"{note}From events.jsonl.", _table(("Time (UTC)", "Event", "Reason"), events))


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        name = prefix + key.replace("_", " ")
        if isinstance(value, dict):
            yield from _flattened(value, f"{name}: ")
        elif value not in (None, []):
            yield name, f"{value:.6g}" if isinstance(value, float) else str(value)[:500]


def _plot(width: float, height: float, draw: Callable[[Axes], None]) -> Figure:
    figure = style.new_figure(width, height)
    draw(figure.subplots())
    return figure


def _grid(panels: Sequence[peaks.PeakPanel], counted: str) -> Figure:
    figure = style.new_figure(_WIDE, peaks.grid_height(panels))
    peaks.draw_grid(figure, panels, counted)
    return figure


def _section(title: str, note: str, body: Figure | str) -> str:
    if isinstance(body, Figure):
        svg = io.BytesIO()
        body.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
        encoded = base64.b64encode(svg.getvalue()).decode()
        body = f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{encoded}">'
    return f'<section><h2>{escape(title)}</h2><p class="note">{escape(note)}</p>{body}</section>'


def _halves(left: str, right: str) -> str:
    return f'<div class="halves">{left}{right}</div>'


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>" if cells else ""

    lines = line("th", heads) + "".join(line("td", row) for row in rows)
    return f'<div class="rows"><table>{lines}</table></div>'


def _time(iso: str) -> str:
    return iso[:19].replace("T", " ")
