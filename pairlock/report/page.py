"""One self-contained HTML page about a run folder. It holds no script, and fetches nothing."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib import metadata, resources
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pairlock.common.units import PS_PER_S, format_duration
from pairlock.report import figures, style
from pairlock.report.search import draw_passes
from pairlock.report.session import MAX_EVENTS, Session, read_session
from pairlock.report.stability import measure_stability
from pairlock.report.verdict import judge
from pairlock.runfolder.reader import RunFolder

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
<style>{resources.files(__package__).joinpath("page.css").read_text()}</style>
</head>
<body><main>
<header><h1><span>pairlock /</span> {name}</h1>
<p>Written by {writer}, from {escape(_time(summary.started))} to {escape(_time(summary.updated))} UTC</p>
</header>
{sections}
<footer>pairlock {metadata.version("pairlock")}. Offset is Bob's clock less Alice's;
frequency is positive when Bob's runs fast.</footer>
</main></body>
</html>
"""


def _sections(session: Session) -> Iterator[str]:
    yield _verdict(session)
    note = (
        "What the synchronizer was doing as the data came. Pairs from before a lock are recovered after it."
    )
    yield _section("States", note, _plot(_WIDE, 2.0, lambda axes: figures.draw_states(axes, session)))
    if session.tracked.size:
        yield from _tracking_sections(session)
    else:
        note = "The highest cell of each pass, against what chance alone would give."
        peak = _peak_section(session)
        passes = _plot(_HALF if peak else _WIDE, 3.4, lambda axes: draw_passes(axes, session.rungs))
        yield _halves(_section("The search", note, passes), peak)
    yield from _accounts(session)


def _verdict(session: Session) -> str:
    verdict = judge(session)
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in verdict.remarks)
    terms = "".join(
        f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in verdict.figures
    )
    return (
        f'<section class="verdict {verdict.tone}"><h2>{escape(verdict.headline)}</h2>'
        f"{remarks}{f'<dl>{terms}</dl>' if terms else ''}</section>"
    )


def _peak_section(session: Session) -> str:
    lock = session.lock
    peak = lock.peak if lock else session.refusal.peak if session.refusal else None
    if peak is None:
        return ""
    if lock:
        chance = lock.false_alarm_probability
        title = "The peak that gave the lock"
        note = f"Found in {format_duration(lock.data_ps)} of data. False-alarm probability "
        note += f"{chance:.0e}." if chance > 1e-300 else "below 1e-300."
    else:
        title, note = "The best candidate", "The closest that the search came to a lock."
    colour = style.BLUE if lock else style.GREY
    return _section(title, note, _plot(_HALF, 3.0, lambda axes: style.draw_peak(axes, peak, colour)))


def _tracking_sections(session: Session) -> Iterator[str]:
    peak = _peak_section(session)
    histogram = _plot(_HALF if peak else _WIDE, 3.0, lambda axes: figures.draw_histogram(axes, session))
    note = "Every delivered pair, after the clocks have been corrected."
    yield _halves(peak, _section("Coincidence histogram", note, histogram))

    note = "Bob's time less the time that the model gives for Alice's click. A good lock is a level band."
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

    rates = _plot(_WIDE, 2.8, lambda axes: figures.draw_rates(axes, session))
    yield _section("Rates", "Accidentals are the chance coincidences inside the window.", rates)
    yield _stability_section(session)


def _stability_section(session: Session) -> str:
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


def _accounts(session: Session) -> Iterator[str]:
    summary = session.summary
    totals = [(name.replace("_", " "), f"{count:,}") for name, count in summary.totals.items()]
    totals += [
        (f"dropped: {name.replace('_', ' ')}", f"{count:,}") for name, count in summary.dropped.items()
    ]
    totals += [] if summary.dropped else [("dropped", "nothing")]
    details = [("outcome", summary.outcome), ("starts", str(summary.runs)), *_flattened(summary.details)]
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
